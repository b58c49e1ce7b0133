"""JAX's cache of compilations: where it is, and how large it grows."""

import contextlib
import os
from pathlib import Path

import platformdirs

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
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
