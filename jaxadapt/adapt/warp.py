"""One warp for a stretch of speech: finding it, and carrying it into a model."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arrays import as_float, divide, like, varying
from .._checks import check_shape, warp_factor
from .._jit import jitted
from ..features.allpass import Alpha, allpass_compose
from ..features.frontend import Frontend
from ..features.rewarp import warp_matrix
from ..hmm.mixtures import Mixtures
from .transform import apply_matrix

if TYPE_CHECKING:  # it is slow to import, and most commands do without
    from optax import GradientTransformation

Score = Callable[[Float[Array, ""]], Float[Array, ""]]

_LARGEST = 0.999
_SPAN = 0.005  # of differences in alpha; wide enough to pass over the small bends of MFCCs


class WarpEstimate(eqx.Module):
    """The best of the warps that were tried.

    Attributes:
        alpha: The best warp.
        score: Its score.
        alphas: All that were tried, in order.
        scores: Their scores.
        at_edge: Whether the best is the smallest or largest tried, so a better may lie beyond.
    """

    alpha: Float[Array, ""]
    score: Float[Array, ""]
    alphas: Float[Array, " tried"]
    scores: Float[Array, " tried"]
    at_edge: Bool[Array, ""]


@jitted()
def best_warp(alphas: Float[Array, " tried"], scores: Float[Array, " tried"]) -> WarpEstimate:
    """Pick the warp with the best score. In a tie, as with no speech, the middle one wins."""
    known = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    best = jnp.where(known == known.max(), jnp.abs(alphas - jnp.median(alphas)), jnp.inf).argmin()
    at_edge = (alphas[best] == alphas.min()) | (alphas[best] == alphas.max())
    return WarpEstimate(alphas[best], scores[best], alphas, scores, at_edge)


def warp_grid(
    frontend: Frontend, warps: int = 9, spacing: float = 0.04
) -> Float[np.ndarray, " warps"]:
    """Candidates around the front end's own warp: for `Frontend.mel_cepstral`, 0.30 to 0.62."""
    alphas = frontend.alpha + spacing * (np.arange(warps) - (warps - 1) / 2)
    if not np.all(np.abs(alphas) < 1):
        raise ValueError(f"{warps} warps {spacing} apart around {frontend.alpha} reach 1 or -1")
    return alphas.astype(np.float32)


def search_warp(score: Score, alphas: Float[ArrayLike, " warps"]) -> WarpEstimate:
    """Try each of `alphas`. Work that does not depend on the warp, such as the FFT, is done once.

    Example:
        ```python
        def fit(alpha):
            return log_likelihood(mixtures, graph, extract_features(model.frontend, audio, alpha))

        print(search_warp(fit, warp_grid(model.frontend)).alpha)
        ```
    """
    alphas = jnp.asarray(alphas)
    check_shape("alphas", alphas, "warps")
    return best_warp(alphas, jax.vmap(score)(alphas))


def shrinking_steps(first: Alpha, decay: float) -> "GradientTransformation":
    """Take ever shorter steps. Only the gradient's sign counts, so any amount of speech suits."""
    import optax

    return optax.sign_sgd(optax.exponential_decay(first, 1, decay))


def _climb(
    score: Score, start: Float[Array, ""], steps: int, optimizer: "GradientTransformation"
) -> WarpEstimate:
    """The optimiser moves `atanh(alpha)`, so alpha stays inside 1."""
    import optax

    def loss(place: Array) -> Array:
        return -score(jnp.tanh(place).clip(-_LARGEST, _LARGEST))

    def step(carry: tuple[Array, Any], _: None) -> tuple[Any, tuple[Array, Array]]:
        alpha, state = carry
        place = jnp.arctanh(alpha)
        value, gradient = jax.value_and_grad(score)(alpha)
        downhill = jnp.where(jnp.isfinite(gradient), -gradient * (1 - alpha**2), 0)
        move, state = optax.with_extra_args_support(optimizer).update(
            downhill, state, place, value=-value, grad=downhill, value_fn=loss
        )
        onward = allpass_compose(alpha, jnp.tanh(like(alpha, move)[0])).clip(-_LARGEST, _LARGEST)
        return (jnp.where(jnp.isnan(onward), alpha, onward), state), (alpha, value)

    first = varying((start, optimizer.init(start)), (score, start))
    return best_warp(*jax.lax.scan(step, first, length=steps)[1])


