"""Gaussian mixtures with diagonal variances, and their scores."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import einsum, log
from .._batched import Batched
from .._checks import Verdict, check_shape, indices
from .._jit import jitted
from .graph import Graph

# A mixture is summed relative to its codebook's best Gaussian, whose weight must not vanish.
SMALLEST_WEIGHT = 1e-30

Terms = Float[Array, "streams *frames terms"]  # what `powers` gives


class Mixtures(Batched):
    """The output densities of a model's states.

    A state names a codebook of Gaussians and has its own weights on them. Continuous models have
    a codebook per state, phonetically tied ones a codebook per phone, and semi-continuous ones a
    single codebook. Streams cut the feature vector into consecutive, independent parts, each with
    its own weights: Gaussian `k` of a stream is `means[c, k, part]`.

    Args:
        means: The Gaussians' means.
        variances: Their diagonal variances.
        weights: Sum to 1 over the last axis. With one stream, that axis may be left out.
        codebooks: Each state's codebook. By default state `i` has codebook `i`.
        streams: The width of each stream. By default there is one.

    Example:
        ```python
        two_states = Mixtures(np.zeros((2, 4, 13)), np.ones((2, 4, 13)), np.full((2, 4), 0.25))
        broader = dataclasses.replace(mixtures, variances=2 * mixtures.variances)
        ```
    """

    _single_rank = "means", 3

    means: Float[Array, "codebooks components dim"]
    variances: Float[Array, "codebooks components dim"]
    weights: Float[Array, "states streams components"]
    codebooks: Int[Array, " states"]
    streams: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        means: Float[ArrayLike, "codebooks components dim"],
        variances: Float[ArrayLike, "codebooks components dim"],
        weights: Float[ArrayLike, "states *streams components"],
        codebooks: Int[ArrayLike, " states"] | None = None,
        streams: Sequence[int] | None = None,
    ) -> None:
        self.means = jnp.asarray(means)
        self.variances = jnp.asarray(variances)
        weights = jnp.asarray(weights)
        check_shape("means", self.means, "codebooks", "components", "dim")
        count, components, dim = self.means.shape
        self.weights = weights[:, None] if weights.ndim == 2 else weights
        self.codebooks = jnp.asarray(np.arange(count) if codebooks is None else codebooks)
        self.streams = (dim,) if streams is None else tuple(map(int, streams))
        check_shape("variances", self.variances, *self.means.shape)
        check_shape("weights", self.weights, len(self.codebooks), len(self.streams), components)
        if codebooks is not None and not isinstance(codebooks, jax.core.Tracer):
            indices("codebooks", codebooks, count, "codebooks in means")
        if sum(self.streams) != dim:
            raise ValueError(f"streams of widths {self.streams} do not make up {dim} dimensions")

    @property
    def dim(self) -> int:
        return self.means.shape[-1]

    @property
    def parts(self) -> list[slice]:
        """Where each stream lies in the feature vector."""
        edges = itertools.accumulate(self.streams, initial=0)
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    def per_dimension(self, values: Float[Array, "*rest streams"]) -> Float[Array, "*rest dim"]:
        """Repeat each stream's value over the stream's dimensions."""
        return values[..., np.repeat(np.arange(len(self.streams)), self.streams)]


class GivenScores(eqx.Module):
    """Stands in for the mixtures when the features are already the scores of `dim` states."""

    dim: int = eqx.field(static=True)


def state_count(model: Mixtures | GivenScores) -> int:
    return model.dim if isinstance(model, GivenScores) else len(model.codebooks)


def check_mixtures(mixtures: Mixtures) -> None:
    check_shape("mixtures.means", mixtures.means, "codebooks", "components", "dim")


def own_states(name: str, states: Any, given: Mapping[str, Any]) -> Verdict:
    """The rule for an argument that lists states, which the argument `mixtures` must have."""
    model = given["mixtures"]
    check_shape(name, states, "states")
    if isinstance(model, GivenScores):
        return indices(name, states, model.dim, "columns in the scores")
    check_mixtures(model)
    return indices(name, states, len(model.codebooks), "states in mixtures")


def own_graph(name: str, graph: Graph, given: Mapping[str, Any]) -> Verdict:
    return own_states(f"{name}.emissions", graph.emissions, given)


def replace(mixtures: Mixtures, **arrays: Array) -> Mixtures:
    """As `dataclasses.replace`, but without the constructor's checks and conversions."""
    return eqx.tree_at(
        lambda m: [getattr(m, name) for name in arrays], mixtures, [*arrays.values()]
    )


def robust_variances(mixtures: Mixtures) -> Float[Array, "codebooks components dim"]:
    """Floored variances, since one collapsed Gaussian would outweigh the rest in an average."""
    typical = jnp.exp(jnp.log(mixtures.variances).mean((0, 1), keepdims=True))
    return jnp.maximum(mixtures.variances, typical / 10)


def merged_gaussians(
    mixtures: Mixtures, states: Int[ArrayLike, " chosen"]
) -> tuple[Float[Array, "chosen dim"], Float[Array, "chosen dim"]]:
    """The mean and variance of each state's whole mixture. NumPy's arrays stay NumPy's."""
    shares = mixtures.per_dimension(mixtures.weights[states].mT)
    codebooks = mixtures.codebooks[states]
    means = (shares * mixtures.means[codebooks]).sum(1)
    spreads = mixtures.variances[codebooks] + (mixtures.means[codebooks] - means[:, None]) ** 2
    return means, (shares * spreads).sum(1)


