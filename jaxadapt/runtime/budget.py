"""How much goes into one batch, worked out from a memory budget."""

import contextlib
import contextvars
import math
from collections.abc import Iterator
from typing import NamedTuple

from .._device import USUAL_GIGABYTES, budget_gigabytes


class Sizes(NamedTuple):
    """The values are those for the usual budget. All scale with it, by a power of two."""

    frames: int = 8192  # in a batch of speech
    pack: int = 4096  # frames that go through the front end at once


_SMALL = Sizes(2048, 512)
_small = contextvars.ContextVar("small", default=False)


def sizes() -> Sizes:
    if _small.get():
        return _SMALL
    doublings = math.floor(math.log2(budget_gigabytes() / USUAL_GIGABYTES))
    scale = 2.0 ** min(max(doublings, -2), 4)
    return Sizes(*(int(size * scale) for size in Sizes()))


@contextlib.contextmanager
def small_batches(wanted: bool) -> Iterator[None]:
    """For one sentence, whose time would otherwise go on a whole batch's padding."""
    token = _small.set(wanted)
    try:
        yield
    finally:
        _small.reset(token)
