"""Output that appears whole or not at all, and that replaces only files of the same names."""

import contextlib
import hashlib
import itertools
import re
import shutil
import tempfile
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import InputError, ProcessLost, first_few, notify
from .stale import stale_files

_CHANGING = threading.RLock()  # held while output is put in place, which no signal may cut short
_unfinished: set[Path] = set()


def abandon_output() -> None:
    """Remove all unfinished output, and let no more be written. The process must then end."""
    _CHANGING.acquire()
    for work in _unfinished:
        # Other threads go on writing to the old name, so they cannot refill the folder.
        with contextlib.suppress(OSError):
            shutil.rmtree(work.rename(work.with_name(f"{work.name}-ended")), ignore_errors=True)


def was_abandoned() -> bool:
    """Whether another process has removed unfinished output that this one shares."""
    with _CHANGING:
        return not all(work.exists() for work in _unfinished)


@contextlib.contextmanager
def unfinished(work: Path) -> Iterator[None]:
    """While the block runs, `abandon_output` removes this folder."""
    with _CHANGING:
        _unfinished.add(work)
    try:
        yield
    finally:
        with _CHANGING:
            _unfinished.discard(work)


def check_output(out: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse to write among other files without `force`, and ever among the run's own input."""
    if not out.exists():
        return
    place = out.resolve()
    for path in {Path.cwd(), *inputs}:
        if path.resolve() == place or (path.is_dir() and path.resolve().is_relative_to(place)):
            raise InputError(f"{out}: writing here could replace {path}; choose another name")
    if not force and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out}: already exists; choose another name, or write to it with --force")


def _changes(new: Path, place: Path, top: bool = True) -> Iterator[tuple[Path | None, Path]]:
    """What goes where, with None where a file only goes away. Links are never followed."""
    folder = place.is_dir() and not place.is_symlink()
    if folder and new.is_dir():
        names = sorted(path.name for path in new.iterdir())
        stale = stale_files(new, place)
        if all(x in stale or (x.is_file() and x.name in names) for x in place.iterdir()) and all(
            (new / name).is_file() for name in names
        ):
            yield new, place  # nothing else is there, so the folder changes in one piece
            return
        yield from ((None, path) for path in stale)
        for name in names:
            yield from _changes(new / name, place / name, False)
    elif (folder and any(place.iterdir())) or (not top and new.is_dir() and place.is_file()):
        kinds = ("folder", "file") if folder else ("file", "folder")
        raise InputError("{}: is a {}, where a {} is to be written; move it".format(place, *kinds))
    else:
        yield new, place


def _put_in_place(new: Path, place: Path, aside: Path, inputs: Iterable[Path]) -> None:
    changes, read = list(_changes(new, place)), {path.resolve() for path in inputs}
    for (source, target), path in itertools.product(changes, filter(Path.is_file, read)):
        if path.is_relative_to(target):
            twin = source and source / path.relative_to(target)
            if not (
                twin and twin.is_file() and twin.read_bytes().startswith(path.read_bytes().rstrip())
            ):
                raise InputError(f"{path}: was read by this run, and would be replaced; move it")
    if new.is_dir() and place.is_dir():
        gone = {target for _, target in changes}
        others = [
            x.name for x in place.iterdir() if not ({x, place} & gone or (new / x.name).exists())
        ]
        if others:
            listed = first_few(sorted(others), 5)
            notify(f"{place}: left alone what this run did not write: {listed}")
    aside.mkdir()
    with contextlib.ExitStack() as undo:
        for number, (source, target) in enumerate(changes):
            if source and source.is_file() and len(changes) == 1 and not target.is_dir():
                source.replace(target)  # in one step, which not even a power cut can split
                continue
            if source and source.is_dir() and target.is_dir():
                shutil.copymode(target, source)
            if target.exists() or target.is_symlink():
                undo.callback(target.rename(aside / str(number)).rename, target)
            if source:
                undo.callback(source.rename(target).rename, source)
        undo.pop_all()


@contextlib.contextmanager
def staged(out: Path, force: bool = False, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """A path to write a file or folder to. It goes into `out` if the block ends without error."""
    check_output(out, force, inputs := list(inputs))
    place = out.resolve()
    try:
        with contextlib.ExitStack() as stack:
            with _CHANGING:
                if was_abandoned():  # or this could make the removed folder anew
                    raise ProcessLost("another process of the run was ended")
                place.parent.mkdir(parents=True, exist_ok=True)
                work = Path(tempfile.mkdtemp(prefix=f".{place.name}.partial-", dir=place.parent))
                stack.callback(_CHANGING.release)
                stack.enter_context(unfinished(work))
                stack.callback(shutil.rmtree, work, ignore_errors=True)
                stack.callback(_CHANGING.acquire)
            yield work / "new"
            with _CHANGING:
                check_output(out, force)
                _put_in_place(work / "new", place, work / "old", inputs)
    except OSError as error:
        raise InputError(f"{out}: not written ({error.strerror or error})") from error


def file_names(
    names: Iterable[str], reserved: Iterable[str] = (), plain: bool = False
) -> dict[str, str]:
    """A distinct file name for each name, which stays inside its folder on any file system.

    Names that are safe already are kept. The others are cleaned, cut, and end in a short hash; but
    if `plain`, only where the cleaned name is taken or is too long for a file system.
    """
    cleaned = {name: re.sub(r'[\x00-\x1f/\\:*?"<>|]|^[. ]|[. ]$', "_", name) for name in names}
    uses = Counter(name.casefold() for name in [*cleaned, *reserved])
    taken = Counter(name.casefold() for name in [*cleaned.values(), *reserved])

    def safe(name: str, clean: str) -> str:
        if clean and clean[:60] == name and uses[name.casefold()] == 1:
            return name
        if (
            plain
            and 0 < len(clean.encode(errors="replace")) <= 240
            and taken[clean.casefold()] == 1
        ):
            return clean
        return f"{clean[:60]}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"

    return {name: safe(name, clean) for name, clean in cleaned.items()}
