"""How well speech fits its transcripts, beside a free loop of phones."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import divide
from .._checks import jitted
from .._loops import in_turn
from .alignment import Alignment
from .blocks import score_wanted
from .expectation import frame_weights, over_tiles, teaching
from .graph import Graph
from .mixtures import Mixtures, natural, powers
from .search import forward_backward
from .speech import TILE, Speech, fits_mixtures, places

_RUSHED = 3  # frames; longer runs of states are there for silence's sake


class FreeLoop(eqx.Module):
    """Any phone after any other, with no contexts. `Model.free_loop` is a model's.

    Attributes:
        graph: Each phone has a run of its states.
        places: For each of the model's states, the one here that stands for it.
        spoken: Which phones are neither silence nor noise.
    """

    graph: Graph
    places: Int[Array, " states"]
    spoken: Bool[Array, " phones"]


class Misfit(eqx.Module):
    """What `misfit` finds. Frames of unknown words count in none of the utterances' figures.

    Attributes:
        shortfall: How far the transcript's phones score below those that the loop picks, as a share
            of how far the median phone does, with silence and noise ranked last. A poor model or
            channel lowers both alike.
        rushed: The share of its phones that were given the least time that they can have.
        said: The frames in which the transcript has speech.
        heard: Those in which the loop hears speech.
        gaps: For each frame, unknown words' too, the shortfall of the aligned states themselves.
    """

    shortfall: Float[Array, " utterances"]
    rushed: Float[Array, " utterances"]
    said: Float[Array, " utterances"]
    heard: Float[Array, " utterances"]
    gaps: Float[Array, " frames"] = eqx.field(default_factory=lambda: jnp.zeros(0))


def _misfit(
    mixtures: Mixtures, speech: Speech, alignment: Alignment, loop: FreeLoop, weights: Array
) -> Misfit:
    model, count, phones = natural(mixtures), len(loop.graph.emissions), len(loop.spoken)
    taught = teaching(speech, alignment)
    in_order = eqx.tree_at(lambda g: g.emissions, loop.graph, jnp.arange(count, dtype=jnp.int32))
    spoken, run = loop.spoken.repeat(count // phones)[:, None], count // phones

    def visit(tile: Array, states: Array, occupancy: Array, x: Array, carry: tuple) -> tuple:
        terms, wanted = powers(mixtures, x), (occupancy > 0).any(1)
        scores = score_wanted(mixtures, model, loop.graph.emissions, jnp.ones(count, bool), terms)
        own = jnp.where(wanted[:, None], score_wanted(mixtures, model, states, wanted, terms), 0)
        free = forward_backward(in_order, scores.T, (weights[tile] > 0).sum()).occupancy.T
        each = (free * scores).sum(0) * occupancy.sum(0) - (own * occupancy).sum(0)

        known = jnp.where(taught.occupancy[tile] > 0, occupancy, 0)
        told = jax.ops.segment_sum(known, loop.places[states], count)
        free *= told.sum(0)[None]
        said, heard = (x.sum(0, where=spoken) for x in (told, free))
        best = scores.reshape(phones, run, TILE).max(1)
        middling = jnp.median(jnp.where(loop.spoken[:, None], best, best.min(0)), 0)
        level, speaking = (free * scores).sum(0), jnp.maximum(said, heard)
        gaps = level - (told * scores).sum(0), level - told.sum(0) * middling
        sums = jnp.stack([*(jnp.sum(speaking * gap) for gap in gaps), said.sum(), heard.sum()])
        phone = told.reshape(phones, run, TILE).sum(1).argmax(0).astype(jnp.int32)
        rows = sums, jnp.where(said > 0.5, phone, -1), each
        return tuple(table.at[tile].set(row) for table, row in zip(carry, rows, strict=True))

    start = jnp.zeros((len(weights), 4), weights.dtype), jnp.full(weights.shape, -1, jnp.int32)
    sums, path, each = over_tiles(
        speech, alignment, weights, visit, (*start, jnp.zeros_like(weights))
    )
    path = path.ravel()
    begins = (path >= 0) & (path != jnp.roll(path, 1))
    counts = jnp.stack([begins & (path != jnp.roll(path, -min(run, _RUSHED))), begins], 1)
    counts = counts.reshape(-1, TILE, 2).sum(1, dtype=sums.dtype)
    owners, utterances = places(speech)[0][::TILE], len(speech.lengths)
    gap, contrast, said, heard, short, total = jax.ops.segment_sum(
        jnp.concatenate([sums, counts], 1), owners, utterances
    ).T
    return Misfit(
        divide(gap, contrast),
        divide(short, total),
        said,
        heard,
        (each * divide(said, contrast)[owners, None]).ravel(),
    )


@jitted(speech=fits_mixtures)
def misfit(mixtures: Mixtures, speech: Speech, alignment: Alignment, loop: FreeLoop) -> Misfit:
    """Compare an alignment with what a free loop of phones hears. The result has no derivative.

    No utterance is compared with another, so this holds even if all the transcripts are wrong.
    `doubt_transcripts` makes a verdict of it.
    """
    weights = frame_weights(speech, alignment, None)
    return in_turn(_misfit)(mixtures, speech, alignment, loop, weights)
