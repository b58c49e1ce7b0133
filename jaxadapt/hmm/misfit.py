"""How well speech fits its transcripts, beside a free loop of phones."""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import arange, divide, like
from .._batched import Batched
from .._jit import jitted
from .._loops import scan_first
from .alignment import Alignment
from .blocks import StateScores
from .constants import MISFIT_CHUNKS, MISFIT_TILES, TILE
from .expectation import frame_weights, without_garbage
from .graph import Graph
from .mixtures import Mixtures
from .search import forward_backward
from .speech import Speech, by_utterance, fits_mixtures, in_rows, tile_places
from .subgraph import merge_runs
from .sweep import frame_steps, middle_frames

_STEPS = frame_steps(3)  # the loop decodes one frame in three
_RUSHED = 3  # the most frames of a rushed phone; only silence needs a longer run of states


class FreeLoop(eqx.Module):
    """Any phone after any other, with no contexts. `Model.free_loop` is a model's.

    Attributes:
        graph: Each phone has a run of its states.
        places: For each of the model's states, the one here that stands for it.
        spoken: Which phones are neither silence nor noise.
        allowance: What is taken off each shortfall. Kaldi's models have no states without
            context, so their loop borrows some, and those fit even a right transcript less well.
    """

    graph: Graph
    places: Int[Array, " states"]
    spoken: Bool[Array, " phones"]
    allowance: Float[ArrayLike, ""] = 0.0

    @property
    def emissions(self) -> Int[Array, "phones run"]:
        return self.graph.emissions.reshape(len(self.spoken), -1)


class Misfit(Batched):
    """What `misfit` finds. Frames of unknown words count in none of the utterances' figures.

    Attributes:
        shortfall: How far the transcript's phones score below those that the loop picks, as a share
            of how far the median phone does, with silence and noise ranked last. A poor model or
            channel lowers both alike.
        rushed: The share of its phones that were given the least time that they can have.
        said: The frames in which the transcript has speech.
        heard: The frames in which the loop recognises speech.
        gaps: For each frame, unknown words' too, the shortfall of the aligned states themselves.
    """

    _single_rank = "shortfall", 1

    shortfall: Float[Array, " utterances"]
    rushed: Float[Array, " utterances"]
    said: Float[Array, " utterances"]
    heard: Float[Array, " utterances"]
    gaps: Float[Array, " frames"]


def _median(values: Float[Array, "phones steps"]) -> Float[Array, " steps"]:
    """The upper median. With so few values, counting is quicker than sorting."""
    below = (values[:, None] < values[None]).sum(0)
    return values.max(0, where=below <= len(values) // 2, initial=-jnp.inf)


def _compare(
    loop: FreeLoop,
    scores: Float[Array, "loop_states steps"],
    best: Float[Array, "phones steps"],
    posteriors: Float[Array, "loop_states 64"],
    length: Int[Array, ""],
) -> tuple[Float[Array, "4"], Int[Array, "64"], Float[Array, " steps"]]:
    """Decode one tile with the loop, and compare that with the transcript's `posteriors`.

    Returns:
        - the sums of the transcript's gap, the median phone's gap, and the frames said and heard;
        - the transcript's phone at each frame, or -1 where it has no speech;
        - the score of the phones that the loop picks, at each step.
    """
    phones = len(loop.spoken)
    spoken = loop.spoken[:, None]
    middles, sizes = middle_frames(_STEPS)
    graph = merge_runs(loop.graph, len(scores) // phones)
    sizes = sizes.astype(scores.dtype)[None]
    graph = dataclasses.replace(graph, emissions=arange(phones))
    free = forward_backward(graph, (best * sizes).T, length).occupancy.T
    by_phone = posteriors.reshape(phones, -1, TILE).sum(1)
    posteriors = posteriors[:, middles]
    said = by_phone.sum(0, where=spoken)
    share = posteriors.sum(0)
    free_score = (free * best).sum(0)
    path = jnp.where(said > 0.5, jax.lax.argmax(by_phone, 0, jnp.int32), -1)
    said = said[middles]
    heard = share * free.sum(0, where=spoken)
    median = _median(jnp.where(spoken, best, best.min(0)[None]))
    gaps = share * free_score - (posteriors * scores).sum(0), share * (free_score - median)
    sums = jnp.stack([*(jnp.maximum(said, heard) * gap for gap in gaps), said, heard])
    return (sums * sizes).sum(1), path, free_score


@jitted(scans=True, speech=fits_mixtures)
def misfit(mixtures: Mixtures, speech: Speech, alignment: Alignment, loop: FreeLoop) -> Misfit:
    """Compare an alignment with what a free loop of phones recognises in every third frame.

    No utterance is compared with another, so this holds even if all the transcripts are wrong.
    `doubt_transcripts` makes a verdict of it.
    """
    weights = frame_weights(speech, alignment, None)
    scoring = StateScores(mixtures, alignment.parallel)
    count = len(loop.graph.emissions)
    middles = middle_frames(_STEPS)[0]
    states = speech.graph.emissions[alignment.states]
    features = in_rows(speech)[:, middles]
    lexical = without_garbage(speech, alignment).occupancy
    real = weights[:, middles]

    def compare(_: None, tiles: Int[Array, " tiles"]) -> tuple[None, tuple[Array, ...]]:
        frames = features[tiles].reshape(-1, mixtures.dim)
        tables = scoring.of_phones(frames, loop.emissions)
        scores, best = (x.reshape(-1, len(tiles), len(middles)) for x in tables)
        by_place = jax.vmap(functools.partial(jax.ops.segment_sum, num_segments=count))
        posteriors = by_place(lexical[tiles] * weights[tiles, None], loop.places[states[tiles]])
        lengths = (real[tiles] > 0).sum(1)
        return None, jax.vmap(_compare, (None, 1, 1, 0, 0))(loop, scores, best, posteriors, lengths)

    used = weights.any(1)
    order = jnp.argsort(~used)
    if alignment.parallel:
        chunks = math.gcd(len(order), MISFIT_CHUNKS)
        _, found = jax.lax.scan(compare, None, order.reshape(chunks, -1))
    else:
        size = math.gcd(len(order), MISFIT_TILES)
        busy = -(-used.sum(dtype=jnp.int32) // size)
        _, found = scan_first(busy, compare, None, order.reshape(-1, size))
    sums, path, free_score = (x.reshape(len(order), -1)[jnp.argsort(order)] for x in found)

    occupancy = alignment.occupancy[..., middles] * real[:, None]
    wanted = (occupancy > 1e-4).any(2)
    behind = free_score[:, None] - scoring.of_rows(features, states, wanted)
    each = (occupancy * behind).sum(1, where=wanted[..., None])[:, _STEPS] * weights

    path = jnp.where(weights > 0, path, -1).ravel()
    run = count // len(loop.spoken)
    begins = (path >= 0) & (path != jnp.roll(path, 1))
    counts = jnp.stack([begins & (path != jnp.roll(path, -min(run, _RUSHED))), begins], 1)
    gap, contrast, said, heard = by_utterance(speech, sums).T
    short, total = by_utterance(speech, counts.astype(sums.dtype)).T
    gaps = (each * divide(said, contrast)[tile_places(speech)[0], None]).ravel()
    shortfall = divide(gap - like(gap, loop.allowance)[0] * contrast, contrast)
    return Misfit(shortfall, divide(short, total), said, heard, gaps)
