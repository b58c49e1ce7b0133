"""Vector field smoothing (Ohkura, Sugiyama and Sagayama, 1992)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import divide, einsum, like
from .._checks import amount
from .._jit import jitted
from ..hmm.mixtures import Mixtures, replace
from ..hmm.statistics import Statistics, check_statistics


@jitted("nearest", reach=amount, min_frames=amount)
def vfs_estimate(
    mixtures: Mixtures,
    statistics: Statistics,
    *,
    nearest: int = 10,
    reach: Float[ArrayLike, ""] = 1.0,
    min_frames: Float[ArrayLike, ""] = 1.0,
) -> Mixtures:
    """Move each mean by an average of the shifts seen at its nearest observed neighbours.

        mu_k' = mu_k + sum_j w_kj (f_j / n_j - mu_j) / sum_j w_kj       w_kj = exp(-d_kj / reach)

    An observed Gaussian is its own nearest neighbour, so this smooths those and fills in the rest.

    Args:
        mixtures: The model to adapt.
        statistics: The speaker's statistics.
        nearest: How many observed Gaussians each average is over.
        reach: The scale of d, the mean squared distance between means in units of the variance.
        min_frames: The frames that make a Gaussian observed.
    """
    check_statistics(mixtures, statistics)
    count = mixtures.per_dimension(statistics.occupancy)
    reach, min_frames = like(count, reach, min_frames)
    seen = divide(statistics.first - count * mixtures.means, count).reshape(-1, mixtures.dim)
    deviation = jnp.sqrt(mixtures.variances.mean((0, 1), keepdims=True))
    places = (mixtures.means / deviation).reshape(seen.shape)

    def smooth(places: Array, shifts: Array, observed: Array) -> Float[Array, "gaussians width"]:
        sizes = jnp.sum(places**2, 1)

        def one(place: Array) -> Float[Array, " width"]:
            # The place's own size is left out, since it is the same for every neighbour.
            distances = (sizes - 2 * einsum("gd,d->g", places, place)) / len(place)
            closeness, found = jax.lax.top_k(
                jnp.where(observed, -distances, -1e9), min(nearest, len(places))
            )
            lag = closeness - closeness[0]
            weights = jnp.where(observed[found], jax.nn.softmax(lag / reach.clip(1e-15)), 0)
            return einsum("n,nd->d", weights, shifts[found])

        return jax.lax.map(one, places, batch_size=256)

    moves = [
        smooth(
            places[:, part], seen[:, part], statistics.occupancy[..., stream].ravel() >= min_frames
        )
        for stream, part in enumerate(mixtures.parts)
    ]
    return replace(mixtures, means=mixtures.means + jnp.concatenate(moves, 1).reshape(count.shape))
