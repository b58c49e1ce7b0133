"""Features kept on disk: between runs in a cache, and during one in a temporary file."""

import contextlib
import dataclasses
import functools
import hashlib
import io
import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from ..errors import InputError
from .audio.transcode import file_stamp
from .corpus import Utterance

T = TypeVar("T")
Features = Float[np.ndarray, "frames *warps dim"]

_SOURCE = Path(__file__).parents[1]
_LIBRARIES = "av", "jax", "jaxlib", "numpy", "soundfile", "soxr"  # that features pass through
_ALIGNMENT = 64  # bytes; JAX then reads an array where it lies
_MAPS = weakref.WeakSet[mmap.mmap]()
_LOCK = threading.Lock()


def read_entry(path: Path) -> bytes | None:
    """What `write_entry` wrote, or None if it is missing or does not fit the checksum after it."""
    with contextlib.suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(data[:-32]).digest() == data[-32:]:
            return data[:-32]
    return None


def write_entry(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data + hashlib.sha256(data).digest())


def _version(library: str) -> list[str]:
    """It is empty if the library is missing, as `av` may be."""
    return [x.version for x in metadata.distributions(name=library)]


@functools.cache
def code_digest() -> str:
    """It changes with any code that makes features or traces, which a version number may not."""
    digest = hashlib.sha256(repr([_version(name) for name in _LIBRARIES]).encode())
    for path in sorted(_SOURCE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class FeatureCache:
    """A file for each utterance, named by all that its features depend on. Delete any at any time.

    Args:
        folder: Several runs, models and processes may share one.
        settings: Pytrees that say how the features are made.
    """

    def __init__(self, folder: Path, *settings: Any) -> None:
        leaves, structure = jax.tree.flatten(settings)
        made = code_digest(), structure, [np.asarray(x).tolist() for x in leaves]
        self.folder = folder / hashlib.sha256(repr(made).encode()).hexdigest()[:16]

    def _path(self, utterance: Utterance) -> Path:
        part = utterance.start, utterance.end, utterance.channel
        name = hashlib.sha256(repr((file_stamp(utterance.path), part)).encode()).hexdigest()[:32]
        return self.folder / name[:2] / f"{name[2:]}.npy"

    def get(self, utterance: Utterance) -> Features | None:
        with contextlib.suppress(OSError):  # the audio may be missing
            if not utterance.problem and (data := read_entry(self._path(utterance))):
                return np.load(io.BytesIO(data))
        return None

    def put(self, utterance: Utterance, features: Features) -> None:
        np.save(buffer := io.BytesIO(), features)
        try:
            write_entry(self._path(utterance), buffer.getvalue())
        except OSError as error:
            raise InputError(f"{self.folder.parent}: not written ({error.strerror})") from error


@dataclasses.dataclass(frozen=True)
class _Spilled:
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int


def spill(trees: Iterable[T]) -> list[T]:
    """The same pytrees, with read-only arrays that are mapped from a temporary file."""

    def write(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | jax.Array):
            return leaf
        offset = file.seek(-file.tell() % _ALIGNMENT, os.SEEK_CUR)
        file.write(np.ascontiguousarray(leaf).data)
        return _Spilled(leaf.shape, leaf.dtype, offset)

    def read(leaf: Any) -> Any:
        return (
            np.ndarray(leaf.shape, leaf.dtype, data, leaf.offset)
            if type(leaf) is _Spilled
            else leaf
        )

    try:
        with tempfile.TemporaryFile() as file:
            kept = [jax.tree.map(write, tree) for tree in trees]
            file.write(b"\0")  # an empty file cannot be mapped
            file.flush()
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        raise InputError(
            f"{tempfile.gettempdir()}: cannot hold the corpus's features ({error.strerror}); "
            "set TMPDIR to a folder that can"
        ) from error
    with _LOCK:
        _MAPS.add(data)
    return jax.tree.map(read, kept)


def page_out() -> None:
    """Give back the memory of all that was spilled and has since been read. It stays readable."""
    with _LOCK:
        for data in list(_MAPS) if hasattr(mmap, "MADV_DONTNEED") else ():
            data.madvise(mmap.MADV_DONTNEED)
