"""Output that appears whole or not at all, and that replaces only files of the same names."""

import contextlib
import errno
import hashlib
import os
import re
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import InputError, first_few, notify
from .stale import MODEL_FILES, stale_files
from .text import files_read
from .workspace import CHANGING, OLD, sweep, workspace

_INSIDE = ".partial-"  # begins the name of a workspace that lies in the output folder


def _real(path: Path) -> Path:
    """Unlike `resolve`, this takes a loop of links."""
    return Path(os.path.realpath(path))


def _contents(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if not path.name.startswith(_INSIDE)]


def check_output(out: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse to write among other files without `force`, and ever over the run's own input."""
    if not out.exists():
        return
    place = _real(out)
    for path in {Path.cwd(), *inputs, *files_read()}:
        real = _real(path)
        within = real.is_relative_to(place) or (place.name in MODEL_FILES and real == place.parent)
        if real == place or (within and real.is_dir()):
            raise InputError(f"{out}: writing here could replace {path}; choose another name")
    if not force and (not out.is_dir() or _contents(out)):
        raise InputError(f"{out}: already exists; choose another name, or write to it with --force")


def _changes(
    new: Path, place: Path, top: bool, whole: bool = True
) -> Iterator[tuple[Path | None, Path]]:
    """What goes where, with None where a file only goes away. Links are never followed.

    A folder with nothing else in it changes in one piece, if it may be moved `whole`.
    """
    folder = place.is_dir() and not place.is_symlink()
    if folder and new.is_dir():
        names = sorted(path.name for path in new.iterdir())
        stale = stale_files(new, place)
        alone = all(x in stale or (x.is_file() and x.name in names) for x in place.iterdir())
        if whole and alone and all((new / name).is_file() for name in names):
            yield new, place
            return
        yield from ((None, path) for path in stale)
        for name in names:
            yield from _changes(new / name, place / name, False)
    elif (folder and any(place.iterdir())) or (not top and new.is_dir() and place.is_file()):
        problem = "a folder, where a file" if folder else "a file, where a folder"
        raise InputError(f"{place}: is {problem} is to be written; move it")
    else:
        yield new, place


def _replace_file(source: Path, target: Path) -> None:
    """Replace a file in one step, which no power cut can split. A mounted file is only filled."""
    try:
        source.replace(target)
    except OSError as error:
        if error.errno not in (errno.EBUSY, errno.EXDEV):
            raise
        shutil.copyfile(source, target)


def _put_in_place(new: Path, place: Path, aside: Path, inputs: Iterable[Path]) -> None:
    changes = list(_changes(new, place, True, whole=not new.is_relative_to(place)))
    read = [x for x in map(_real, inputs if place.exists() else ()) if x.is_relative_to(place)]
    sources = {target: source for source, target in changes}
    for path in filter(Path.is_file, read):
        for target in sources.keys() & {path, *path.parents}:
            source = sources[target]
            twin = source and source / path.relative_to(target)
            kept = path.read_bytes().rstrip()  # a list of unknown words may be added to
            if not (twin and twin.is_file() and twin.read_bytes().startswith(kept)):
                raise InputError(f"{path}: was read by this run, and would be replaced; move it")
    if new.is_dir() and place.is_dir():
        left = (x for x in _contents(place) if x not in sources and place not in sources)
        others = [x.name for x in left if not (new / x.name).exists() and x.name[0] != "."]
        if others:
            listed = first_few(sorted(others), 5)
            notify(f"{place}: left alone what this run did not write: {listed}")
    aside.mkdir()
    with contextlib.ExitStack() as undo:
        for number, (source, target) in enumerate(changes):
            if source and source.is_file() and len(changes) == 1 and not target.is_dir():
                _replace_file(source, target)
                continue
            if source and source.is_dir() and target.is_dir():
                shutil.copymode(target, source)
            if target.exists() or target.is_symlink():
                undo.callback(target.rename(aside / str(number)).rename, target)
            if source:
                undo.callback(source.rename(target).rename, source)
        undo.pop_all()


def _moves_into(work: Path, place: Path) -> bool:
    """Nothing can be moved into a mount point, and not every kind can be told by its device."""
    probe = work / f"{_INSIDE}{work.name[-8:]}"
    probe.mkdir()
    try:
        probe.rename(place / probe.name)
    except OSError:
        return False
    with contextlib.suppress(FileNotFoundError):  # another run may have swept it up
        (place / probe.name).rmdir()
    return True


def _workspace_for(place: Path, stack: contextlib.ExitStack) -> Path:
    """Make a workspace beside the output if that serves, and otherwise inside it."""
    beside = workspace(place.parent, f".{place.name[:60]}{_INSIDE}")
    if not place.is_dir():
        return stack.enter_context(beside)
    sweep(place, _INSIDE)
    with contextlib.ExitStack() as trial, contextlib.suppress(OSError):
        work = trial.enter_context(beside)
        if _moves_into(work, place):
            stack.push(trial.pop_all())
            return work
    return stack.enter_context(workspace(place, _INSIDE))


@contextlib.contextmanager
def staged(
    out: Path, force: bool = False, inputs: Iterable[Path] = (), file: bool = False
) -> Iterator[Path]:
    """A path to write a folder or a `file` to. It goes into `out` if the block ends without error.

    What is in the way is refused before the block, as far as that can be known.
    """
    inputs = list(inputs)
    check_output(out, force, inputs)
    place = _real(out)
    try:
        with contextlib.ExitStack() as stack:
            work = _workspace_for(place, stack)
            if file and place.is_dir() and any(place.iterdir()):
                raise InputError(f"{out}: is a folder, where a file is to go; name one in it")
            yield (new := work / "new")
            with CHANGING:
                check_output(out, force)
                if new.exists():
                    _put_in_place(new, place, work / OLD, [*inputs, *files_read()])
    except OSError as error:
        raise InputError(f"{out}: not written ({error.strerror or error})") from error


def check_writable(out: Path, force: bool, inputs: Iterable[Path]) -> None:
    """For a job that stages its output only at its end: refuse now what would be refused then."""
    with staged(out, force, inputs):
        pass


def one_word(names: Iterable[str]) -> dict[str, str]:
    """A distinct name with no spaces for each, as a column of a table needs."""
    joined = {name: re.sub(r"\s", "_", name) for name in names}
    uses = Counter(joined.values())
    return {k: x if uses[x] == 1 else re.sub(r"\s", "%20", k) for k, x in joined.items()}


def file_names(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """A distinct file name for each name, which stays inside its folder on any file system.

    A name that is taken or too long once it is cleaned is cut, and ends in a short hash.
    """
    cleaned = {name: re.sub(r'[\x00-\x1f/\\:*?"<>|]|^[. ]|[. ]$', "_", name) for name in names}
    given = Counter(name.casefold() for name in [*cleaned, *reserved])
    taken = Counter(name.casefold() for name in [*cleaned.values(), *reserved])
    for name, clean in cleaned.items():
        uses = given if clean == name else taken  # a name that needs no cleaning goes first
        if uses[clean.casefold()] > 1 or not 0 < len(clean.encode(errors="replace")) <= 240:
            digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()
            cleaned[name] = f"{clean[:60]}-{digest[:8]}"
    return cleaned
