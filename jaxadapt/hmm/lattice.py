"""Lattices: the few phones that could matter in each tile of frames."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .constants import (
    CROWDED,
    LIKELY,
    LONG_TRANSCRIPT,
    LONG_WINDOW,
    LOOSENING,
    MARGINAL,
    PARTS,
    SUSPICIOUS,
    THRESHOLD,
    TILE,
)
from .speech import Speech


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Pruning:
    """The fixed sizes of the search. The defaults suit any transcript, since pruning checks itself.

    Attributes:
        phones: How many of a transcript's phones the lattice lists for each tile of 64 frames.
        window: How many the coarse search looks at, at any time. A transcript of minutes gets
            24 times as many, and lists twice as many.
        fallback: Whether the last retry picks its lattice by an exact search. Without it a
            jitted caller compiles sooner, and `Alignment.doubtful` marks what needed it.
        parallel: Whether to prune nothing and take all the utterances side by side, as suits an
            accelerator. By default that is done on all devices but CPUs, if the memory budget
            allows it.
    """

    phones: int = 48
    window: int = 88
    fallback: bool = True
    parallel: bool | None = None

    def __post_init__(self) -> None:
        if not 2 <= self.phones <= self.window:
            raise ValueError(
                f"phones must be from 2 up to window, which is {self.window}, not {self.phones}"
            )


def phones_that_fit(speech: Speech, phones: int) -> int:
    """At most `phones`, or as many as a graph has. Phones of under three states count for less."""
    run = speech.phone_states
    states = min(speech.most_states, len(speech.graph.loops))
    return min(phones * max(run, 3) // run, -(-states // run))


def search_sizes(speech: Speech, pruning: Pruning) -> tuple[int, int]:
    """The number of phones in a tile's list, and in the window.

    In a transcript of minutes the true path may lie far behind the best one with no sign of it, and
    the rivals in so wide a window need room in the list.
    """
    long = speech.most_states // speech.phone_states > LONG_TRANSCRIPT * pruning.window
    phones = pruning.phones * (2 if long else 1)
    window = pruning.window * (LONG_WINDOW if long else 1)
    return phones_that_fit(speech, phones), phones_that_fit(speech, window)


class Lattice(NamedTuple):
    """What a search picks. It is integers, and derivatives hold it fixed.

    Attributes:
        phones: Each tile's phones of the graph, ascending; -1 where there has been no search.
        margins: How far the log of each phone's posterior is above the threshold, in each part.
        edges: Which phones lie next to phones that there was no room for.
    """

    phones: Int[Array, "*tiles listed"]
    margins: Int[Array, "*tiles parts listed"]
    edges: Bool[Array, "*tiles listed"]


def no_lattice(speech: Speech, pruning: Pruning) -> Lattice:
    """A lattice of the right shape, from before any search."""
    phones = np.full((len(speech.features) // TILE, search_sizes(speech, pruning)[0]), -1, np.int32)
    margins = np.zeros((len(phones), PARTS, phones.shape[1]), np.int16)
    return Lattice(phones, margins, phones > 0)  # type: ignore[arg-type]


def by_part(
    posteriors: Float[Array, "frames states *warps"], run: int
) -> Float[Array, "parts phones"]:
    """The highest posterior of any state of each phone, in each part of a tile."""
    posteriors = posteriors.reshape(PARTS, TILE // PARTS, -1).max(1)
    return posteriors.reshape(PARTS, -1, run).max(2)


def _margins(posteriors: Float[Array, "parts phones"]) -> Int[Array, "parts phones"]:
    return jnp.maximum(jnp.log(posteriors) + THRESHOLD, -LOOSENING - 1).astype(jnp.int16)


def tightened(
    margins: Int[Array, "parts listed"], posteriors: Float[Array, "parts listed"]
) -> Int[Array, "parts listed"]:
    """A later pass's margins. They keep the likely phones, and those with any posterior here.

    The other phones fall just below the threshold, where a retry finds them again.
    """
    later = jnp.maximum(_margins(posteriors).clip(max=LIKELY - 1), margins.clip(max=-1))
    return jnp.where(margins >= LIKELY, margins, later)


def is_doubtful(
    margins: Int[Array, "parts listed"],
    edges: Bool[Array, " listed"],
    posteriors: Float[Array, "parts listed"],
    lacking: Bool[Array, " states"],
) -> Bool[Array, ""]:
    """Whether a tile uses a phone that only just got in, or has a likely one that lacks arcs."""
    marginal = ((margins < MARGINAL) | edges[None]) & (posteriors > SUSPICIOUS)
    cut_off = lacking.reshape(len(edges), -1).any(1) & (margins.max(0) >= 2 * MARGINAL)
    return marginal.any() | cut_off.any()


def with_crowded_tiles(lattice: Lattice, speech: Speech) -> Lattice:
    """Make every phone an edge in the tiles whose lists overflow with the phones of OOV words.

    Those phones fit any speech about alike, so a coarse search cannot tell which to leave out.
    """
    if speech.graph.teaches is None:
        return lattice
    unknown = ~speech.graph.teaches[lattice.phones * speech.phone_states]
    overflowing = lattice.margins.max(1).min(1) >= MARGINAL
    crowded = overflowing & (unknown.mean(1, jnp.float32) > CROWDED)
    return lattice._replace(edges=lattice.edges | crowded[:, None])


def pick(
    phones: Int[Array, " phones"],
    posteriors: Float[Array, "parts phones"],
    edges: Bool[Array, " phones"],
    count: int,
) -> Lattice:
    """One tile's `count` likeliest phones. If a possible one is left out, the last is an edge."""
    best, kept = jax.lax.top_k(posteriors.max(0), min(count + 1, len(phones)))
    if len(kept) > count:
        edges = edges.at[kept[count - 1]].max(best[count] > 0)
    kept = jnp.sort(kept[:count], stable=False)
    return Lattice(phones[kept], _margins(posteriors[:, kept]), edges[kept])
