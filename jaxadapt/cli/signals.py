"""Ending at once on Ctrl-C, SIGTERM or SIGHUP, with nothing half-written.

Python runs its handlers only between the main thread's own steps, and one compilation or
collective can take a minute. So the signals are blocked, and a thread waits for them.
"""

import os
import signal
import sys
import threading
from typing import NoReturn

from ..io.workspace import abandon

_ENDING = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


def end(status: int) -> NoReturn:
    try:
        abandon()
        if sys.stderr.isatty():
            os.write(sys.stderr.fileno(), b"\x1b[?25h\n")  # progress bars hide the cursor
    finally:
        os._exit(status)


def watch() -> None:
    """Call this before any other thread starts. What is ignored, as under nohup, stays so."""
    heeded = [number for number in _ENDING if signal.getsignal(number) != signal.SIG_IGN]
    if hasattr(signal, "sigwait"):
        signal.pthread_sigmask(signal.SIG_BLOCK, heeded)
        threading.Thread(target=lambda: end(128 + signal.sigwait(heeded)), daemon=True).start()
    else:
        for number in heeded:
            signal.signal(number, lambda number, _: end(128 + number))
