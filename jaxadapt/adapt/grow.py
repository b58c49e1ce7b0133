"""Growing mixtures by splitting Gaussians.

Mixtures have their final size from the start, with weight 0 on the Gaussians not yet in use. So
growth changes no shape, and each state can stop at the size that its data supports.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import divide, einsum, is_real, like, varying, zero_padding
from .._checks import amount, check_shape, whole
from .._jit import jitted
from ..hmm.mixtures import Mixtures, replace
from ..hmm.statistics import Statistics, accumulate
from .map import ml_estimate

_STEP = 0.2  # how far the halves move apart, in standard deviations
_IN_USE = 1.0  # frames; a Gaussian with fewer gives up its place


def single_gaussians(
    means: Float[ArrayLike, "codebooks dim"],
    variances: Float[ArrayLike, "codebooks dim"],
    components: int,
    codebooks: Int[ArrayLike, " states"],
) -> Mixtures:
    """One Gaussian per codebook, with room for `components`."""
    means, variances = (
        jnp.repeat(jnp.asarray(x)[:, None], components, 1) for x in (means, variances)
    )
    weights = jnp.zeros((jnp.size(codebooks), components), means.dtype).at[:, 0].set(1)
    return Mixtures(means, variances, weights, codebooks)


@jax.jit
def split_gaussians(
    mixtures: Mixtures,
    statistics: Statistics,
    size: Int[ArrayLike, ""],
    min_frames: Float[ArrayLike, ""],
) -> Mixtures:
    """Split each codebook's heaviest Gaussians, at most once each, until `size` are in use.

    A Gaussian is split only if each half would have `min_frames`. Streams grow separately.
    """
    # Occupancies are often whole numbers but for rounding errors, which must decide nothing.
    occupancy = jnp.round(statistics.occupancy)
    components = occupancy.shape[1]
    order = jnp.argsort(-occupancy, 1)
    rank = jnp.argsort(order, 1)
    used = jnp.sum(occupancy >= _IN_USE, 1, keepdims=True)
    heavy = jnp.sum(occupancy >= 2 * jnp.maximum(min_frames, _IN_USE), 1, keepdims=True)
    splits = jnp.clip(jnp.minimum(size, components) - used, 0, heavy)
    # The j-th heaviest Gaussian puts its other half in the j-th free place.
    parent = rank < splits
    child = (rank >= used) & (rank < used + splits)
    source = jnp.take_along_axis(order, jnp.where(child, rank - used, rank), 1)

    means, variances = (
        jnp.take_along_axis(x, mixtures.per_dimension(source), 1)
        for x in (mixtures.means, mixtures.variances)
    )
    direction = mixtures.per_dimension(parent.astype(means.dtype) - child.astype(means.dtype))
    weights = jnp.take_along_axis(mixtures.weights, source[mixtures.codebooks].mT, 2)
    weights = jnp.where((parent | child)[mixtures.codebooks].mT, weights / 2, weights)
    return replace(
        mixtures,
        means=means + _STEP * direction * jnp.sqrt(variances),
        variances=variances,
        weights=divide(weights, weights.sum(2, keepdims=True), 1 / components),
    )


@jitted("gaussians", "iterations", length=whole, min_frames=amount)
def train_gmm(
    features: Float[Array, "frames dim"],
    gaussians: int,
    length: Int[ArrayLike, ""] | None = None,
    *,
    iterations: int = 5,
    min_frames: Float[ArrayLike, ""] = 10.0,
) -> Mixtures:
    """Train a GMM as one state, doubling it up to `gaussians` with `iterations` of EM per size."""
    check_shape("features", features, "frames", "dim")
    features = zero_padding(features, length)
    (min_frames,) = like(features, min_frames)
    occupancy = is_real(len(features), length).astype(features.dtype)[:, None]
    share = divide(occupancy, occupancy.sum())
    mean = einsum("ts,td->sd", share, features)
    variance = einsum("ts,td->sd", share, (features - mean) ** 2) + 1e-6

    def improve(mixtures: Mixtures, step: Array) -> tuple[Mixtures, None]:
        statistics = accumulate(mixtures, features, occupancy)
        mixtures = ml_estimate(mixtures, statistics, variance_floor=variance[0] / 100)
        grow = (step % iterations == 0) & (step < doublings * iterations)
        size = jnp.where(grow, gaussians, 0)
        return split_gaussians(mixtures, statistics, size, min_frames), None

    doublings = (gaussians - 1).bit_length()
    start = varying(single_gaussians(mean, variance, gaussians, jnp.zeros(1, int)), features)
    return jax.lax.scan(improve, start, jnp.arange(doublings * iterations + 1))[0]
