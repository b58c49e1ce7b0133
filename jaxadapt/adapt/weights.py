"""Mixture weights, which hold most of a tied model's parameters and need the least speech."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import divide, einsum, like
from .._checks import amount, check_shape, positive
from .._jit import jitted
from ..hmm.mixtures import Mixtures, by_stream, replace, robust_variances
from ..hmm.statistics import Statistics, check_statistics
from .map import map_weights

# In frames. These and the kernel's defaults were learned much as in examples/tune_weights.py.
CODEBOOK_TAU = 0.1
STATE_TAU = 6.0


def _distances(mixtures: Mixtures) -> Float[Array, "codebooks streams components components"]:
    typical = jnp.exp(jnp.log(robust_variances(mixtures)).mean(1, keepdims=True))
    widths = mixtures.per_dimension(jnp.asarray(mixtures.streams, typical.dtype))[None, None]
    centred = mixtures.means - mixtures.means.mean(1, keepdims=True)
    places = by_stream(mixtures, centred * jax.lax.rsqrt(typical * widths))
    sizes = jnp.sum(places**2, -1).mT
    distances = sizes[..., None] + sizes[..., None, :]
    return jnp.maximum(distances - 2 * einsum("cksd,cjsd->cskj", places, places), 0)


@jitted(tau=amount, codebook_tau=amount, share=amount, reach=positive)
def weight_estimate(
    mixtures: Mixtures,
    statistics: Statistics,
    tau: Float[ArrayLike, ""] = STATE_TAU,
    *,
    codebook_tau: Float[ArrayLike, ""] = CODEBOOK_TAU,
    share: Float[ArrayLike, ""] = 0.5,
    reach: Float[ArrayLike, ""] = 0.3,
) -> Mixtures:
    """Favour the Gaussians that a speaker uses, in all of a codebook's states and then in each.

    Let n be a Gaussian's count, and e what the old weights would lead one to expect. Most counts
    are below one frame, so each Gaussian also counts its neighbours in the codebook:

        <n>_k = n_k + share sum_{j != k} exp(-d_kj / reach) n_j
        w_sk' = w_sk (<n>_k + codebook_tau) / (<e>_k + codebook_tau), scaled to sum to 1

    Each state's own counts then move those weights, as in `map_estimate`.

    Args:
        mixtures: The model to adapt.
        statistics: The speaker's statistics.
        tau: The prior weight on each state's weights, in frames. Infinity leaves that step out.
        codebook_tau: The prior weight of the first step, in frames.
        share: What the frames of a neighbour count for, at most.
        reach: The scale of d, the mean squared distance between two means in units of their
            codebook's typical variance.
    """
    check_statistics(mixtures, statistics)
    old = mixtures.weights
    counts = statistics.state_occupancy
    check_shape("statistics.state_occupancy", counts, *old.shape)
    tau, codebook_tau, share, reach = like(old, tau, codebook_tau, share, reach)
    itself = jnp.eye(old.shape[2], dtype=bool)[None, None]
    kernel = jnp.where(itself, 1, share * jnp.exp(-_distances(mixtures) / reach))
    expected = counts.sum(-1, keepdims=True) * old
    expected = jax.ops.segment_sum(expected, mixtures.codebooks, len(mixtures.means))
    seen, expected = (
        einsum("cskj,csj->csk", kernel, x) for x in (statistics.occupancy.mT, expected)
    )
    new = old * (1 + divide(seen - expected, expected + codebook_tau))[mixtures.codebooks]
    new *= divide(old.sum(-1, keepdims=True), new.sum(-1, keepdims=True))
    return replace(mixtures, weights=map_weights(new, counts, tau))
