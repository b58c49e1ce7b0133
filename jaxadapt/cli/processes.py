"""Several processes that run one command together, as their environments describe."""

import os
import threading
import time

from ..errors import InputError
from ..io.workspace import was_abandoned
from . import signals, terminal

_ADDRESS, _COUNT, _RANK = "JAX_COORDINATOR_ADDRESS", "JAXADAPT_PROCESSES", "JAXADAPT_PROCESS"


def several() -> bool:
    return os.environ.get(_COUNT, "1") != "1"


def join() -> None:
    """Connect to the other processes, if there are any. Only the first prints results."""
    if not several():
        return
    address, count, rank = (os.environ.get(name, "") for name in (_ADDRESS, _COUNT, _RANK))
    if not (":" in address and count.isdecimal() and rank.isdecimal() and int(rank) < int(count)):
        raise InputError(
            f"with {_COUNT}={count}, set {_RANK} to this process's number, from 0, "
            f"and {_ADDRESS} to the host:port of process 0"
        )
    import jax

    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(
        address, int(count), int(rank), cluster_detection_method="deactivate"
    )
    terminal.out.quiet = int(rank) > 0
    threading.Thread(target=_follow, daemon=True).start()


def _follow() -> None:
    """A process that is told to end removes the output that all share. Then this one ends too."""
    while not was_abandoned():
        time.sleep(0.2)
    terminal.say("error: another process of the run was ended", terminal.err)
    signals.end(1)
