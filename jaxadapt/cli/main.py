"""The `jaxadapt` process: its compilation cache, its signals and its exit status."""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

import platformdirs

from ..errors import InputError, ProcessLost
from . import processes, terminal
from .commands import app

_SHARED = {"adapt", "train", "bank", "--help", "-h", "--version"}


def _keep_compilations() -> None:
    """JAX reads these when it is imported. What the user has set stands."""
    cache = platformdirs.user_cache_path("jaxadapt") / "compiled"
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # a read-only home only costs time
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    local = str(cache) if "://" in folder else folder  # JAX's may be a bucket, or empty for none
    os.environ.setdefault("JAXADAPT_TRACES", local and str(Path(local, "traces")))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def run(arguments: Sequence[str]) -> int:
    """Run a command, and return its exit status."""
    try:
        if processes.several() and arguments and arguments[0] in set(app) - _SHARED:
            raise InputError(f"{arguments[0]} runs in one process; unset JAXADAPT_PROCESSES")
        with terminal.notices():
            app(arguments)
    except (InputError, ProcessLost) as error:
        terminal.say(f"error: {error}", terminal.err)
        return 1
    return 0


def main() -> None:
    _keep_compilations()
    # Importing and tracing make many objects and little garbage, and no user reads JAX's locations.
    gc.set_threshold(100_000)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    # Leave by an exception, so that unfinished output is removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    status = run(sys.argv[1:])
    if status and processes.several():
        os._exit(status)  # the usual way out waits for the others, who may be waiting for us
    gc.freeze()  # or the way out would walk through every object
    sys.exit(status)
