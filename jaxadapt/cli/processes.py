"""Several processes that run one command together, as their environments describe."""

import os
import socket
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.workspace import was_abandoned
from . import signals, terminal

_ADDRESS = "JAX_COORDINATOR_ADDRESS"
_COUNT = "JAXADAPT_PROCESSES"
_RANK = "JAXADAPT_PROCESS"
_PATIENCE = 300_000  # milliseconds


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
    if "JAX_LOCAL_DEVICE_IDS" not in os.environ and (cards := _own_cards(int(rank), int(count))):
        jax.config.update("jax_cuda_visible_devices", ",".join(map(str, cards)))
    terminal.out.quiet = int(rank) > 0
    threading.Thread(target=_follow, daemon=True).start()


def share_cards(cards: int, hosts: Sequence[str], rank: int) -> list[int]:
    """The numbers of the cards that fall to process `rank`, given each process's host."""
    neighbours = [other for other, host in enumerate(hosts) if host == hosts[rank]]
    return list(range(neighbours.index(rank) % max(cards, 1), cards, len(neighbours)))


def _own_cards(rank: int, count: int) -> list[int]:
    """Left to itself, every process on a host would claim all its GPUs."""
    from jax._src.distributed import global_state  # no device may be opened yet, to talk through

    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    cards = (
        Path("/dev").glob("nvidia[0-9]*") if visible is None else filter(None, visible.split(","))
    )
    store: Any = global_state.client
    store.key_value_set(f"jaxadapt/host/{rank}", f"{socket.gethostname()} {visible}")
    hosts = [store.blocking_key_value_get(f"jaxadapt/host/{i}", _PATIENCE) for i in range(count)]
    return share_cards(len(list(cards)), hosts, rank)


def _follow() -> None:
    """A process that is told to end removes the output that all share. Then this one ends too."""
    while not was_abandoned():
        time.sleep(0.2)
    terminal.say("error: another process of the run was ended", terminal.err)
    signals.end(1)
