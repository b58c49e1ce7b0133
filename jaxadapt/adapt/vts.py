"""Vector Taylor series (VTS): what noise and a channel do to Gaussians, and estimating the two.

Moreno, Raj and Stern, "A vector Taylor series approach for environment-independent speech
recognition" (1996). In each band, speech of log power x becomes

    y = log(exp(g (x + h)) + exp(g n)) / g

under a channel h and noise n. Its slope in x is the share of the speech that is still heard.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._arrays import einsum, like
from .._jit import jitted
from .._solve import masked_solve
from ..features.envelope import Envelope
from ..hmm.mixtures import Mixtures, replace
from ..hmm.statistics import Statistics, gaussian_term

# g. Powers add at 1, but a Gaussian is broad, so the mean of its frames bends more gently.
_EXPONENT = 0.3
_DAMPING = 0.001  # of each step, as a share of the frames


class Environment(NamedTuple):
    channel: Float[Array, " bands"]
    noise: Float[Array, " bands"]
    log_variances: Float[Array, " dim"]  # of the features of the noise alone


@jitted()
def compensate(mixtures: Mixtures, envelope: Envelope, environment: Environment) -> Mixtures:
    """The mixtures as they would be heard. Deltas and variances go by the mean slope."""
    to_bands, to_features = like(mixtures.means, envelope.to_bands, envelope.to_features)
    clean = einsum("ckd,db->ckb", mixtures.means, to_bands)
    speech = clean + environment.channel[None, None]
    excess = _EXPONENT * (environment.noise[None, None] - speech)
    noisy = speech + jax.nn.softplus(excess) / _EXPONENT
    slope = jax.nn.sigmoid(-excess).mean(2, keepdims=True)
    # The Gaussians of a later stream have no statics of their own, so they take their codebook's.
    first_stream = jnp.arange(mixtures.dim)[None, None] < mixtures.streams[0]
    slope = jnp.where(first_stream, slope, slope.mean(1, keepdims=True))
    means = einsum("ckb,bd->ckd", noisy, to_features)
    means += slope * (mixtures.means - einsum("ckb,bd->ckd", clean, to_features))
    noise_variances = jnp.exp(environment.log_variances)[None, None]
    variances = slope * mixtures.variances + (1 - slope) * noise_variances
    return replace(mixtures, means=means, variances=variances)


@jitted()
def improve_environment(
    gmm: Mixtures, envelope: Envelope, environment: Environment, statistics: Statistics
) -> Environment:
    """One step of Fisher scoring, from the statistics of noisy speech under the compensated GMM."""
    start, unravel = ravel_pytree(environment)

    def gaussians(values: Array) -> tuple[Array, Array]:
        heard = compensate(gmm, envelope, unravel(values))
        return heard.means, heard.variances

    def objective(means: Array, variances: Array) -> Array:
        return gaussian_term(replace(gmm, means=means, variances=variances), statistics)

    means, variances = gaussians(start)
    jacobians = jnp.stack(jax.jacfwd(gaussians)(start))
    slopes = jnp.stack(jax.grad(objective, (0, 1))(means, variances))
    information = jnp.stack([1 / variances, 0.5 / variances**2]) * statistics.occupancy[None]
    gradient = einsum("ackd,ackdp->p", slopes, jacobians)
    fisher = einsum("ackdp,ackdq->pq", information[..., None] * jacobians, jacobians)
    damping = _DAMPING * statistics.frames * jnp.eye(len(start), dtype=start.dtype)
    return unravel(start + masked_solve(fisher + damping, gradient))
