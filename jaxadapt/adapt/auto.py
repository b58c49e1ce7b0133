"""Adaptation that sizes itself: a chain of small steps, each with a prior chosen from the data.

A step whose prior is infinite does nothing, so choosing the priors also chooses the structures and
the classes, and may change nothing at all.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import arange, divide, einsum, like
from .._checks import amount, check_shape, positive
from .._jit import jitted, row
from .._loops import map_in_blocks
from ..hmm.mixtures import Mixtures, check_mixtures, replace
from ..hmm.statistics import Statistics, expected_log_likelihood, gaussian_term, is_varied, scatter
from .evidence import auto_mllr
from .map import map_estimate
from .transform import apply_transform
from .tree import ClassTree
from .weights import CODEBOOK_TAU, STATE_TAU, weight_estimate

# The candidates, in frames.
PRIORS = np.array([np.inf, 256, 64, 16, 8, 4, 2, 1])
STEPS = "means", "variances by class", "variances", "weights by codebook", "weights"
Step = Callable[[Mixtures, Statistics, Array], Mixtures]


class Choice(eqx.Module):
    """What `auto_estimate` picked. Priors count in frames, and infinity means a step not taken.

    Attributes:
        transform_priors: For each class of the tree, the root first, the priors of its bias,
            diagonal and full transform.
        priors: For each Gaussian's own mean, the variances by class and by Gaussian, and the
            weights by codebook and by state.
        gain: The rise in the expected log-likelihood of the folds, each held out in turn.
        held_out: For each fold, the model that the same steps make of the others.
    """

    transform_priors: Float[Array, "classes 3"]
    priors: Float[Array, "5"]
    gain: Float[Array, ""]
    held_out: Mixtures | None = None


def _class_variances(
    tree: ClassTree, mixtures: Mixtures, statistics: Statistics, prior: Array
) -> Mixtures:
    classes = mixtures.per_dimension(tree.leaves), jnp.arange(mixtures.dim)[None, None]
    empty = jnp.zeros((tree.sizes[-1], mixtures.dim), mixtures.means.dtype)
    count = empty.at[classes].add(mixtures.per_dimension(statistics.occupancy))
    error = empty.at[classes].add(scatter(mixtures, statistics) / mixtures.variances)
    scale = 1 + divide(error - count, count + prior)
    return replace(mixtures, variances=mixtures.variances * scale[classes])


def _own_variances(mixtures: Mixtures, statistics: Statistics, prior: Array) -> Mixtures:
    return map_estimate(mixtures, statistics, jnp.inf, variance_tau=prior)


def _own_means(mixtures: Mixtures, statistics: Statistics, prior: Array) -> Mixtures:
    return replace(mixtures, means=map_estimate(mixtures, statistics, prior).means)


def held_out_sums(folds: Statistics) -> Statistics:
    """Return for each fold the sum of the other folds, and last the sum of all."""
    return jax.tree.map(
        lambda x: einsum("ab,b...->a...", 1 - jnp.eye(len(x) + 1, len(x), dtype=x.dtype), x), folds
    )


class Fitted(NamedTuple):
    """The `priors` of the `STEPS`, and what `fold_model` needs for each of `held_out_sums`."""

    priors: Float[Array, "5"]
    means: Float[Array, "folds+1 codebooks components dim"]
    variances: Float[Array, "folds+1 codebooks components dim"]


@jitted()
def fold_model(mixtures: Mixtures, folds: Statistics, fitted: Fitted, fold: Array) -> Mixtures:
    """Return the model that is adapted on the other folds, or for one past the last, on all."""
    seen = row(held_out_sums(folds), fold)
    by_codebook, by_state = fitted.priors[3:]
    moved = weight_estimate(mixtures, seen, by_state, codebook_tau=by_codebook)
    return replace(moved, means=fitted.means[fold], variances=fitted.variances[fold])


@jitted()
def held_out_means(
    mixtures: Mixtures, folds: Statistics, tree: ClassTree, trust: Float[Array, ""]
) -> tuple[Float[Array, "folds+1 codebooks components dim"], Float[Array, "folds+1 classes 3"]]:
    """The means that `auto_mllr` makes of each of the `held_out_sums`, and its priors."""

    def moved(sums: Statistics) -> tuple[Array, Array]:
        transform, priors = auto_mllr(mixtures, sums, tree, trust)
        return apply_transform(mixtures, transform).means, priors

    return map_in_blocks(moved, held_out_sums(folds))


@jitted()
def cross_validated_steps(
    mixtures: Mixtures,
    means: Float[Array, "folds+1 codebooks components dim"],
    folds: Statistics,
    tree: ClassTree,
    mean_prior: Float[Array, ""] | None,
    trust: Float[Array, ""],
) -> Fitted:
    """Pick the priors of the `STEPS`, from the moved `means` of each of `held_out_sums`.

    `mean_prior` takes the place of the first choice. Every prior is divided by `trust`.
    """
    sums = held_out_sums(folds)
    numbers = arange(len(means))
    varied = is_varied(mixtures, row(sums, -1))
    candidates = jnp.asarray(PRIORS, means.dtype)
    # A step must win by more than rounding.
    margin = 1e-6 * jnp.abs(jax.vmap(gaussian_term, (None, 0))(mixtures, folds).sum())

    def stepped(step: Step, gaussians: tuple, fold: Array, prior: Array) -> Mixtures:
        model = replace(mixtures, means=gaussians[0][fold], variances=gaussians[1][fold])
        return step(model, row(sums, fold), prior)

    def best_prior(adapted: Callable[[Array, Array], Mixtures]) -> Float[Array, ""]:
        def held_out(fold: Array) -> Float[Array, " candidates"]:
            return jax.vmap(lambda x: gaussian_term(adapted(fold, x), row(folds, fold)))(candidates)

        scores = jax.lax.map(held_out, numbers[:-1]).sum(0)
        return jnp.where(scores.max() > scores[0] + margin, candidates[scores.argmax()], jnp.inf)

    priors = []
    gaussians = (means, jnp.broadcast_to(mixtures.variances, means.shape))
    for step in _own_means, functools.partial(_class_variances, tree), _own_variances:
        adapted = functools.partial(stepped, step, gaussians)
        prior = mean_prior if step is _own_means and mean_prior is not None else best_prior(adapted)
        priors.append(jnp.where(varied, prior, jnp.inf) / trust)
        new = jax.vmap(adapted, (0, None))(numbers, priors[-1])
        gaussians = new.means, new.variances
    # Likelihood would choose far stiffer priors for the weights than suit recognition.
    priors += [jnp.where(varied, tau / trust, jnp.inf) for tau in (CODEBOOK_TAU, STATE_TAU)]
    return Fitted(jnp.stack(like(means, *priors)), *gaussians)


@jitted(trust=positive, tau=amount)
def auto_estimate(
    mixtures: Mixtures,
    folds: Statistics,
    tree: ClassTree,
    *,
    trust: Float[ArrayLike, ""] = 1.0,
    tau: Float[ArrayLike, ""] | None = None,
) -> tuple[Mixtures, Choice]:
    """Adapt with no settings to tune.

    Transforms of the means are chosen by marginal likelihood, class by class. MAP steps for the
    means and variances follow, each with the prior that does best on held-out folds, and last
    `weight_estimate`.

    Args:
        mixtures: The model to adapt.
        folds: The statistics of separate parts of the speech, such as utterances, stacked on a
            first axis. Folds may be empty. With only one in use, the MAP steps are left out.
        tree: The regression classes, from `class_tree`.
        trust: What each frame counts for. The commands take `Model.coverage`, cubed.
        tau: If given, MAP's prior for the means, before it is divided by `trust`.
    """
    check_mixtures(mixtures)
    check_shape("folds.first", folds.first, "folds", *mixtures.means.shape)
    trust, tau = jax.tree.map(lambda x: like(mixtures.means, x)[0], (trust, tau))
    means, transform_priors = held_out_means(mixtures, folds, tree, trust)
    fitted = cross_validated_steps(mixtures, means, folds, tree, tau, trust)
    numbers = arange(len(means))
    models = jax.lax.map(functools.partial(fold_model, mixtures, folds, fitted), numbers)
    held_out = jax.tree.map(lambda x: x[:-1], models)
    after = jax.vmap(expected_log_likelihood)(held_out, folds)
    before = jax.vmap(expected_log_likelihood, (None, 0))(mixtures, folds)
    choice = Choice(transform_priors[-1], fitted.priors, jnp.sum(after - before), held_out)
    return row(models, -1), choice