@jax.custom_jvp
def _at_peak(score: Score, found: WarpEstimate) -> WarpEstimate:
    """Return `found`, with derivatives in the arrays that `score` holds."""
    return found


@_at_peak.defjvp
def _at_peak_jvp(primals: tuple, tangents: tuple) -> tuple[WarpEstimate, WarpEstimate]:
    # Differences in alpha see the peak's width, where a second derivative would see its ripples.
    score, found = primals
    around = found.alpha + jnp.array([0, _SPAN, -_SPAN], found.alpha.dtype)
    places = jnp.concatenate([around, found.alphas])
    changes = jax.jvp(lambda function: jax.lax.map(function, places), [score], [tangents[0]])[1]
    above, below = jax.lax.map(jax.grad(score), around[1:])
    # A flat score, as of no speech, leaves alpha where it is. A trough has no peak to follow.
    rate = jnp.where(above > below, jnp.nan, divide(jnp.ones_like(above), below - above))
    moves = (changes[1] - changes[2]).astype(rate.dtype) * rate
    return found, dataclasses.replace(
        tangents[1], alpha=moves, score=changes[0], scores=changes[3:]
    )


def tune_warp(
    score: Score,
    start: Alpha,
    *,
    steps: int = 20,
    optimizer: "GradientTransformation | None" = None,
) -> WarpEstimate:
    """Climb `score` by its gradient, and keep the best warp met, `start` included.

    The best `alpha` is differentiable in whatever `score` closes over, theta. It is taken for the
    peak, where the gradient is 0, so by the implicit function theorem

        d alpha / d theta = -(d2 score / d alpha d theta) / (d2 score / d alpha2)

    The `alphas` that were tried are held fixed.

    Args:
        score: Any differentiable function of alpha, as for `search_warp`.
        start: Where to begin: the front end's `alpha`, or the best of a grid.
        steps: How many steps to take.
        optimizer: An optax optimiser, with or without a line search. The default travels up to 0.2
            and ends within about 0.001.

    Example:
        ```python
        def fit(alpha):
            return log_likelihood(mixtures, graph, extract_features(model.frontend, audio, alpha))

        print(tune_warp(fit, 0.0, steps=5).alpha)
        ```
    """
    check_shape("start", start)
    warp_factor("start", start, None)
    alpha = as_float(start)
    # As a pytree, the function shows `grad` and `vmap` the arrays that it closes over.
    closed = eqx.filter_closure_convert(score, alpha)
    cast = varying(alpha, closed)
    if cast is not alpha:  # The pytree takes only the type that it has seen.
        alpha = cast
        closed = eqx.filter_closure_convert(score, cast)
    arrays, rest = eqx.partition(closed, eqx.is_array)
    score = jax.tree_util.Partial(lambda leaves, x: eqx.combine(leaves, rest)(x), arrays)
    fixed = jax.lax.stop_gradient((score, alpha))
    return _at_peak(score, _climb(*fixed, steps, optimizer or shrinking_steps(0.05, 0.78)))


@jitted(alpha=warp_factor)
def warp_mixtures(mixtures: Mixtures, frontend: Frontend, alpha: Alpha) -> Mixtures:
    """The model of a speaker whose warp is `alpha`, for features that are not warped.

    The means go through the opposite warp, so any recogniser can use the result.

    Example:
        ```python
        warped = model.with_mixtures(warp_mixtures(mixtures, model.frontend, 0.05))
        ```
    """
    opposite = allpass_compose(frontend.alpha, allpass_compose(frontend.alpha, -as_float(alpha)))
    return apply_matrix(mixtures, warp_matrix(frontend, opposite))
