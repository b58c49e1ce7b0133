"""Passes over one speaker's batches on the host: on all cores, and in bounded memory."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax

from ..hmm.mixtures import Mixtures
from ..io.cache import page_out, spill
from ..methods.speaker import Search, Speaker, force_align
from ..runtime.threads import parallel_map
from .packing import Batch

A = TypeVar("A")
B = TypeVar("B")

_IN_MEMORY = 8  # batches of one speaker; the rest of their speech and alignments lie on disk


def on_all_cores(function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
    """`map` for passes over batches. Each is waited for, so that few results are in flight."""
    for result in parallel_map(lambda item: jax.block_until_ready(function(item)), items, 1):
        page_out()
        yield result


def kept(items: Iterator[A]) -> list[A]:
    first = list(itertools.islice(items, _IN_MEMORY))
    return first + (spill(items) if len(first) == _IN_MEMORY else [])


_force_align = functools.partial(force_align, map=lambda *given: kept(on_all_cores(*given)))


def as_speaker(
    mixtures: Mixtures, aligned: Iterable[Batch], search: Search = _force_align
) -> Speaker:
    """Its passes use all cores. The speech stays on the device, as far as it fits."""
    parts = [batch.part for batch in aligned]
    parts[:_IN_MEMORY] = jax.device_put(parts[:_IN_MEMORY])
    return Speaker(mixtures, parts, search, on_all_cores)
