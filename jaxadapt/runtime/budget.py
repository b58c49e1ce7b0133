"""How much goes into one batch, worked out from a memory budget."""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Iterator
from typing import NamedTuple

import jax

from ..errors import InputError

VARIABLE = "JAXADAPT_MEMORY_GB"
_USUAL = 2.0  # gigabytes


class Sizes(NamedTuple):
    """The values are those for the usual budget. All scale with it, by a power of two."""

    frames: int = 8192  # in a batch of speech
    pack: int = 4096  # frames that go through the front end at once


_SMALL, _small = Sizes(2048, 512), contextvars.ContextVar("small", default=False)


@functools.cache
def _for_budget(setting: str | None) -> Sizes:
    if setting is None:
        usage = jax.local_devices()[0].memory_stats() or {}
        gigabytes = usage["bytes_limit"] / 2e9 if "bytes_limit" in usage else _USUAL
    else:
        try:
            gigabytes = float(setting)
        except ValueError:
            gigabytes = math.nan
        if not 0 < gigabytes < math.inf:
            raise InputError(f"{VARIABLE} must be a positive number of gigabytes, not '{setting}'")
    scale = 2.0 ** min(max(math.floor(math.log2(gigabytes / _USUAL)), -2), 4)
    return Sizes(*(int(size * scale) for size in Sizes()))


def sizes() -> Sizes:
    """For `JAXADAPT_MEMORY_GB` on each device: by default 2, or half of an accelerator's memory."""
    return _SMALL if _small.get() else _for_budget(os.environ.get(VARIABLE))


@contextlib.contextmanager
def small_batches(wanted: bool) -> Iterator[None]:
    """For one sentence, whose time would otherwise go on a whole batch's padding."""
    token = _small.set(wanted)
    try:
        yield
    finally:
        _small.reset(token)
