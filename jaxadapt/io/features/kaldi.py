"""Kaldi's archives of matrices, and the script files that point into them."""

import mmap
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..corpus import locate
from ..kaldi.stream import Stream
from ..text import parsing, read_lines, split_key

_KEY = re.compile(rb"\s*([^\s\0]+)[ \t]")
_END = re.compile(rb"\s*\Z")
_PLACE = re.compile(
    r"(.+?)(?::(\d{1,18}))?(?:\[(?:(\d{1,9}):(\d{1,9})|:)?(?:,(\d{1,9}):(\d{1,9}))?])?"
)


def _mapped(path: Path) -> mmap.mmap:
    """Archives can be larger than memory. The map is closed when no array refers to it."""
    with parsing(path, "not read", OSError), path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def read_archive(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    data = _mapped(path)
    offset = 0
    while not _END.match(data, offset):
        if not (key := _KEY.match(data, offset)):
            raise InputError(f"{path}: not a Kaldi archive, or cut short, at byte {offset}")
        stream = Stream(data, path, key.end())
        yield key[1].decode(errors="replace"), stream.matrix()
        offset = stream.offset


def read_entry(entry: str, folder: Path, where: str) -> np.ndarray:
    """Read `file:offset`, perhaps with Kaldi's `[first:last,first:last]` after it."""
    if entry.endswith("|"):
        raise InputError(f"{where}: a shell pipe, and those are never run")
    if not (place := _PLACE.fullmatch(entry)):
        raise InputError(f"{where}: expected 'name archive:offset'")
    archive = locate(place[1], folder)
    if not os.path.isfile(archive):  # noqa: PTH113 (Path's own fails on a long name)
        raise InputError(f"{where}: there is no file {place[1]}")
    matrix = Stream(_mapped(archive), archive, int(place[2] or 0)).matrix()
    for axis, (first, last) in enumerate([place.group(3, 4), place.group(5, 6)]):
        if first:
            # Kaldi lets rows overshoot by three, as segments' times are rounded.
            if not int(first) <= int(last) < matrix.shape[axis] + 3 * (axis == 0):
                raise InputError(f"{where}: the range leaves {matrix.shape}")
            matrix = matrix.swapaxes(0, axis)[int(first) : int(last) + 1].swapaxes(0, axis)
    return matrix


def read_script(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    for number, line in read_lines(path):
        name, entry = split_key(line)
        yield name, read_entry(entry, path.parent, f"{path}, line {number}")
