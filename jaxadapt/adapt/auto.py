"""Adaptation that sizes itself: a chain of small steps, each with a prior chosen from the data.

A step whose prior is infinite does nothing, so choosing the priors also chooses the structures and
the classes, and may change nothing at all.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import divide, einsum, like
from .._checks import (
    amount,
    check_shape,
    jitted,
    positive,
)
from ..hmm.mixtures import Mixtures, check_mixtures, replace
from ..hmm.statistics import (
    Statistics,
    expected_log_likelihood,
    gaussian_term,
    is_varied,
    scatter,
    weight_term,
)
from .evidence import move_means
from .map import map_estimate
from .tree import ClassTree

# The candidates, in frames.
PRIORS = np.array([np.inf, 256, 64, 16, 8, 4, 2, 1])
STEPS = "means", "variances by class", "variances", "weights by codebook", "weights"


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
    return replace(
        mixtures, variances=mixtures.variances * (1 + divide(error - count, count + prior))[classes]
    )


def _own_variances(mixtures: Mixtures, statistics: Statistics, prior: Array) -> Mixtures:
    return replace(
        mixtures,
        variances=map_estimate(mixtures, statistics, jnp.inf, variance_tau=prior).variances,
    )


def _codebook_weights(mixtures: Mixtures, statistics: Statistics, prior: Array) -> Mixtures:
    """Favour, in all the states of a codebook, the Gaussians used more than was expected."""
    visits = statistics.state_occupancy.sum(-1, keepdims=True)
    expected = jax.ops.segment_sum(
        visits * mixtures.weights, mixtures.codebooks, len(mixtures.means)
    )
    ratio = 1 + divide(statistics.occupancy.mT - expected, expected + prior)
    weights = mixtures.weights * ratio[mixtures.codebooks]
    scale = mixtures.weights.sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)
    return replace(mixtures, weights=weights * scale)


def _state_weights(mixtures: Mixtures, statistics: Statistics, prior: Array) -> Mixtures:
    return replace(
        mixtures, weights=map_estimate(mixtures, statistics, jnp.inf, weight_tau=prior).weights
    )


def _own_means(mixtures: Mixtures, statistics: Statistics, prior: Array) -> Mixtures:
    return replace(mixtures, means=map_estimate(mixtures, statistics, prior).means)


def held_out_sums(folds: Statistics) -> Statistics:
    """For each fold the sum of the others, and last the sum of all."""
    count = len(folds.first)
    return jax.tree.map(
        lambda x: einsum("ab,b...->a...", 1 - jnp.eye(count + 1, count, dtype=x.dtype), x), folds
    )


@jax.jit
def held_out_means(
    mixtures: Mixtures, folds: Statistics, tree: ClassTree, trust: Float[Array, ""] | float = 1.0
) -> tuple[Float[Array, "folds+1 codebooks components dim"], Float[Array, "folds+1 classes 3"]]:
    """`move_means` on each of `held_out_sums`."""
    return jax.lax.map(lambda own: move_means(mixtures, own, tree, trust), held_out_sums(folds))


@jax.jit
def cross_validated_steps(
    mixtures: Mixtures,
    means: Float[Array, "folds+1 codebooks components dim"],
    folds: Statistics,
    tree: ClassTree,
    mean_prior: Float[Array, ""] | float | None = None,
    trust: Float[Array, ""] | float = 1.0,
) -> tuple[Mixtures, Float[Array, "5"]]:
    """From the moved `means` of each of `held_out_sums`, a model for each; and the priors.

    `mean_prior` takes the place of the first choice. Every prior is divided by `trust`.
    """
    sums = held_out_sums(folds)
    varied = is_varied(mixtures, jax.tree.map(lambda x: x[-1], sums))
    models = jax.vmap(lambda own: replace(mixtures, means=own))(means)
    candidates, priors = jnp.asarray(PRIORS, means.dtype), []
    steps: list[tuple[Callable[[Mixtures, Statistics, Array], Mixtures], Callable]] = [
        (_own_means, gaussian_term),
        (functools.partial(_class_variances, tree), gaussian_term),
        (_own_variances, gaussian_term),
        (_codebook_weights, weight_term),
        (_state_weights, weight_term),
    ]
    # A step must win by more than rounding.
    margin = 1e-6 * jnp.abs(jax.vmap(gaussian_term, (None, 0))(mixtures, folds).sum())
    for step, term in steps:

        def held_out(
            fold: Array, step: Callable = step, term: Callable = term, models: Mixtures = models
        ) -> Float[Array, " candidates"]:
            model, seen, held = jax.tree.map(lambda x: x[fold], (models, sums, folds))
            return jax.lax.map(lambda tau: term(step(model, seen, tau), held), candidates)

        scores = jax.lax.map(held_out, jnp.arange(len(folds.first))).sum(0)
        worthwhile = varied & (scores.max() > scores[0] + margin)
        prior = jnp.where(worthwhile, candidates[scores.argmax()], jnp.inf)
        if step is _own_means and mean_prior is not None:
            prior = jnp.where(varied, mean_prior, jnp.inf)
        priors.append(prior / trust)
        models = jax.vmap(step, (0, 0, None))(models, sums, priors[-1])
    return models, jnp.stack(priors)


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
    means, variances and weights follow, each with the prior that does best on held-out folds.

    Args:
        mixtures: The model to adapt.
        folds: The statistics of separate parts of the speech, such as utterances, stacked on a
            first axis. Folds may be empty. With only one in use, the transforms alone are chosen.
        tree: From `class_tree`.
        trust: What each frame counts for. The commands take `Model.coverage`, cubed.
        tau: If given, MAP's prior for the means, before it is divided by `trust`.
    """
    check_mixtures(mixtures)
    check_shape("folds.first", folds.first, "folds", *mixtures.means.shape)
    trust, tau = jax.tree.map(lambda x: like(mixtures.means, x)[0], (trust, tau))
    means, transform_priors = held_out_means(mixtures, folds, tree, trust)
    models, priors = cross_validated_steps(mixtures, means, folds, tree, tau, trust)
    held_out = jax.tree.map(lambda x: x[:-1], models)
    after = jax.vmap(expected_log_likelihood)(held_out, folds)
    before = jax.vmap(expected_log_likelihood, (None, 0))(mixtures, folds)
    choice = Choice(transform_priors[-1], priors, jnp.sum(after - before), held_out)
    return jax.tree.map(lambda x: x[-1], models), choice
