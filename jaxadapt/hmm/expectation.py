"""The E-step: align a speaker's speech, and sum what the alignment says of it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, Int

from .._loops import each_chosen, in_turn, untraceable
from .alignment import Alignment, align_speech
from .blocks import Slopes, add_slopes
from .mixtures import Mixtures, Natural, natural, powers, split_terms
from .speech import TILE, Speech, check_speech, places, tile_features
from .statistics import Statistics, from_gradient

T = TypeVar("T")
Weights = Float[ArrayLike, " frames"] | Float[ArrayLike, " utterances"] | None


class Expectation(eqx.Module):
    """What `e_step` finds.

    Attributes:
        statistics: Summed over the speech.
        log_likelihood: Summed likewise; `-inf` if an utterance has no path through its graph.
        frames: The number of frames behind the statistics.
        widened: How many utterances were searched again, with less pruning.
        alignment: Each utterance's score and posteriors, which a later pass can reuse.
    """

    statistics: Statistics
    log_likelihood: Float[Array, ""]
    frames: Int[Array, ""]
    widened: Int[Array, ""]
    alignment: Alignment


def frame_weights(
    mixtures: Mixtures, speech: Speech, alignment: Alignment, weights: Weights
) -> Float[Array, "tiles 64"]:
    """What each frame counts for: 0 in padding, and where there is no path."""
    check_speech(speech, mixtures.dim)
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


def _differentiable(
    value: Array, mixtures: Mixtures, speech: Speech, alignment: Alignment, weights: Array
) -> Float[Array, ""]:
    given = mixtures, speech, alignment, weights
    value = _sloped(jax.lax.stop_gradient(value), natural(mixtures), speech.features, given)
    return value + untraceable(jnp.zeros_like(value), weights)


@jax.jit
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
    given = mixtures, speech, alignment, frame_weights(mixtures, speech, alignment, weights)
    return in_turn(lambda *x: from_gradient(x[0], _slopes(*x, model=True)[1]))(*given)


@jax.jit
def aligned_log_likelihood(
    mixtures: Mixtures, speech: Speech, alignment: Alignment, weights: Weights = None
) -> Float[Array, ""]:
    """The states' scores, weighted by an alignment that is held fixed. Arguments are as for
    `accumulate_speech`.

    It is differentiable in the mixtures and the features. Under the model that made the alignment,
    that gradient is the log-likelihood's own.
    """
    given = mixtures, speech, alignment, frame_weights(mixtures, speech, alignment, weights)
    return _differentiable(in_turn(functools.partial(_slopes, total=True))(*given)[0], *given)


@functools.partial(jax.jit, static_argnames="exact")
def e_step(
    mixtures: Mixtures,
    speech: Speech,
    *,
    alpha: Float[ArrayLike, ""] | None = None,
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
        near: An earlier alignment of the same speech, which saves the coarse pass.
        exact: Prune nothing. Time then grows with the frames times the transcript's states.

    Example:
        ```python
        speech = batch_speakers(model, corpus)
        found = jax.vmap(e_step, (None, 0))(model.mixtures, speech)
        ```
    """
    if jnp.ndim(alpha if alpha is not None else 0):
        raise ValueError(f"alpha has shape {jnp.shape(alpha)}, not (): use jax.vmap")  # type: ignore[arg-type]
    speech = speech if alpha is None else speech.warped(alpha)
    alignment = align_speech(mixtures, speech, near=near, exact=exact)
    totals, weights = alignment.log_likelihoods, frame_weights(mixtures, speech, alignment, None)
    return Expectation(
        accumulate_speech(mixtures, speech, alignment),
        _differentiable(totals.sum(), mixtures, speech, alignment, weights),
        speech.lengths.sum(where=totals != -jnp.inf),
        (alignment.widened > 0).sum(),
        alignment,
    )
