"""Work on just the wanted states, in blocks that fit a core's cache.

The number of blocks is a traced loop bound, so states that are not wanted cost nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import divide, einsum
from .._loops import loop
from .mixtures import Mixtures, Natural, by_stream, natural, score_block, split_terms
from .recursion import IMPOSSIBLE

T = TypeVar("T")
Terms = Float[Array, "streams terms frames"]

_BLOCK_GAUSSIANS = 256  # when states have a codebook each
_LARGEST, _NARROWEST = 64, 6  # states in a block; and components


class _Block(NamedTuple):
    slots: Int[Array, " members"]  # places in the list of states; beyond its end for padding
    states: Int[Array, " members"]
    codebooks: Int[Array, " #members"]
    used: slice  # of the components; the rest have no weight

    def of(self, model: Natural) -> Natural:
        return Natural(
            model.coefficients[self.codebooks, :, self.used],
            model.weights[self.states, :, self.used],
        )

    def add(self, sums: Natural, own: Natural) -> Natural:
        coefficients = sums.coefficients.at[self.codebooks, :, self.used].add(own.coefficients)
        return Natural(coefficients, sums.weights.at[self.states, :, self.used].add(own.weights))


def _over_blocks(
    mixtures: Mixtures,
    states: Int[Array, " listed"],
    wanted: Bool[Array, " listed"],
    visit: Callable[[_Block, T], T],
    carry: T,
    members: int = 16,
) -> T:
    """Fold `visit` over the wanted states. At least `members` of a shared codebook go at once."""
    count, (books, components, _) = len(states), mixtures.means.shape
    shared = len(mixtures.codebooks) >= 2 * books
    # Mixtures of unequal sizes are padded, so those that fit in a half or less go on their own.
    widths = [
        components >> n for n in range(3) if not n or (not shared and components >> n >= _NARROWEST)
    ]
    kinds, beyond = (mixtures.codebooks[states], books) if shared else (0, len(widths))
    for width in widths[1:]:
        kinds += (mixtures.weights[states, :, width:] == 0).all((1, 2)).astype(jnp.int32)
    # One array of integers sorts far faster than keys with values.
    keys = jnp.where(wanted, kinds, beyond) * count + jnp.arange(count, dtype=jnp.int32)
    keys = jnp.pad(jnp.sort(keys, stable=False), (0, _LARGEST), constant_values=beyond * count)

    def step(first: Array, width: int, done: Array, carry: T) -> tuple[Array, T]:
        if shared:
            size = min(max(members, 1 << (count // books).bit_length()), _LARGEST)
        else:
            size = min(max(2, _BLOCK_GAUSSIANS // (width * len(mixtures.streams))), 16)
        kind, slots = divmod(jax.lax.dynamic_slice_in_dim(keys, first + done, size), count)
        own, alike = states[slots], kind == kind[0]
        codebooks = mixtures.codebooks[own[:1] if shared else own]
        block = _Block(jnp.where(alike, slots, count), own, codebooks, slice(width))
        return done + alike.sum(dtype=done.dtype), visit(block, carry)

    first = jnp.int32(0)
    for kind, width in enumerate(widths):
        own = (wanted if shared else wanted & (kinds == kind)).sum(dtype=first.dtype)
        carry, first = loop(own, functools.partial(step, first, width), carry), first + own
    return carry


def score_wanted(
    mixtures: Mixtures,
    model: Natural,
    states: Int[Array, " listed"],
    wanted: Bool[Array, " listed"],
    terms: Terms,
) -> Float[Array, "listed frames"]:
    """The scores of the wanted states. The others' are `IMPOSSIBLE`."""

    def visit(block: _Block, table: Array) -> Array:
        return table.at[block.slots].set(score_block(block.of(model), terms), mode="drop")

    dtype = jnp.result_type(terms, *model)
    table = jnp.full((len(states), terms.shape[-1]), IMPOSSIBLE, dtype)
    return _over_blocks(mixtures, states, wanted, visit, table)


class Slopes(NamedTuple):
    """A posterior-weighted sum of scores, and its gradients. What is None is not worked out."""

    total: Float[Array, ""] | None = None
    model: Natural | None = None
    terms: Any = None  # as `Terms`


def add_slopes(
    sums: Slopes,
    mixtures: Mixtures,
    model: Natural,
    states: Int[Array, " listed"],
    occupancy: Float[Array, "listed frames"],
    terms: Terms,
) -> Slopes:
    def visit(block: _Block, sums: Slopes) -> Slopes:
        weights = occupancy.at[block.slots].get(mode="fill", fill_value=0)
        total, (own, pull) = jax.value_and_grad(
            lambda *inputs: jnp.sum(weights * score_block(*inputs)), (0, 1)
        )(block.of(model), terms)
        return Slopes(
            None if sums.total is None else sums.total + total,
            sums.model and block.add(sums.model, own),
            None if sums.terms is None else sums.terms + pull,
        )

    # Far fewer of a codebook's states have any posterior than are scored.
    return _over_blocks(mixtures, states, (occupancy != 0).any(1), visit, sums, members=8)


def collapse(mixtures: Mixtures) -> Float[Array, "states streams*terms"]:
    """The coefficients of one Gaussian for each state, with its mixture's mean and variance."""
    mean, count = by_stream(mixtures, mixtures.means), len(mixtures.codebooks)
    parts = [jnp.ones_like(mean[..., :1]), mean, by_stream(mixtures, mixtures.variances) + mean**2]
    moments = Natural(jnp.concatenate(parts, -1).swapaxes(1, 2), mixtures.weights)

    def visit(block: _Block, table: Array) -> Array:
        own = block.of(moments)
        if len(own.coefficients) == 1:
            mixed = einsum("smk,ske->sme", own.weights.swapaxes(0, 1), own.coefficients[0])
        else:
            mixed = einsum("msk,mske->sme", own.weights, own.coefficients)
        return table.at[block.slots].set(mixed.swapaxes(0, 1), mode="drop")

    table = jnp.zeros((count, *moments.coefficients.shape[1::2]), jnp.result_type(*moments))
    table = _over_blocks(mixtures, jnp.arange(count), jnp.ones(count, bool), visit, table)
    mean, square = split_terms(mixtures, divide(table, table[..., :1]))
    # Rounding may leave nothing of a narrow state's variance.
    variance = jnp.maximum(square - mean**2, 1e-5 * square + 1e-10)
    weights = jnp.ones_like(table[..., :1])
    single = Mixtures(mean[:, None], variance[:, None], weights, streams=mixtures.streams)
    return natural(single).coefficients.reshape(count, -1)
