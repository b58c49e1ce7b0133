"""Eigenvoices (Kuhn, Junqua, Nguyen and Niedzielski, 2000): a low-rank prior over the means."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import divide, einsum, like
from .._checks import amount, amounts, check_shape
from .._jit import jitted
from .._solve import masked_solve
from ..hmm.mixtures import Mixtures, check_mixtures, replace, robust_variances
from ..hmm.statistics import Statistics, check_statistics
from .map import map_estimate
from .mllr import mllr
from .transform import apply_transform
from .tree import ClassTree

PRIOR = 10.0
# These priors, in frames, adapt the speakers whose spread is studied.
_TRANSFORM_PRIOR = 200.0
_MEAN_PRIOR = 10.0


class Eigenvoices(eqx.Module):
    """The main ways in which speakers' means differ.

    Attributes:
        directions: Each is one standard deviation of the speakers long. The largest comes first.
    """

    directions: Float[Array, "rank codebooks components dim"]


@jitted()
def speaker_means(
    mixtures: Mixtures, statistics: Statistics, tree: ClassTree | None
) -> Float[Array, "codebooks components dim"]:
    """Adapt the means to one speaker. MLLR fills in the unseen Gaussians before MAP."""
    transform = mllr(mixtures, statistics, tree=tree, prior=_TRANSFORM_PRIOR)
    return map_estimate(apply_transform(mixtures, transform), statistics, _MEAN_PRIOR).means


@jitted("rank")
def principal_voices(
    mixtures: Mixtures,
    means: Float[Array, "speakers codebooks components dim"],
    occupancy: Float[Array, "codebooks components streams"],
    rank: int,
) -> Eigenvoices:
    """Run PCA on speakers' means. Each dimension counts by its `occupancy` over its variance."""
    offsets = means - means.mean(0, keepdims=True)
    count = len(means)
    metric = divide(mixtures.per_dimension(occupancy), occupancy.sum()) / robust_variances(mixtures)
    gram = einsum("sckd,rckd->sr", offsets * metric[None], offsets)
    mixes = jnp.linalg.eigh(gram).eigenvectors[:, ::-1][:, : min(rank, count - 1)]
    # An eigenvector's sign is left to rounding.
    mixes *= jnp.sign(jnp.take_along_axis(mixes, jnp.abs(mixes).argmax(0)[None], 0))
    return Eigenvoices(einsum("sr,s...->r...", mixes, offsets) / max(count - 1, 1) ** 0.5)


@jitted("rank", rank=amount)
def train_eigenvoices(
    mixtures: Mixtures, statistics: Statistics, rank: int = 30, tree: ClassTree | None = None
) -> Eigenvoices:
    """The principal components of many speakers' adapted means.

    Args:
        mixtures: A model of them all, such as `map_estimate` makes of their summed statistics.
        statistics: The speakers' statistics, stacked.
        rank: The most directions. There are fewer than there are speakers.
        tree: Regression classes, for the MLLR that fills in what a speaker never said.
    """
    check_mixtures(mixtures)
    check_shape("statistics.first", statistics.first, "speakers", *mixtures.means.shape)
    means = jax.lax.map(lambda speaker: speaker_means(mixtures, speaker, tree), statistics)
    return principal_voices(mixtures, means, statistics.occupancy.sum(0), rank)


@jitted(prior=amounts)
def eigenvoice_estimate(
    mixtures: Mixtures,
    statistics: Statistics,
    voices: Eigenvoices,
    prior: Float[ArrayLike, "*rank"] = PRIOR,
) -> tuple[Mixtures, Float[Array, " rank"]]:
    """Move the means to a new speaker's most probable place among the eigenvoices V:

        mu' = mu + V y
        (prior + sum_k n_k V_k^T S_k^-1 V_k) y = sum_k V_k^T S_k^-1 (f_k - n_k mu_k)

    Args:
        mixtures: The model to adapt.
        statistics: The speaker's statistics.
        voices: The eigenvoices, from `train_eigenvoices`.
        prior: The precision of y, or of each of its entries. It would be 1 if frames were
            independent. 0 is the paper's maximum likelihood, and infinity changes nothing.

    Returns:
        The new mixtures, and the place y.
    """
    check_statistics(mixtures, statistics)
    directions = voices.directions
    check_shape("voices.directions", directions, "rank", *mixtures.means.shape)
    count = mixtures.per_dimension(statistics.occupancy)
    variances = robust_variances(mixtures)
    prior = jnp.broadcast_to(like(directions, prior)[0], len(directions))
    free = jnp.isfinite(prior)
    gram = einsum("rckd,sckd->rs", directions * (count / variances)[None], directions)
    target = einsum(
        "rckd,ckd->r", directions, (statistics.first - count * mixtures.means) / variances
    )
    place = masked_solve(gram + jnp.diag(jnp.where(free, prior, 1)), target, free)
    return replace(mixtures, means=mixtures.means + einsum("r,r...->...", place, directions)), place
