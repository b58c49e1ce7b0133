"""The E-step: align a speaker's speech, and sum what the alignment says of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import like
from .._checks import (
    check_shape,
    jitted,
    positive,
    warp_factor,
)
from .._loops import each_chosen, in_turn, untraceable
from .alignment import Alignment, align_speech
from .blocks import Slopes, add_slopes
from .graph import Graph
from .mixtures import Mixtures, Natural, natural, own_graph, powers, split_terms
from .speech import TILE, Speech, fits_mixtures, places, tile_features
from .statistics import Statistics, from_gradient

T = TypeVar("T")
Weights = Float[ArrayLike, " frames"] | Float[ArrayLike, " utterances"] | None


class Expectation(eqx.Module):
    """What `e_step` finds.

    Attributes:
        statistics: Summed over the speech, but for unknown words and marked noises.
        log_likelihood: Summed likewise; `-inf` if an utterance has no path through its graph.
        frames: The number of frames behind that. `statistics.frames` lacks those of unknown words.
        widened: How many utterances were searched again, with less pruning.
        alignment: Each utterance's score and posteriors, which a later pass can reuse.
    """

    statistics: Statistics
    log_likelihood: Float[Array, ""]
    frames: Int[Array, ""]
    widened: Int[Array, ""]
    alignment: Alignment


def frame_weights(
    speech: Speech, alignment: Alignment, weights: Weights
) -> Float[Array, "tiles 64"]:
    """What each frame counts for: 0 in padding, and where there is no path."""
    frames, utterances = speech.features.shape[:-1], speech.lengths.shape
    tiles, _, _, *warps = alignment.occupancy.shape
    if ((tiles * TILE, *warps), alignment.log_likelihoods.shape) != (frames, utterances):
        raise ValueError(
            f"alignment is of {alignment.log_likelihoods.shape} utterances in "
            f"{(tiles * TILE, *warps)} frames, and speech has {utterances} in {frames}"
        )
    own = jnp.asarray(1 if weights is None else weights, alignment.occupancy.dtype)
    if weights is not None and own.shape not in (frames[:1], utterances):
        raise ValueError(
            f"weights has shape {own.shape}, not the frames' {frames[:1]} "
            f"or the utterances' {utterances}"
        )
    owners, position = places(speech)
    real = (position < speech.lengths[owners]) & (alignment.log_likelihoods[owners] != -jnp.inf)
    return jnp.where(real, own[owners] if own.shape == utterances else own, 0).reshape(-1, TILE)


def teaching(speech: Speech, alignment: Alignment) -> Alignment:
    """Without the posteriors of states that only stand in for unknown words and noises."""
    if speech.graph.teaches is None:
        return alignment
    own = speech.graph.teaches[alignment.states]
    own = own.reshape(*own.shape, *[1] * (alignment.occupancy.ndim - 2))
    return dataclasses.replace(alignment, occupancy=jnp.where(own, alignment.occupancy, 0))


def over_tiles(
    speech: Speech,
    alignment: Alignment,
    weights: Float[Array, "tiles 64"],
    visit: Callable[[Array, Array, Array, Array, Any], Any],
    carry: T,
) -> Any:
    """Fold `visit` over the tiles that count: their number, states, posteriors and features."""

    def step(tile: Array, carry: T) -> T:
        features, occupancy = tile_features(speech, tile), alignment.occupancy[tile]
        own = weights[tile].repeat(len(features) // TILE)
        occupancy = occupancy.reshape(len(occupancy), -1) * own[None]
        states = speech.graph.emissions[alignment.states[tile]]
        return visit(tile, states, occupancy, jnp.where(own[:, None] != 0, features, 0), carry)

    return each_chosen((weights != 0).any(1), step, carry)


def _slopes(
    mixtures: Mixtures,
    speech: Speech,
    alignment: Alignment,
    weights: Float[Array, "tiles 64"],
    *,
    total: bool = False,
    model: bool = False,
    features: bool = False,
) -> tuple[Any, Any, Any]:
    """Those asked for of: the weighted score, its gradient in `natural`, and in the features."""
    parameters, dtype, shape = natural(mixtures), weights.dtype, speech.features.shape

    def visit(tile: Array, states: Array, occupancy: Array, x: Array, carry: Any) -> Any:
        (sums, pulls), terms = carry, powers(mixtures, x)
        sums = sums._replace(terms=jnp.zeros_like(terms, dtype) if features else None)
        sums = add_slopes(sums, mixtures, parameters, states, occupancy, terms)
        if features:
            linear, square = split_terms(mixtures, jnp.moveaxis(sums.terms, -1, 0))
            pulls = pulls.at[tile].set(linear + 2 * x * square)
        return sums._replace(terms=None), pulls

    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, dtype), parameters) if model else None
    pulls = jnp.zeros(shape, dtype).reshape(len(weights), -1, shape[-1]) if features else None
    start = Slopes(jnp.zeros((), dtype) if total else None, zeros), pulls
    found, pulls = over_tiles(speech, alignment, weights, visit, start)
    return found.total, found.model, None if pulls is None else pulls.reshape(shape)


@jax.custom_jvp
def _sloped(value: Array, model: Natural, features: Array, given: tuple) -> Float[Array, ""]:
    """`value`, with the derivative of the posterior-weighted scores. It needs no lattice."""
    return value


@functools.partial(_sloped.defjvp, symbolic_zeros=True)
def _sloped_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (value, _, _, given), changes = primals, tangents[1:3]
    moves = [not all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(c)) for c in changes]
    slopes = in_turn(functools.partial(_slopes, model=moves[0], features=moves[1]))(*given)[1:]
    pairs = (
        pair
        for slope, change, moved in zip(slopes, changes, moves, strict=True)
        if moved
        for pair in zip(jax.tree.leaves(slope), jax.tree.leaves(change), strict=True)
    )
    parts = (jnp.sum(a * b) for a, b in pairs if not isinstance(b, SymbolicZero))
    return _sloped(*primals), sum(parts, jnp.zeros_like(value))


def _at(speech: Speech, alpha: Float[ArrayLike, ""] | None) -> Speech:
    if alpha is None:
        return speech
    check_shape("alpha", alpha)
    return speech.warped(alpha)


def _differentiable(
    value: Array, mixtures: Mixtures, speech: Speech, alignment: Alignment, weights: Array
) -> Float[Array, ""]:
    given = mixtures, speech, alignment, weights
    value = _sloped(jax.lax.stop_gradient(value), natural(mixtures), speech.features, given)
    return value + untraceable(jnp.zeros_like(value), weights)


@jitted(speech=fits_mixtures)
def accumulate_speech(
    mixtures: Mixtures, speech: Speech, alignment: Alignment, weights: Weights = None
) -> Statistics:
    """The statistics of aligned speech: the second half of `e_step`.

    They have no derivative here, and `grad` gives NaN; the dense `accumulate` has one.

    Args:
        mixtures: The model. It need not be the one that made the alignment.
        speech: One speaker's. Its features too may have changed since.
        alignment: From `align_speech` or `e_step`.
        weights: What each of the speech's frames counts for, or each of its utterances.
    """
    given = mixtures, speech, teaching(speech, alignment), frame_weights(speech, alignment, weights)
    return in_turn(lambda *x: from_gradient(x[0], _slopes(*x, model=True)[1]))(*given)


@jitted(speech=fits_mixtures)
def aligned_log_likelihood(
    mixtures: Mixtures, speech: Speech, alignment: Alignment, weights: Weights = None
) -> Float[Array, ""]:
    """The states' scores, weighted by an alignment that is held fixed. Arguments are as for
    `accumulate_speech`.

    It is differentiable in the mixtures and the features. Under the model that made the alignment,
    that gradient is the log-likelihood's own.
    """
    given = mixtures, speech, alignment, frame_weights(speech, alignment, weights)
    return _differentiable(in_turn(functools.partial(_slopes, total=True))(*given)[0], *given)


@jitted("best", "exact", speech=fits_mixtures, alpha=warp_factor)
def e_step(
    mixtures: Mixtures,
    speech: Speech,
    *,
    alpha: Float[ArrayLike, ""] | None = None,
    best: bool = False,
    near: Alignment | None = None,
    exact: bool = False,
) -> Expectation:
    """Baum-Welch's E-step for one speaker, in time and memory that follow their speech.

    The log-likelihood is differentiable, once, in the mixtures, the features and `alpha`. For the
    rest `grad` gives NaN, so put `jax.lax.stop_gradient` around statistics that are used under it.

    Args:
        mixtures: The model.
        speech: One speaker's, from `batch_speakers`.
        alpha: The warp, in place of the front end's own. It needs `keep_audio`.
        best: Use the best path alone, as Viterbi training does.
        near: An earlier alignment of the same speech, which saves the coarse pass.
        exact: Prune nothing. Time then grows with the frames times the transcript's states.

    Example:
        ```python
        speech = batch_speakers(model, corpus)
        found = jax.vmap(e_step, (None, 0))(model.mixtures, speech)
        ```
    """
    speech = _at(speech, alpha)
    alignment = align_speech(mixtures, speech, best=best, near=near, exact=exact)
    totals, weights = alignment.log_likelihoods, frame_weights(speech, alignment, None)
    return Expectation(
        accumulate_speech(mixtures, speech, alignment),
        _differentiable(totals.sum(), mixtures, speech, alignment, weights),
        speech.lengths.sum(where=totals != -jnp.inf),
        (alignment.widened > 0).sum(),
        alignment,
    )


@jitted("exact", speech=fits_mixtures, graph=own_graph, alpha=warp_factor, scale=positive)
def mmi(
    mixtures: Mixtures,
    speech: Speech,
    graph: Graph,
    *,
    alpha: Float[ArrayLike, ""] | None = None,
    scale: Float[ArrayLike, ""] = 0.1,
    exact: bool = False,
) -> Float[Array, ""]:
    """The maximum mutual information objective (Bahl, Brown, de Souza and Mercer, 1986).

        log sum over the transcripts' paths p(path)^k  -  log sum over `graph`'s paths p(path)^k

    Raising it favours what was said over what else might have been. It is summed over the speech,
    and differentiable as `e_step`'s log-likelihood is. The transcripts have no language model, so
    the value can be above 0.

    Args:
        mixtures: The model.
        speech: One speaker's, from `batch_speakers`.
        graph: All that might have been said: that of a `Grammar`.
        alpha: The warp, as for `e_step`.
        scale: k. Frames are not independent, and at 1 hardly any rival path would count.
        exact: Prune nothing in the transcripts. The search of `graph` never prunes.
    """

    def total(speech: Speech) -> tuple[Float[Array, ""], Float[Array, " utterances"]]:
        alignment = align_speech(mixtures, speech, scale=scale, exact=exact)
        weights, each = frame_weights(speech, alignment, None), alignment.log_likelihoods
        weights *= like(weights, scale)[0]
        return _differentiable(each.sum(), mixtures, speech, alignment, weights), each

    speech = _at(speech, alpha)
    said, each = total(speech)
    # An utterance with no path makes the value -inf, and must add nothing to the gradient.
    speech = dataclasses.replace(speech, lengths=jnp.where(each == -jnp.inf, 0, speech.lengths))
    return said - total(speech.with_graph(graph))[0] + untraceable(jnp.zeros_like(said), graph)
