"""Passes over one speaker's batches on the host: on all cores, and in bounded memory."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax

from ..hmm.mixtures import Mixtures
from ..io.cache import page_out, spill
from ..methods.batch import Batch
from ..methods.speaker import Search, Speaker, force_align
from ..runtime.threads import parallel_map

A = TypeVar("A")
B = TypeVar("B")

_IN_MEMORY = 8  # batches of one speaker; the rest of their speech and alignments lie on disk


def on_all_cores(function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
    """`map` for passes over batches. Each is waited for, so that few results are in flight."""
    for result in parallel_map(lambda item: jax.block_until_ready(function(item)), items, 1):
        page_out()
        yield result


def kept(items: Iterable[A]) -> list[A]:
    """`list`, with all but the first few on disk."""
    items = iter(items)
    first = list(itertools.islice(items, _IN_MEMORY))
    return first + (spill(items) if len(first) == _IN_MEMORY else [])


def as_speaker(
    mixtures: Mixtures, batches: Iterable[Batch], search: Search = force_align
) -> Speaker:
    """Its passes use all cores. The speech stays on the device, as far as it fits."""
    parts = list(batches)
    parts[:_IN_MEMORY] = jax.device_put(parts[:_IN_MEMORY])
    return Speaker(mixtures, parts, search, on_all_cores, kept)
