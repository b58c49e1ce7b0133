"""JAX's cache of compilations: where it is, how large it grows, and mending it."""

import contextlib
import glob
import os
import re
import time
from pathlib import Path

import platformdirs

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([^'/\\]+)'")
_STARTED = time.time()
_LARGEST = 2**30  # bytes, of a folder that is ours alone


def trim(folder: Path, limit: int = _LARGEST, pattern: str = "*") -> None:
    """Delete the files that have gone unused the longest, until the rest fit."""
    with contextlib.suppress(OSError):  # another process may be doing the same
        files = [(path.stat(), path) for path in folder.glob(pattern) if path.is_file()]
        for status, path in sorted(files, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
            if (limit := limit - status.st_size) < 0:
                path.unlink(missing_ok=True)


def keep() -> None:
    """JAX reads these when it is imported. What the user has set stands."""
    cache = platformdirs.user_cache_path("jaxadapt") / "compiled"
    if _FOLDER not in os.environ:
        try:
            cache.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # a read-only home only costs time
    folder = os.environ.setdefault(_FOLDER, str(cache))
    local = str(cache) if "://" in folder else folder  # JAX's may be a bucket, or empty for none
    os.environ.setdefault("JAXADAPT_TRACES", local and str(Path(local, "traces")))
    trim(cache)
    if local:  # the user may have chosen this folder, so only our own entries go
        trim(Path(local, "traces"), _LARGEST // 4, "[0-9a-f]" * 40)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def mend(warning: str) -> bool:
    """Whether a warning was of a damaged entry, which is now gone.

    JAX compiles such a function again, but never writes over the entry. The warning names only the
    function, so all its entries from before this run go.
    """
    if not (found := _DAMAGED.match(warning)) or not Path(os.environ.get(_FOLDER) or "\0").is_dir():
        return False
    with contextlib.suppress(OSError):
        for entry in Path(os.environ[_FOLDER]).glob(f"{glob.escape(found[1])}-*-cache"):
            with contextlib.suppress(FileNotFoundError):  # another thread or process was first
                if entry.stat().st_mtime < _STARTED:
                    entry.unlink()
        return True
    return False
