"""The files of a model, from a folder or a zip, and back."""

import dataclasses
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from ..errors import InputError
from .corpus import is_audio
from .text import MAX_BYTES, decode, parsing, read_bytes

_MOST_FILES = 10_000
# What training and decoding leave beside a model: logs, graphs, and files of numbered jobs.
_LEFTOVERS = re.compile(
    r"(^|/)(\.|__MACOSX)|^(log|q|decode[^/]*|graph[^/]*)/|^(ali|fsts|lat|trans|pre_trans)\.\d+(\.gz)?$"
    r"|^\d+\.(mdl|alimdl|occs|mat)$"
)


@dataclasses.dataclass(frozen=True)
class Bundle:
    """`files` are by their names within `path`, with slashes."""

    path: Path
    files: Mapping[str, bytes]

    def find(self, *names: str) -> str | None:
        return next((name for name in names if name in self.files), None)

    def file(self, name: str) -> tuple[bytes, Path]:
        if name not in self.files:
            raise InputError(f"{self.path / name}: no such file")
        return self.files[name], self.path / name

    def text(self, name: str) -> str:
        return decode(*self.file(name))


def _is_model(name: str) -> bool:
    return PurePosixPath(name).name in ("final.mdl", "hmmdefs", "hmmdefs.gz")


def _check_sizes(sizes: Mapping[str, int], path: Path) -> None:
    if len(sizes) > _MOST_FILES or sum(sizes.values()) > MAX_BYTES:
        raise InputError(
            f"{path}: its {len(sizes)} files, of which {max(sizes, key=sizes.__getitem__)} is the "
            f"largest, are over the limit of {_MOST_FILES} files or 1 GiB"
        )


def _unzipped(path: Path) -> dict[str, bytes]:
    damage = zipfile.BadZipFile, zlib.error, OSError, EOFError
    with parsing(path, "not a whole zip file", *damage), zipfile.ZipFile(path) as archive:
        members = {}
        for member in archive.infolist():
            name = member.filename.replace("\\", "/")
            if re.search(r"^/|^\w:|(^|/)\.\.(/|$)", name):
                raise InputError(f"{path}: the path '{name}' leads out of the zip")
            name = str(PurePosixPath(name))
            if not (member.is_dir() or _LEFTOVERS.search(name)):
                members[name] = member
        _check_sizes({name: x.file_size for name, x in members.items()}, path)
        model = min(filter(_is_model, members), key=len, default="")
        top = model.removesuffix(PurePosixPath(model).name)
        # A member gives no more than the size that it claims.
        return {
            name.removeprefix(top): archive.open(x).read(x.file_size + 1)
            for name, x in members.items()
            if name.startswith(top)
        }


def read_bundle(path: Path) -> Bundle:
    if not path.is_dir():
        return Bundle(path, _unzipped(path))
    every = (Path(root, name) for root, _, names in os.walk(path) for name in names)
    files = {file.relative_to(path).as_posix(): file for file in every if file.is_file()}
    # Recordings and earlier outputs may be kept here too, and must not go into every new model.
    others = tuple(
        name.rpartition("/")[0] + "/"
        for name in files
        if _is_model(name) or name.endswith(("/report.json", "/words.ctm"))
    )
    files = {
        name: file
        for name, file in sorted(files.items())
        if not (_LEFTOVERS.search(name) or name.startswith(others) or is_audio(file))
    }
    _check_sizes({name: file.stat().st_size for name, file in files.items()}, path)
    return Bundle(path, {name: read_bytes(file) for name, file in files.items()})


def write_files(files: Mapping[str, bytes], folder: Path) -> None:
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)


def write_zip(files: Mapping[str, bytes], path: Path, top: str) -> None:
    """Write a zip with the files in the one folder `top`, as MFA packs them."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in files.items():
            archive.writestr(f"{top}/{name}", data)