def by_stream(
    mixtures: Mixtures, values: Float[Array, "*rest dim"]
) -> Float[Array, "*rest streams width"]:
    """Lay the streams side by side, so that one product serves all. Narrow ones get zeros."""
    width = max(mixtures.streams)
    rest = [(0, 0)] * (values.ndim - 1)
    if min(mixtures.streams) == width:
        return values.reshape(*values.shape[:-1], len(mixtures.streams), width)
    parts = (values[..., part] for part in mixtures.parts)
    return jnp.stack([jnp.pad(x, [*rest, (0, width - x.shape[-1])]) for x in parts], -2)


def split_terms(
    mixtures: Mixtures, values: Float[Array, "streams *rest terms"]
) -> list[Float[Array, "*rest dim"]]:
    """From values for `[1, x, x^2]`, take those for `x` and for `x^2`, in the features' order."""
    return [
        jnp.concatenate([half[i, ..., :n] for i, n in enumerate(mixtures.streams)], -1)
        for half in jnp.split(values[..., 1:], 2, -1)
    ]


class Natural(NamedTuple):
    """Mixtures in natural parameters: a log density is `coefficients @ [1, x, x^2]`."""

    coefficients: Float[Array, "codebooks streams components terms"]
    weights: Float[Array, "states streams components"]


def natural(mixtures: Mixtures) -> Natural:
    check_mixtures(mixtures)
    mean = mixtures.means
    variance = mixtures.variances
    spread = mean**2 / variance + jnp.log(2 * jnp.pi * variance)
    constant, *slopes = (by_stream(mixtures, x) for x in (spread, mean / variance, -0.5 / variance))
    coefficients = jnp.concatenate([constant.sum(-1, keepdims=True) / -2, *slopes], -1)
    return Natural(coefficients.swapaxes(1, 2), mixtures.weights)


def powers(mixtures: Mixtures, features: Float[Array, "*frames dim"]) -> Terms:
    """`[1, x, x^2]` for each stream."""
    x = jnp.moveaxis(by_stream(mixtures, features), -2, 0)
    return jnp.concatenate([jnp.ones_like(x[..., :1]), x, x**2], -1)


def _densities(
    model: Natural, terms: Terms
) -> tuple[Float[Array, "streams codebooks components frames"], Array]:
    """Each density divided by its codebook's best, and the log of that best.

    Frames go last, so that sums over components run on whole vectors.
    """
    log_densities = einsum("scke,ste->sckt", model.coefficients.swapaxes(0, 1), terms)
    best = jax.lax.stop_gradient(log_densities.max(-2, keepdims=True))
    return jnp.exp(log_densities - best), best


def score_own_codebooks(block: Natural, terms: Terms) -> Float[Array, "states frames"]:
    """The scores of states that have a codebook each."""
    weights = block.weights.swapaxes(0, 1) + SMALLEST_WEIGHT
    shares, best = _densities(block, terms)
    return jnp.sum(log(einsum("smk,smkt->smt", weights, shares)) + best[:, :, 0], 0)


def score_states(
    model: Natural,
    codebooks: Int[Array, " states"],
    states: Int[Array, " chosen"],
    terms: Terms,
    parallel: bool = False,
) -> Float[Array, "chosen frames"]:
    """The scores of some states. With `parallel` they are mixed at once, not a few at a time."""
    codebooks = codebooks[states]
    weights = model.weights[states]
    if len(states) <= len(model.coefficients):
        return score_own_codebooks(Natural(model.coefficients[codebooks], weights), terms)

    # More states than codebooks: evaluate each codebook once, and share it.
    if parallel:
        each = einsum("scke,ste->sckt", model.coefficients.swapaxes(0, 1), terms)
        best = jax.lax.stop_gradient(each.max(2, keepdims=True))[:, codebooks]
        # This is one kernel. A product with a matrix would write out each state's densities.
        shares = jnp.exp(each[:, codebooks] - best)
        mixed = jnp.sum((weights.swapaxes(0, 1) + SMALLEST_WEIGHT)[..., None] * shares, 2)
        return jnp.sum(log(mixed) + best[:, :, 0], 0)
    shares, best = _densities(model, terms)

    @jax.checkpoint
    def mix(state: tuple[Array, Array]) -> Float[Array, " frames"]:
        codebook, weight = state
        mixed = einsum("sk,skt->st", weight + SMALLEST_WEIGHT, shares[:, codebook])
        return jnp.sum(log(mixed) + best[:, codebook, 0], 0)

    return jax.lax.map(mix, (codebooks, weights), batch_size=16)


@jitted(states=own_states)
def score(
    mixtures: Mixtures,
    features: Float[Array, "frames dim"],
    states: Int[Array, " chosen"] | None = None,
) -> Float[Array, "frames chosen"]:
    """The log-likelihood of each frame under each of `states` (by default, all).

    log b_s(x) = sum over streams f of log sum_k w[s, f, k] N(x_f; mean[c(s), k], var[c(s), k])

    For a batch of utterances, or for the 3-D search's axis of warps, use `jax.vmap`.

    Example:
        ```python
        scores = score(mixtures, features)  # a row for each frame, and a column for each state
        ```
    """
    check_shape("features", features, "frames", mixtures.dim)
    states = jnp.arange(len(mixtures.codebooks)) if states is None else states
    terms = powers(mixtures, features)
    return score_states(natural(mixtures), mixtures.codebooks, states, terms).T
