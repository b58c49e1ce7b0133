"""The `jaxadapt` process: its start and its exit status."""

import gc
import os
import sys
from collections.abc import Sequence

from ..errors import InputError, ProcessLost
from . import signals

_SHARED = {"adapt", "train", "bank", "--help", "-h", "--version"}


def run(arguments: Sequence[str]) -> int:
    """Run a command, and return its exit status."""
    from . import processes, terminal
    from .commands import app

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
    signals.watch()  # before the imports, which take long enough to be interrupted
    from . import compilations

    compilations.keep()
    # Importing and tracing make many objects and little garbage, and no user reads JAX's locations.
    gc.set_threshold(100_000)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    # Or a command would take most of every GPU's memory, whether it uses that GPU or not.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    status = run(sys.argv[1:])
    if status:  # the usual way out waits for compilations, and for processes that may wait for us
        sys.stdout.flush()
        os._exit(status)
    gc.freeze()  # or the way out would walk through every object
    sys.exit(status)
