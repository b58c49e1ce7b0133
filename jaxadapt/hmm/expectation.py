"""The E-step: align a speaker's speech, and sum what the alignment says of it."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._batched import Batched
from .._checks import warp_factor
from .._jit import jitted
from .._loops import precomputed
from .alignment import Alignment, align_speech
from .blocks import Blocks, fold_blocks, fold_rows
from .constants import NEGLIGIBLE, ROW, TILE
from .lattice import Lattice, Pruning
from .mixtures import Mixtures, Natural, Terms, natural, powers
from .recursion import with_axes_of
from .speech import Speech, at_warp, by_utterance, fits_mixtures, in_rows, places
from .statistics import Statistics, from_gradient

T = TypeVar("T")
Weights = Float[ArrayLike, " frames"] | Float[ArrayLike, " utterances"] | None


class Expectation(Batched):
    """What `e_step` finds.

    Attributes:
        statistics: Summed over the speech, but for unknown words and marked noises.
        log_likelihood: Summed likewise; `-inf` if an utterance has no path through its graph.
        frames: The number of frames behind that. `statistics.frames` lacks those of unknown words.
        widened: How many utterances were searched again, with less pruning.
        alignment: Each utterance's score and posteriors, which a later pass can reuse.
    """

    _single_rank = "log_likelihood", 0

    statistics: Statistics
    log_likelihood: Float[Array, ""]
    frames: Int[Array, ""]
    widened: Int[Array, ""]
    alignment: Alignment


def frame_weights(
    speech: Speech, alignment: Alignment, weights: Weights
) -> Float[Array, "tiles 64"]:
    """What each frame counts for: 0 in padding, and where there is no path."""
    frames = speech.features.shape[:-1]
    utterances = speech.lengths.shape
    tiles, _, _, *warps = alignment.occupancy.shape
    if ((tiles * TILE, *warps), alignment.log_likelihoods.shape) != (frames, utterances):
        raise ValueError(
            f"alignment is of {alignment.log_likelihoods.shape} utterances in "
            f"{(tiles * TILE, *warps)} frames, and speech has {utterances} in {frames}"
        )
    each = jnp.asarray(1 if weights is None else weights, alignment.occupancy.dtype)
    if weights is not None and [frames[:1], utterances].count(each.shape) != 1:
        raise ValueError(
            f"weights has shape {each.shape}, and must have the frames' {frames[:1]} "
            f"or the utterances' {utterances}, but not both"
        )
    owners, position = places(speech)
    real = (position < speech.lengths[owners]) & (alignment.log_likelihoods[owners] != -jnp.inf)
    return jnp.where(real, each[owners] if each.shape == utterances else each, 0).reshape(-1, TILE)


def without_garbage(speech: Speech, alignment: Alignment) -> Alignment:
    """Clear the posteriors of the garbage model, which stands in for OOV words and noises."""
    if speech.graph.teaches is None:
        return alignment
    keep = with_axes_of(speech.graph.teaches[alignment.states], alignment.occupancy)
    return dataclasses.replace(alignment, occupancy=jnp.where(keep, alignment.occupancy, 0))


def _faded(posteriors: Array) -> Array:
    """Let posteriors near `NEGLIGIBLE` fall smoothly to 0, so leaving them out makes no jump."""
    rise = jnp.clip(jnp.abs(posteriors) / NEGLIGIBLE - 1, 0, 1)
    return posteriors * rise**2 * (3 - 2 * rise)


def _row_frames(alignment: Alignment) -> int:
    return TILE if alignment.parallel else ROW


def fold_aligned(
    visit: Callable[[T, Blocks, Natural, Terms, Array], T],
    shapes: T,
    mixtures: Mixtures,
    speech: Speech,
    alignment: Alignment,
    weights: Weights,
) -> T:
    """Fold `visit` over the few states that have any posterior in each row of frames.

    `visit` takes the carry, some blocks, the model, and the blocks' terms and weighted posteriors.
    The carry starts as zeros in the shapes of the arrays of `shapes`.
    """
    frames = _row_frames(alignment)
    parts = TILE // frames

    def fold(given: tuple) -> T:
        mixtures, speech, alignment, counts, counted = given
        dtype = jnp.result_type(alignment.occupancy, speech.features, mixtures.means)
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, dtype), shapes)
        tiles, listed = alignment.states.shape
        model = natural(mixtures)
        occupancy = alignment.occupancy.reshape(tiles, listed, parts, -1)
        counts, counted = (
            x.repeat(occupancy.shape[3] // frames).reshape(tiles, 1, parts, -1)
            for x in (counts, counted)
        )
        features = jnp.where(counted.reshape(tiles * parts, -1, 1), in_rows(speech, frames), 0)
        terms = powers(mixtures, features)

        def step(carry: T, blocks: Blocks) -> T:
            tile, row = divmod(blocks.rows[..., None], parts)
            shares = _faded(occupancy[tile, blocks.slots, row]) * counts[tile, 0, row]
            shares = jnp.where(blocks.slots[..., None] < listed, shares, 0)
            return visit(carry, blocks, model, terms[:, blocks.rows], shares)

        states = speech.graph.emissions[alignment.states].repeat(parts, 0)
        if alignment.parallel:
            return fold_rows(mixtures, states, step, zeros)
        wanted = jnp.any(counted & ~(jnp.abs(occupancy) < NEGLIGIBLE), 3).mT.reshape(-1, listed)
        return fold_blocks(mixtures, states, wanted, features.shape[1], step, zeros)

    counts = frame_weights(speech, alignment, weights)
    given = mixtures, speech, alignment, counts
    real = frame_weights(speech, alignment, None) != 0
    if weights is None or alignment.parallel:
        return fold((*given, real))
    # Frames of no weight are passed over, but the derivative in the weights needs them.
    value = fold(jax.lax.stop_gradient((*given, counts != 0)))
    return precomputed(value, (*given, real), function=fold)


@jitted(scans=True, speech=fits_mixtures)
def accumulate_speech(
    mixtures: Mixtures, speech: Speech, alignment: Alignment, weights: Weights = None
) -> Statistics:
    """The statistics of aligned speech: the second half of `e_step`.

    Args:
        mixtures: The model. It need not be the one that made the alignment.
        speech: One speaker's speech. Its features too may have changed since.
        alignment: From `align_speech` or `e_step`.
        weights: What each of the speech's frames counts for, or each of its utterances.

    Example:
        ```python
        weights = jnp.ones(len(speech.lengths)).at[0].set(2)  # the first utterance counts double
        statistics = accumulate_speech(mixtures, speech, alignment, weights)
        ```
    """

    def visit(
        sums: Natural, blocks: Blocks, model: Natural, terms: Terms, shares: Array
    ) -> Natural:
        return blocks.add(sums, blocks.gradients(model, terms, shares)[0])

    alignment = without_garbage(speech, alignment)
    sums = fold_aligned(visit, natural(mixtures), mixtures, speech, alignment, weights)
    return from_gradient(mixtures, sums)


@jitted(staged=True)
def aligned_log_likelihood(
    mixtures: Mixtures, speech: Speech, alignment: Alignment, weights: Weights = None
) -> Float[Array, ""]:
    """The states' scores, weighted by an alignment. Arguments are as for `accumulate_speech`.

    With the alignment held fixed, and under the model that made it, the gradient in the mixtures
    and the features is the log-likelihood's own.
    """
    return aligned_scores(mixtures, speech, alignment, weights).sum()


@jitted(scans=True, speech=fits_mixtures)
def aligned_scores(
    mixtures: Mixtures, speech: Speech, alignment: Alignment, weights: Weights = None
) -> Float[Array, " utterances"]:
    """Each utterance's part of `aligned_log_likelihood`."""

    def visit(sums: Array, blocks: Blocks, model: Natural, terms: Terms, shares: Array) -> Array:
        return sums.at[blocks.rows].add(jnp.sum(shares * blocks.scores(model, terms), (2, 3)))

    rows = jnp.empty(len(speech.features) // _row_frames(alignment))
    return by_utterance(speech, fold_aligned(visit, rows, mixtures, speech, alignment, weights))


def _statistics(given: tuple[Mixtures, Speech, Alignment]) -> Statistics:
    return accumulate_speech(*given, weights=None)


@jitted("best", "exact", staged=True, speech=fits_mixtures, alpha=warp_factor)
def e_step(
    mixtures: Mixtures,
    speech: Speech,
    *,
    alpha: Float[ArrayLike, ""] | None = None,
    best: bool = False,
    near: Alignment | Lattice | None = None,
    exact: bool = False,
    pruning: Pruning | None = None,
) -> Expectation:
    """Baum-Welch's E-step for one speaker, in time and memory that follow their speech.

    The log-likelihood and the statistics have every derivative in the mixtures, the features,
    `alpha` and the graph's weights, with the posteriors' own change included.

    Args:
        mixtures: The model.
        speech: One speaker's speech, from `batch_speakers`.
        alpha: The warp, in place of the front end's own. It needs `keep_audio`.
        best: Use the best path alone, as Viterbi training does.
        near: An earlier alignment of the same speech, whose posteriors give the lattice.
        exact: Prune nothing. Time then grows with the frames times the transcript's states.
        pruning: The sizes of the search, if not the usual ones.

    Example:
        ```python
        found = e_step(mixtures, speech)  # for a batch of speakers, use `jax.vmap`
        print(found.log_likelihood / found.frames)
        adapted = map_estimate(mixtures, found.statistics)
        ```
    """
    speech = at_warp(speech, alpha)
    alignment = align_speech(mixtures, speech, best=best, near=near, exact=exact, pruning=pruning)
    totals = alignment.log_likelihoods
    given = (mixtures, speech, alignment)
    return Expectation(
        precomputed(_statistics(jax.lax.stop_gradient(given)), given, function=_statistics),
        totals.sum(),
        speech.lengths.sum(where=totals != -jnp.inf),
        (alignment.widened > 0).sum(),
        alignment,
    )
