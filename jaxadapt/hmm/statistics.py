"""Sufficient statistics: all that a model-space method needs to know of the speech."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import divide, zero_padding
from .._batched import Batched
from .._checks import check_shape, whole
from .._jit import jitted
from .mixtures import (
    SMALLEST_WEIGHT,
    Mixtures,
    Natural,
    Terms,
    check_mixtures,
    natural,
    own_states,
    powers,
    score_states,
    split_terms,
)


@jitted()
def _add(first: "Additive", second: "Additive") -> Any:
    return jax.tree.map(jnp.add, first, second)


class Additive(Batched):
    """Sums over frames. They take `+`, `sum` and `-`, and `*` and `/` with a number."""

    _single_rank = "frames", 0

    __array_ufunc__ = None  # or a NumPy number on the left would not defer to `__rmul__`

    def __add__(self, other: Self) -> Self:
        if type(other) is not type(self):
            return NotImplemented
        for name, array in vars(self).items():
            check_shape(f"the right side's {name}", getattr(other, name), *jnp.shape(array))
        return _add(self, other)

    def sum(self, axis: int = 0) -> Self:
        """The sum of a batch of statistics, as `vmap` returns them."""
        if not 0 <= axis < jnp.ndim(self.frames):  # type: ignore[attr-defined]
            raise ValueError(f"these statistics are not stacked on an axis {axis}")
        return jax.tree.map(lambda x: x.sum(axis), self)

    def __radd__(self, other: int) -> Self:
        return self if other == 0 else NotImplemented

    def __sub__(self, other: Self) -> Self:
        return self + -1 * other

    def __mul__(self, weight: Float[ArrayLike, ""]) -> Self:
        check_shape("the weight of statistics", weight)
        return jax.tree.map(lambda x: x * jnp.asarray(weight).astype(jnp.result_type(x)), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Float[ArrayLike, ""]) -> Self:
        return self * jnp.reciprocal(jnp.asarray(divisor, float))


class Statistics(Additive):
    """Sums over frames, weighted by each Gaussian's posterior. They take `+`, `-` and a factor.

    Attributes:
        occupancy: The sum of the posteriors, n.
        first: The weighted sum of the features, f.
        second: The weighted sum of their squares, q.
        state_occupancy: The occupancy by state and not by codebook, for the mixture weights.

    Example:
        ```python
        doubled = statistics + statistics
        print(doubled.frames, (0.5 * doubled - statistics).frames)
        ```
    """

    _single_rank = "first", 3

    occupancy: Float[Array, "codebooks components streams"]
    first: Float[Array, "codebooks components dim"]
    second: Float[Array, "codebooks components dim"]
    state_occupancy: Float[Array, "states streams components"]

    @property
    def frames(self) -> Float[Array, ""]:
        return self.occupancy[..., 0].sum((-2, -1))


@jitted()
def no_statistics(mixtures: Mixtures) -> Statistics:
    """The statistics of no speech."""
    return from_gradient(mixtures, jax.tree.map(jnp.zeros_like, natural(mixtures)))


def check_statistics(mixtures: Mixtures, statistics: Statistics) -> None:
    check_mixtures(mixtures)
    check_shape("statistics.first", statistics.first, *mixtures.means.shape)
    check_shape("statistics.second", statistics.second, *mixtures.means.shape)
    gaussians = *mixtures.means.shape[:2], len(mixtures.streams)
    check_shape("statistics.occupancy", statistics.occupancy, *gaussians)


def from_gradient(mixtures: Mixtures, gradient: Natural) -> Statistics:
    """Read statistics off the gradient of the posterior-weighted scores.

    A log density is linear in its natural parameters, with `[1, x, x^2]` as coefficients. So the
    gradient in them is the posterior-weighted sum of `[1, x, x^2]`, which is the statistics.
    """
    first, second = split_terms(mixtures, gradient.coefficients.swapaxes(0, 1))
    by_state = (mixtures.weights + SMALLEST_WEIGHT) * gradient.weights
    return Statistics(gradient.coefficients[..., 0].mT, first, second, by_state)


def weighted_score(
    mixtures: Mixtures,
    features: Float[Array, "frames dim"],
    occupancy: Float[Array, "frames chosen"],
    states: Int[Array, " chosen"] | None = None,
    length: Int[ArrayLike, ""] | None = None,
) -> tuple[Float[Array, ""], tuple[Natural, Terms]]:
    """The posterior-weighted sum of the scores, and its gradients in `natural` and in `powers`."""
    states = jnp.arange(len(mixtures.codebooks)) if states is None else states
    check_shape("features", features, "frames", mixtures.dim)
    check_shape("occupancy", occupancy, len(features), len(states))
    weights = zero_padding(occupancy, length).T

    def total(model: Natural, terms: Terms) -> Float[Array, ""]:
        return jnp.sum(weights * score_states(model, mixtures.codebooks, states, terms))

    terms = powers(mixtures, zero_padding(features, length))
    return jax.value_and_grad(total, (0, 1))(natural(mixtures), terms)


@jitted(states=own_states, length=whole)
def accumulate(
    mixtures: Mixtures,
    features: Float[Array, "frames dim"],
    occupancy: Float[Array, "frames chosen"],
    states: Int[Array, " chosen"] | None = None,
    length: Int[ArrayLike, ""] | None = None,
) -> Statistics:
    """The statistics of one utterance, given the posteriors of `states` (by default, all).

    Example:
        ```python
        posteriors = forward_backward(graph, score(mixtures, features))
        statistics = accumulate(mixtures, features, posteriors.occupancy, graph.emissions)
        ```
    """
    _, (gradient, _) = weighted_score(mixtures, features, occupancy, states, length)
    return from_gradient(mixtures, gradient)


@jitted()
def expected_log_likelihood(mixtures: Mixtures, statistics: Statistics) -> Float[Array, ""]:
    """The log-likelihood of the speech behind `statistics`, with its alignment held fixed.

    This is EM's auxiliary function, which every estimator here raises:

        sum_k n_k log w_k - (n_k log(2 pi s2_k) + (q_k - 2 f_k mu_k + n_k mu_k^2) / s2_k) / 2
    """
    check_statistics(mixtures, statistics)
    by_state = statistics.state_occupancy
    check_shape("statistics.state_occupancy", by_state, *mixtures.weights.shape)
    gaussians = gaussian_term(mixtures, statistics)
    return gaussians + jnp.sum(by_state * jnp.log(mixtures.weights + SMALLEST_WEIGHT))


def gaussian_term(mixtures: Mixtures, statistics: Statistics) -> Float[Array, ""]:
    count = mixtures.per_dimension(statistics.occupancy)
    spread = scatter(mixtures, statistics) / mixtures.variances
    return -jnp.sum(count * jnp.log(2 * jnp.pi * mixtures.variances) + spread) / 2


def scatter(mixtures: Mixtures, statistics: Statistics) -> Float[Array, "codebooks components dim"]:
    """The weighted sum of squared distances from each Gaussian's mean to its frames."""
    count = mixtures.per_dimension(statistics.occupancy)
    mean = mixtures.means
    return statistics.second - mean * (2 * statistics.first - count * mean)


def is_varied(mixtures: Mixtures, statistics: Statistics) -> Bool[Array, ""]:
    """False if the frames behind `statistics` are all the same, or there are none."""
    first, second = (
        divide(x.sum((0, 1)), statistics.frames) for x in (statistics.first, statistics.second)
    )
    return jnp.any(second - first**2 > 1e-3 * mixtures.variances.mean((0, 1)) + 1e-4 * second)
