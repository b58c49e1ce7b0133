"""Learning from other speakers how to adapt.

Eigenvoices (Kuhn, Junqua, Nguyen and Niedzielski, 2000) are a low-rank prior over the means. The
weights of the priors are tuned by gradient, through the solves that use them.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import divide, einsum, like, varying
from .._checks import amount, amounts, check_shape
from .._jit import jitted
from .._solve import masked_solve
from ..hmm.mixtures import Mixtures, check_mixtures, replace, robust_variances
from ..hmm.statistics import Statistics, check_statistics, expected_log_likelihood
from .map import map_estimate
from .mllr import mllr
from .transform import apply_transform
from .tree import ClassTree

if TYPE_CHECKING:  # it is slow to import, and the commands do without
    from optax import GradientTransformation

T = TypeVar("T")

PRIOR = 10.0  # of the eigenvoices


class Eigenvoices(eqx.Module):
    """The main ways in which speakers' means differ.

    Attributes:
        directions: Each is one standard deviation of the speakers long. The largest comes first.
    """

    directions: Float[Array, "rank codebooks components dim"]


class Priors(eqx.Module):
    """How firmly each step of `chain_estimate` holds on to the step before.

    Attributes:
        voices: `eigenvoice_estimate`'s `prior`: one number, or one for each eigenvoice.
        transform: `mllr`'s `prior`.
        means: `map_estimate`'s `tau`.
    """

    voices: Float[ArrayLike, "*rank"] = PRIOR
    transform: Float[ArrayLike, ""] = 100.0
    means: Float[ArrayLike, ""] = 10.0


SPEAKER_PRIORS = Priors(transform=200.0)  # they adapt the speakers whose spread is studied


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


@jitted()
def chain_estimate(
    mixtures: Mixtures,
    statistics: Statistics,
    priors: Priors,
    voices: Eigenvoices | None = None,
    tree: ClassTree | None = None,
) -> Mixtures:
    """Apply any eigenvoices, then MLLR, then MAP. The result is differentiable in the priors."""
    if voices is not None:
        mixtures, _ = eigenvoice_estimate(mixtures, statistics, voices, priors.voices)
    transform = mllr(mixtures, statistics, tree=tree, prior=priors.transform)
    return map_estimate(apply_transform(mixtures, transform), statistics, priors.means)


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
    means = jax.lax.map(
        lambda own: chain_estimate(mixtures, own, SPEAKER_PRIORS, tree=tree).means, statistics
    )
    return principal_voices(mixtures, means, statistics.occupancy.sum(0), rank)


def tune_priors(
    mixtures: Mixtures,
    seen: Statistics,
    held: T,
    voices: Eigenvoices | None = None,
    tree: ClassTree | None = None,
    *,
    score: Callable[[Mixtures, T], Float[Array, ""]] = expected_log_likelihood,
    start: Priors | None = None,
    steps: int = 30,
    optimizer: "GradientTransformation | None" = None,
) -> tuple[Priors, Float[Array, " steps"]]:
    """The priors with which a little of each speaker's speech best predicts the rest.

    Args:
        mixtures: The model to adapt.
        seen: The statistics to adapt on, with a first axis of speakers.
        held: The same speakers' other speech, in the form that `score` takes.
        voices: Eigenvoices of other speakers. The speakers' own would seem to need no prior.
        tree: MLLR's regression classes.
        score: A function of one speaker's adapted mixtures and their part of `held`, which is by
            default statistics. For `Speech`, try `lambda mixtures, own: mmi(mixtures, own, graph)`.
        start: Where to begin; by default `Priors()`, with a prior for each eigenvoice.
        steps: How many steps to take.
        optimizer: An optax optimiser. It moves the priors' logarithms, and by default is Adam.

    Returns:
        The best priors that were met, and each step's score summed over the speakers.
    """
    import optax

    check_shape("seen.first", seen.first, "speakers", *mixtures.means.shape)
    start = start or Priors(jnp.full(len(voices.directions) if voices else (), PRIOR))
    logs = Priors(*map(jnp.log, like(seen.first, *jax.tree.leaves(start))))
    optimizer = optimizer or optax.adam(0.2)

    def total(logs: Priors) -> Float[Array, ""]:
        def one(seen: Statistics, held: T) -> Float[Array, ""]:
            priors = jax.tree.map(jnp.exp, logs)
            return score(chain_estimate(mixtures, seen, priors, voices, tree), held)

        return jax.vmap(one)(seen, held).sum()

    def step(carry: tuple[Priors, Any], _: None) -> tuple[Any, tuple[Priors, Array]]:
        logs, state = carry
        value, gradient = jax.value_and_grad(total)(logs)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer count with floats
            move, state = optimizer.update(jax.tree.map(jnp.negative, gradient), state, logs)
        return (optax.apply_updates(logs, move), state), (logs, value)

    first = varying((logs, optimizer.init(logs)), (mixtures, seen, held, voices, tree, logs))
    tried, scores = jax.lax.scan(step, first, length=steps)[1]
    return _best(tried, scores), scores


@jitted()
def _best(logs: Priors, scores: Float[Array, " steps"]) -> Priors:
    best = jnp.nan_to_num(scores, nan=-jnp.inf).argmax()
    return jax.tree.map(lambda x: jnp.exp(x[best]), logs)
