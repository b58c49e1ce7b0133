"""Hidden folders for unfinished work, which no run leaves behind for long.

A run removes its own when it ends or is told to end. Each holds a lock that the system frees when
the run dies, so the next run knows those of a run that was killed, and removes them.
"""

import contextlib
import glob
import shutil
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from subprocess import Popen

from filelock import FileLock, Timeout

from ..errors import ProcessLost, notify

CHANGING = threading.RLock()  # held while output is put in place, which no signal may cut short
OLD = "old"  # in a workspace: what has been moved aside for the new output
_LOCK = "lock"
_unfinished: list[Path | Popen] = []


def abandon() -> None:
    """Stop all helpers and remove all unfinished output, for good. The process must then end."""
    CHANGING.acquire()
    for work in _unfinished:
        with contextlib.suppress(OSError):
            if isinstance(work, Path):
                # Other threads go on writing to the old name, so they cannot refill the folder.
                shutil.rmtree(work.rename(f"{work}-ended"), ignore_errors=True)
            else:
                work.kill()


def was_abandoned() -> bool:
    """Whether another process has removed unfinished output that this one shares."""
    with CHANGING:
        return any(isinstance(work, Path) and not work.exists() for work in _unfinished)


@contextlib.contextmanager
def unfinished(work: Path | Popen) -> Iterator[None]:
    """While the block runs, `abandon` removes this folder, or kills this process."""
    with CHANGING:
        _unfinished.append(work)
    try:
        yield
    finally:
        with CHANGING:
            _unfinished.remove(work)


def sweep(folder: Path, prefix: str) -> None:
    """Remove the workspaces that killed runs have left."""
    for work in folder.glob(f"{glob.escape(prefix)}*"):
        if work.is_dir() and not work.is_symlink():
            with contextlib.suppress(OSError, NotImplementedError), FileLock(work / _LOCK, 0):
                if (work / "new").exists() and any(work.glob(f"{OLD}/*")):
                    notify(f"{work / OLD}: holds files that a killed run had moved out of its way")
                else:
                    shutil.rmtree(work)


def _locked_folder(folder: Path, prefix: str, stack: contextlib.ExitStack) -> Path:
    while True:
        work = Path(tempfile.mkdtemp(prefix=prefix, dir=folder))
        stack.callback(shutil.rmtree, work, ignore_errors=True)
        try:
            stack.enter_context(FileLock(work / _LOCK, 0, thread_local=False))
        except (Timeout, FileNotFoundError):  # another run is sweeping it up
            continue
        except (OSError, NotImplementedError):  # this file system has no locks, so none sweeps
            return work
        if (work / _LOCK).exists():
            return work


@contextlib.contextmanager
def workspace(folder: Path, prefix: str) -> Iterator[Path]:
    """A new folder in `folder`, which is gone after the block."""
    sweep(folder, prefix)
    with contextlib.ExitStack() as stack:
        with CHANGING:
            if was_abandoned():  # or this could make the removed folder anew
                raise ProcessLost("another process of the run was ended")
            folder.mkdir(parents=True, exist_ok=True)
            work = _locked_folder(folder, prefix, stack)
            stack.enter_context(unfinished(work))
        yield work
