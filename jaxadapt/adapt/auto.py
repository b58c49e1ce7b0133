"""Adaptation that sizes itself: a chain of small steps, each with a prior chosen from the data.

A step whose prior is infinite does nothing, so choosing the priors also chooses the structures and
the classes, and may change nothing at all.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import divide, einsum, like
from .._checks import amount, check_shape, positive
from .._jit import jitted
from .._loops import fold_first
from ..hmm.mixtures import SMALLEST_WEIGHT, Mixtures, check_mixtures, replace
from ..hmm.statistics import Statistics, expected_log_likelihood, gaussian_term, is_varied, scatter
from .evidence import move_means
from .map import map_estimate, map_weights
from .tree import ClassTree

T = TypeVar("T")

# The candidates, in frames.
PRIORS = np.array([np.inf, 256, 64, 16, 8, 4, 2, 1])
STEPS = "means", "variances by class", "variances", "weights by codebook", "weights"
Step = Callable[[Mixtures, Statistics, Array], Mixtures]
_STATES = 128  # that are scored together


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


def _own_means(mixtures: Mixtures, statistics: Statistics, prior: Array) -> Mixtures:
    return replace(mixtures, means=map_estimate(mixtures, statistics, prior).means)


def held_out_sums(folds: T) -> T:
    """For each fold the sum of the others, and last the sum of all."""
    return jax.tree.map(
        lambda x: einsum("ab,b...->a...", 1 - jnp.eye(len(x) + 1, len(x), dtype=x.dtype), x), folds
    )


def _expected(mixtures: Mixtures, counts: Float[Array, "states streams components"]) -> Array:
    """What each Gaussian's count would be, if the states' frames followed their weights."""
    each = counts.sum(-1, keepdims=True) * mixtures.weights
    return jax.ops.segment_sum(each, mixtures.codebooks, len(mixtures.means))


class _Weights:
    """The two steps of the weights, on any of the states, for each of `held_out_sums`.

    A large model has many weights, and a fold visits few of its states, so none are kept.
    """

    def __init__(self, mixtures: Mixtures, folds: Statistics, expected: Array) -> None:
        self.mixtures, self.folds, self.expected = mixtures, folds.state_occupancy, expected
        self.counts = held_out_sums(folds.occupancy).mT

    def __call__(self, fold: Array, states: Array | slice, priors: Sequence[Array]) -> Array:
        """First favour, in all the states of a codebook, the Gaussians used more than expected."""
        old, books = self.mixtures.weights[states], self.mixtures.codebooks[states]
        counts, expected = self.counts[fold, books], self.expected[fold, books]
        new = old * (1 + divide(counts - expected, expected + priors[0]))
        new *= old.sum(-1, keepdims=True) / new.sum(-1, keepdims=True)
        seen = (jnp.where(i == fold, 0, self.folds[i, states]) for i in range(len(self.folds)))
        return map_weights(new, sum(seen, jnp.zeros_like(new)), priors[1]) if priors[1:] else new

    def scores(self, earlier: Sequence[Array], fold: Array) -> Float[Array, " candidates"]:
        """What each of the `PRIORS` for the step after the `earlier` gives the held-out fold."""
        candidates, visited = jnp.asarray(PRIORS, self.folds.dtype), self.folds[fold].any((1, 2))
        size, count = min(_STATES, len(visited)), visited.sum(dtype=jnp.int32)
        blocks = -(-len(visited) // size)
        order = jnp.nonzero(visited, size=blocks * size)[0].reshape(blocks, size)

        def visit(scores: Array, block: Array) -> Array:
            real = block * size + jnp.arange(size, dtype=block.dtype) < count
            held = jnp.where(real[:, None, None], self.folds[fold, order[block]], 0)
            weights = jax.vmap(lambda prior: self(fold, order[block], [*earlier, prior]))(
                candidates
            )
            return scores + jnp.sum(held[None] * jnp.log(weights + SMALLEST_WEIGHT), (1, 2, 3))

        return fold_first(-(-count // size), blocks, visit, jnp.zeros_like(candidates), 1)


class Fitted(NamedTuple):
    """The `priors` of the `STEPS`, and what `fold_model` needs for each of `held_out_sums`."""

    priors: Float[Array, "5"]
    means: Float[Array, "folds+1 codebooks components dim"]
    variances: Float[Array, "folds+1 codebooks components dim"]
    expected: Float[Array, "folds+1 codebooks streams components"]


@jitted()
def fold_model(mixtures: Mixtures, folds: Statistics, fitted: Fitted, fold: Array) -> Mixtures:
    """What the steps make of the other folds; or for one past the last, of all."""
    weights = _Weights(mixtures, folds, fitted.expected)(fold, slice(None), [*fitted.priors[3:]])
    means, variances = fitted.means[fold], fitted.variances[fold]
    return replace(mixtures, means=means, variances=variances, weights=weights)


@jitted()
def held_out_means(
    mixtures: Mixtures, folds: Statistics, tree: ClassTree, trust: Float[Array, ""] | float = 1.0
) -> tuple[Float[Array, "folds+1 codebooks components dim"], Float[Array, "folds+1 classes 3"]]:
    """`move_means` on each of `held_out_sums`."""
    return jax.lax.map(lambda sums: move_means(mixtures, sums, tree, trust), held_out_sums(folds))


@jitted()
def cross_validated_steps(
    mixtures: Mixtures,
    means: Float[Array, "folds+1 codebooks components dim"],
    folds: Statistics,
    tree: ClassTree,
    mean_prior: Float[Array, ""] | float | None = None,
    trust: Float[Array, ""] | float = 1.0,
) -> Fitted:
    """Pick the priors of the `STEPS`, from the moved `means` of each of `held_out_sums`.

    `mean_prior` takes the place of the first choice. Every prior is divided by `trust`.
    """
    sums, numbers = held_out_sums(folds), jnp.arange(len(means), dtype=jnp.int32)
    varied = is_varied(mixtures, jax.tree.map(lambda x: x[-1], sums))
    candidates = jnp.asarray(PRIORS, means.dtype)
    # A step must win by more than rounding.
    margin = 1e-6 * jnp.abs(jax.vmap(gaussian_term, (None, 0))(mixtures, folds).sum())

    def best(held_out: Callable[[Array], Float[Array, " candidates"]]) -> Float[Array, ""]:
        scores = jax.lax.map(held_out, numbers[:-1]).sum(0)
        worthwhile = varied & (scores.max() > scores[0] + margin)
        return jnp.where(worthwhile, candidates[scores.argmax()], jnp.inf) / trust

    def stepped(step: Step, gaussians: tuple, fold: Array, prior: Array) -> Mixtures:
        model = replace(mixtures, means=gaussians[0][fold], variances=gaussians[1][fold])
        return step(model, jax.tree.map(lambda x: x[fold], sums), prior)

    def scores(step: Step, gaussians: tuple, fold: Array) -> Float[Array, " candidates"]:
        held = jax.tree.map(lambda x: x[fold], folds)
        return jax.vmap(lambda x: gaussian_term(stepped(step, gaussians, fold, x), held))(
            candidates
        )

    priors, gaussians = [], (means, jnp.broadcast_to(mixtures.variances, means.shape))
    for step in _own_means, functools.partial(_class_variances, tree), _own_variances:
        if step is _own_means and mean_prior is not None:
            priors.append(jnp.where(varied, mean_prior, jnp.inf) / trust)
        else:
            priors.append(best(functools.partial(scores, step, gaussians)))
        new = jax.vmap(functools.partial(stepped, step, gaussians), (0, None))(numbers, priors[-1])
        gaussians = new.means, new.variances
    expected = jax.lax.map(functools.partial(_expected, mixtures), folds.state_occupancy)
    weights = _Weights(mixtures, folds, held_out_sums(expected))
    for _ in STEPS[3:]:
        priors.append(best(functools.partial(weights.scores, priors[3:])))
    return Fitted(jnp.stack(priors), *gaussians, weights.expected)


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
    fitted = cross_validated_steps(mixtures, means, folds, tree, tau, trust)
    numbers = jnp.arange(len(means), dtype=jnp.int32)
    models = jax.lax.map(functools.partial(fold_model, mixtures, folds, fitted), numbers)
    held_out = jax.tree.map(lambda x: x[:-1], models)
    after = jax.vmap(expected_log_likelihood)(held_out, folds)
    before = jax.vmap(expected_log_likelihood, (None, 0))(mixtures, folds)
    choice = Choice(transform_priors[-1], fitted.priors, jnp.sum(after - before), held_out)
    return jax.tree.map(lambda x: x[-1], models), choice
