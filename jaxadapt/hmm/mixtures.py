"""Gaussian mixtures with diagonal variances, and their scores."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import einsum

# A mixture is summed relative to its codebook's best Gaussian, whose weight must not vanish.
SMALLEST_WEIGHT = 1e-30


class Mixtures(eqx.Module):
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
    """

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
        self.means, self.variances, weights = map(jnp.asarray, (means, variances, weights))
        chex.assert_rank(self.means, 3)
        count, components, dim = self.means.shape
        self.weights = weights[:, None] if weights.ndim == 2 else weights
        self.codebooks = jnp.asarray(np.arange(count) if codebooks is None else codebooks)
        self.streams = (dim,) if streams is None else tuple(map(int, streams))
        chex.assert_equal_shape([self.means, self.variances])
        chex.assert_shape(self.weights, (len(self.codebooks), len(self.streams), components))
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


def replace(mixtures: Mixtures, **arrays: Array) -> Mixtures:
    return eqx.tree_at(
        lambda m: [getattr(m, name) for name in arrays], mixtures, [*arrays.values()]
    )


def robust_variances(mixtures: Mixtures) -> Float[Array, "codebooks components dim"]:
    """For averages over a model, in which one collapsed Gaussian would outweigh all the rest."""
    typical = jnp.exp(jnp.log(mixtures.variances).mean((0, 1), keepdims=True))
    return jnp.maximum(mixtures.variances, typical / 10)


def by_stream(
    mixtures: Mixtures, values: Float[Array, "*rest dim"]
) -> Float[Array, "*rest streams width"]:
    """Streams side by side, so that one product serves all. Narrow ones are padded with 0."""
    width, rest = max(mixtures.streams), [(0, 0)] * (values.ndim - 1)
    if min(mixtures.streams) == width:
        return values.reshape(*values.shape[:-1], len(mixtures.streams), width)
    parts = (values[..., part] for part in mixtures.parts)
    return jnp.stack([jnp.pad(x, [*rest, (0, width - x.shape[-1])]) for x in parts], -2)


def split_terms(
    mixtures: Mixtures, values: Float[Array, "first streams *rest terms"]
) -> list[Float[Array, "first *rest dim"]]:
    """Of values that go with `[1, x, x^2]`, those of `x` and of `x^2`, in the features' order."""
    return [
        jnp.concatenate([half[:, i, ..., :n] for i, n in enumerate(mixtures.streams)], -1)
        for half in jnp.split(values[..., 1:], 2, -1)
    ]


class Natural(NamedTuple):
    """Mixtures in natural parameters: a log density is `coefficients @ [1, x, x^2]`."""

    coefficients: Float[Array, "codebooks streams components terms"]
    weights: Float[Array, "states streams components"]


def natural(mixtures: Mixtures) -> Natural:
    # Without the barrier, XLA would work at length on mixtures that a jitted function closes over.
    mixtures = jax.lax.optimization_barrier(mixtures)
    mean, variance = mixtures.means, mixtures.variances
    spread = mean**2 / variance + jnp.log(2 * jnp.pi * variance)
    constant, *slopes = (by_stream(mixtures, x) for x in (spread, mean / variance, -0.5 / variance))
    coefficients = jnp.concatenate([constant.sum(-1, keepdims=True) / -2, *slopes], -1)
    return Natural(coefficients.swapaxes(1, 2), mixtures.weights)


def powers(
    mixtures: Mixtures, features: Float[Array, "frames dim"]
) -> Float[Array, "streams terms frames"]:
    """`[1, x, x^2]`, with frames last so that sums over components run on whole vectors."""
    x = jnp.moveaxis(by_stream(mixtures, features), 0, -1)
    return jnp.concatenate([jnp.ones_like(x[:, :1]), x, x**2], 1)


def _densities(
    coefficients: Float[Array, "streams *codebooks components terms"],
    terms: Float[Array, "streams terms frames"],
) -> tuple[Float[Array, "streams *codebooks components frames"], Array]:
    """Each density over its codebook's best, and the log of that best."""
    log_densities = einsum("s...e,set->s...t", coefficients, terms)
    best = jax.lax.stop_gradient(log_densities.max(-2, keepdims=True))
    return jnp.exp(log_densities - best), best


def score_block(
    block: Natural, terms: Float[Array, "streams terms frames"]
) -> Float[Array, "states frames"]:
    """The scores of states that all share one codebook, or that have one each."""
    weights = block.weights.swapaxes(0, 1) + SMALLEST_WEIGHT
    if len(block.coefficients) == 1:
        shares, best = _densities(block.coefficients[0], terms)
        return jnp.sum(jnp.log(einsum("smk,skt->smt", weights, shares)) + best, 0)
    shares, best = _densities(block.coefficients.swapaxes(0, 1), terms)
    return jnp.sum(jnp.log(einsum("smk,smkt->smt", weights, shares)) + best[:, :, 0], 0)


def score_states(
    model: Natural,
    codebooks: Int[Array, " states"],
    states: Int[Array, " chosen"],
    terms: Float[Array, "streams terms frames"],
) -> Float[Array, "chosen frames"]:
    codebooks, weights = codebooks[states], model.weights[states]
    if len(states) <= len(model.coefficients):
        return score_block(Natural(model.coefficients[codebooks], weights), terms)

    # More states than codebooks: evaluate each codebook once, and share it.
    shares, best = _densities(model.coefficients.swapaxes(0, 1), terms)

    @jax.checkpoint
    def mix(state: tuple[Array, Array]) -> Float[Array, " frames"]:
        codebook, weight = state
        mixed = einsum("sk,skt->st", weight + SMALLEST_WEIGHT, shares[:, codebook])
        return jnp.sum(jnp.log(mixed) + best[:, codebook, 0], 0)

    return jax.lax.map(mix, (codebooks, weights), batch_size=16)


@jax.jit
def score(
    mixtures: Mixtures,
    features: Float[Array, "frames *warps dim"],
    states: Int[Array, " chosen"] | None = None,
) -> Float[Array, "frames chosen *warps"]:
    """The log-likelihood of each frame under each of `states` (by default, all).

    log b_s(x) = sum over streams f of log sum_k w[s, f, k] N(x_f; mean[c(s), k], var[c(s), k])
    """
    if features.ndim == 3:
        flat = score(mixtures, features.reshape(-1, features.shape[2]), states)
        return flat.reshape(*features.shape[:2], flat.shape[1]).mT
    chex.assert_shape(features, (None, mixtures.dim))
    states = jnp.arange(len(mixtures.codebooks)) if states is None else states
    terms = powers(mixtures, features)
    return score_states(natural(mixtures), mixtures.codebooks, states, terms).T
