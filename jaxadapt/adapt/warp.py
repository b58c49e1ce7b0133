"""One warp for a stretch of speech: finding it, and carrying it into a model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arrays import einsum
from ..features.allpass import Alpha, allpass_compose
from ..features.frontend import Frontend
from ..features.rewarp import warp_matrix
from ..hmm.mixtures import Mixtures, replace

if TYPE_CHECKING:  # it is slow to import, and most commands do without
    from optax import GradientTransformation

Score = Callable[[Float[Array, ""]], Float[Array, ""]]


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


@jax.jit
def best_warp(alphas: Float[Array, " tried"], scores: Float[Array, " tried"]) -> WarpEstimate:
    """Of equal scores, as with no speech, the one nearest the middle wins."""
    known = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    best = jnp.where(known == known.max(), jnp.abs(alphas - jnp.median(alphas)), jnp.inf).argmin()
    at_edge = (alphas[best] == alphas.min()) | (alphas[best] == alphas.max())
    return WarpEstimate(alphas[best], scores[best], alphas, scores, at_edge)


def warp_grid(
    frontend: Frontend, warps: int = 9, spacing: float = 0.04
) -> Float[np.ndarray, " warps"]:
    """Candidates around the front end's own warp. For mel-cepstra: 0.30, 0.34, ... 0.62."""
    alphas = frontend.alpha + spacing * (np.arange(warps) - (warps - 1) / 2)
    if not np.all(np.abs(alphas) < 1):
        raise ValueError(f"{warps} warps {spacing} apart around {frontend.alpha} reach 1 or -1")
    return alphas.astype(np.float32)


def search_warp(score: Score, alphas: Float[ArrayLike, " warps"]) -> WarpEstimate:
    """Try each of `alphas`. Work that does not depend on the warp, such as the FFT, is done once.

    Example:
        ```python
        def score(alpha):
            return log_likelihood(mixtures, graph, extract_features(frontend, audio, alpha))

        search_warp(score, warp_grid(frontend)).alpha
        ```
    """
    alphas = jnp.asarray(alphas)
    return best_warp(alphas, jax.vmap(score)(alphas))


class Climb(NamedTuple):
    """An optimiser's place on the way up. It moves `atanh(alpha)`, so alpha stays inside 1."""

    alpha: Float[Array, ""]
    state: Any


def shrinking_steps(first: Alpha, decay: float) -> "GradientTransformation":
    """Ever shorter steps uphill. Only the slope's sign counts, so any amount of speech suits."""
    import optax

    return optax.sign_sgd(optax.exponential_decay(first, 1, decay))


def climb(optimizer: "GradientTransformation", place: Climb, slope: Float[Array, ""]) -> Climb:
    downhill = jnp.where(jnp.isfinite(slope), -slope * (1 - place.alpha**2), 0)
    step, state = optimizer.update(downhill, place.state, jnp.arctanh(place.alpha))
    return Climb(jnp.clip(allpass_compose(place.alpha, jnp.tanh(step)), -0.999, 0.999), state)


def tune_warp(
    score: Score,
    start: Alpha,
    *,
    steps: int = 20,
    optimizer: "GradientTransformation | None" = None,
) -> WarpEstimate:
    """Climb `score` by its gradient, and keep the best warp met, `start` included.

    Args:
        score: Any differentiable function of alpha, as for `search_warp`.
        start: Where to begin: the front end's `alpha`, or the best of a grid.
        steps: How many times `score` and its gradient are computed.
        optimizer: From optax. The default travels up to 0.2 and ends within about 0.001.
    """
    optimizer = optimizer or shrinking_steps(0.05, 0.78)

    def step(place: Climb, _: None) -> tuple[Climb, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(score)(place.alpha)
        return climb(optimizer, place, slope), (place.alpha, value)

    alpha = jnp.asarray(start, jnp.result_type(start, float))
    return best_warp(*jax.lax.scan(step, Climb(alpha, optimizer.init(alpha)), length=steps)[1])


@jax.jit
def warp_mixtures(mixtures: Mixtures, frontend: Frontend, alpha: Alpha) -> Mixtures:
    """The model of a speaker whose warp is `alpha`, for features that are not warped.

    The means go through the opposite warp, so any recogniser can use the result.
    """
    opposite = allpass_compose(frontend.alpha, allpass_compose(frontend.alpha, -alpha))
    matrix = warp_matrix(frontend, opposite).astype(mixtures.means.dtype)
    means = [einsum("ij,ckj->cki", matrix[p, p], mixtures.means[..., p]) for p in mixtures.parts]
    return replace(mixtures, means=jnp.concatenate(means, -1))
