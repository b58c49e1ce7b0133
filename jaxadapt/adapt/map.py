"""Re-estimation of each Gaussian from its own statistics."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import divide, like
from .._checks import amounts
from .._jit import jitted
from ..hmm.mixtures import Mixtures, replace
from ..hmm.statistics import Statistics, check_statistics, scatter


def map_weights(weights: Array, counts: Array, tau: Array) -> Float[Array, "*states components"]:
    total = counts.sum(-1, keepdims=True)
    return jnp.maximum(weights + divide(counts - total * weights, total + tau), 0)


def _broadcast_prior(name: str, prior: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast a prior whose axes are the first axes of `shape`."""
    allowed = [shape[:axes] for axes in range(len(shape) + 1)]
    if prior.shape not in allowed:
        raise ValueError(f"{name} has shape {prior.shape}, not {' or '.join(map(str, allowed))}")
    return jax.lax.broadcast_in_dim(prior, shape, range(prior.ndim))


@jitted(tau=amounts, variance_tau=amounts, weight_tau=amounts, variance_floor=amounts)
def map_estimate(
    mixtures: Mixtures,
    statistics: Statistics,
    tau: Float[ArrayLike, "*gaussians"] = 10.0,
    *,
    variance_tau: Float[ArrayLike, "*gaussians"] = jnp.inf,
    weight_tau: Float[ArrayLike, "*states"] = jnp.inf,
    variance_floor: Float[ArrayLike, "..."] | None = None,
) -> Mixtures:
    """Maximum a posteriori estimation, with `mixtures` as the prior (Gauvain and Lee, 1994).

        mean'     = (tau mu + f) / (tau + n)
        variance' = (tau_v s2 + tau (mean' - mu)^2 + sum_t gamma_t (o_t - mean')^2) / (tau_v + n)
        weight'   = (tau_w w + n) / (tau_w + sum_k n_k)

    Each tau counts in frames: 0 is maximum likelihood, and infinity changes nothing. A Gaussian or
    state with no frames keeps its old parameters. The result is differentiable in every tau.

    Args:
        mixtures: The model to adapt.
        statistics: The speaker's statistics.
        tau: The prior weight on the old means. It is one number, or has the shape `(codebooks,)`,
            `(codebooks, components)` or, like the occupancy, `(codebooks, components, streams)`.
        variance_tau: The prior weight on the old variances, tau_v, in any shape that `tau` may
            have. By default the variances stay.
        weight_tau: The prior weight on each state's old mixture weights, tau_w. It is one number,
            or has the shape `(states,)` or `(states, streams)`. By default the weights stay.
        variance_floor: No variance is lowered below this. By default it is a hundredth of the
            dimension's mean variance.

    Example:
        ```python
        adapted = map_estimate(mixtures, statistics, tau=10.0)
        by_codebook = jnp.linspace(5.0, 20.0, len(mixtures.means))
        adapted = map_estimate(mixtures, statistics, tau=by_codebook)
        ```
    """
    check_statistics(mixtures, statistics)
    old = mixtures.variances
    gaussians = statistics.occupancy.shape
    tau, variance_tau, weight_tau = like(old, tau, variance_tau, weight_tau)
    tau = mixtures.per_dimension(_broadcast_prior("tau", tau, gaussians))
    variance_tau = mixtures.per_dimension(_broadcast_prior("variance_tau", variance_tau, gaussians))
    weight_tau = _broadcast_prior("weight_tau", weight_tau, mixtures.weights.shape[:2])

    count = mixtures.per_dimension(statistics.occupancy)
    shift = divide(statistics.first - count * mixtures.means, count + tau)
    moved = replace(mixtures, means=mixtures.means + shift)

    # tau * shift is what is left of the residual; written so, it holds for an infinite tau too.
    pull = shift * (statistics.first - count * moved.means)
    variances = old + divide(scatter(moved, statistics) + pull - count * old, count + variance_tau)
    floor = old.mean((0, 1)) / 100 if variance_floor is None else like(old, variance_floor)[0]
    variances = jnp.maximum(variances, jnp.minimum(old, jnp.broadcast_to(floor, old.shape)))
    weights = map_weights(mixtures.weights, statistics.state_occupancy, weight_tau[..., None])
    return replace(moved, variances=variances, weights=weights)


@jitted(variance_floor=amounts)
def ml_estimate(
    mixtures: Mixtures,
    statistics: Statistics,
    *,
    variance_floor: Float[ArrayLike, "..."] | None = None,
) -> Mixtures:
    """Maximum-likelihood means, variances and weights: the M step of Baum-Welch."""
    return map_estimate(
        mixtures, statistics, 0.0, variance_tau=0.0, weight_tau=0.0, variance_floor=variance_floor
    )
