"""Work on just the wanted states, in blocks of a fixed shape.

Frames come in rows, and each row wants some states. A *pair* is a row with a few of its states that
share a codebook. Pairs are sorted by codebook into blocks, as a mixture of experts routes its
tokens, so that one matrix product serves a block and hard rows borrow from easy ones.

The wide layout routes nothing: it takes `WholeRows`, with all the states that they list.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import arange, divide, einsum, log, reciprocal, varying
from .._jit import jitted
from .._loops import fold_first
from .constants import BLOCK_FRAMES, BLOCKS_PER_BRANCH, PAIR_STATES, WIDE_CHUNKS
from .given import looked_up
from .mixtures import (
    SMALLEST_WEIGHT,
    GivenScores,
    Mixtures,
    Natural,
    Terms,
    by_stream,
    natural,
    powers,
    score_own_codebooks,
    score_states,
    split_terms,
    state_count,
)
from .recursion import IMPOSSIBLE

T = TypeVar("T")
Shares = Float[Array, "blocks pairs members frames"]


class Blocks(NamedTuple):
    """The blocks of one step."""

    rows: Int[Array, "blocks pairs"]
    slots: Int[Array, "blocks pairs members"]  # in the rows' lists; past their ends for padding
    states: Int[Array, "blocks pairs members"]
    codebooks: Int[Array, "blocks #pairs #members"]

    def parameters(self, model: Natural) -> Natural:
        """The model's codebooks and weights for each pair."""
        return Natural(model.coefficients[self.codebooks], model.weights[self.states])

    def scores(self, model: Natural, terms: Terms) -> Shares:
        return _score_blocks(self.parameters(model), terms)

    def gradients(self, model: Natural, terms: Terms, shares: Shares) -> tuple[Natural, Terms]:
        """The gradients of the scores' sum, weighted by `shares`. `add` takes the model's."""
        model = self.parameters(model)
        if model.coefficients.shape[2] > 1:
            return jax.vjp(_score_blocks, model, terms)[1](shares)
        # `vjp` would take half as long again here, in products too small to be worth it.
        weights, densities, mixed, _ = _shared_codebook(model, terms)
        ratios = (shares[None] * reciprocal(mixed))[..., None]
        members, frames = shares.shape[2:]
        posteriors = densities * sum(
            ratios[:, :, :, m] * weights[:, :, :, m, None] for m in range(members)
        )
        by_state = sum(ratios[..., t, :] * densities[:, :, :, None, t] for t in range(frames))
        transposed = jax.lax.optimization_barrier(jnp.moveaxis(terms, -1, 2))
        moments = einsum("sbept,sbptk->bsek", transposed, posteriors)
        by_term = einsum("sbptk,bske->sbpte", posteriors, model.coefficients[:, 0, 0])
        return Natural(moments.mT[:, None, None], jnp.moveaxis(by_state, 0, 3)), by_term

    def add(self, sums: Natural, part: Natural) -> Natural:
        coefficients = sums.coefficients.at[self.codebooks].add(part.coefficients)
        return Natural(coefficients, sums.weights.at[self.states].add(part.weights))


class WholeRows(Blocks):
    """One block, whose pairs are rows with all their states. `codebooks` are the model's."""

    def scores(self, model: Natural, terms: Terms) -> Shares:
        def one(states: Array, terms: Array) -> Array:
            return score_states(model, self.codebooks, states, terms, parallel=True)

        return jax.vmap(one, (0, 1))(self.states[0], terms[:, 0])[None]

    def gradients(self, model: Natural, terms: Terms, shares: Shares) -> tuple[Natural, Terms]:
        return jax.vjp(self.scores, model, terms)[1](shares)

    def add(self, sums: Natural, part: Natural) -> Natural:
        return jax.tree.map(jnp.add, sums, part)


def map_in_chunks(function: Callable[[Any], T], rows: Any) -> T:
    """`lax.map` in a few large steps, each of which a gradient recomputes."""
    count = len(jax.tree.leaves(rows)[0])
    size = count // math.gcd(count, WIDE_CHUNKS)
    return jax.lax.map(jax.checkpoint(function, prevent_cse=False), rows, batch_size=size)


def fold_rows(
    mixtures: Mixtures, states: Int[Array, "rows listed"], visit: Callable[[T, Blocks], T], carry: T
) -> T:
    """Fold `visit` over all the listed states, in a few large steps."""
    numbers = arange(len(states)).reshape(math.gcd(len(states), WIDE_CHUNKS), 1, -1)
    slots = arange(states.shape[1])[None, None]

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(carry: T, rows: Array) -> tuple[T, None]:
        return varying(visit(carry, WholeRows(rows, slots, states[rows], mixtures.codebooks))), None

    return jax.lax.scan(step, varying(carry), numbers)[0]


def fold_blocks(
    mixtures: Mixtures,
    states: Int[Array, "rows listed"],
    wanted: Bool[Array, "rows listed"],
    frames: int,
    visit: Callable[[T, Blocks], T],
    carry: T,
) -> T:
    """Fold `visit` over the wanted states of rows that have `frames` frames each."""
    rows, listed = states.shape
    codebooks = jnp.asarray(mixtures.codebooks, jnp.int32)
    shared = len(codebooks) >= 2 * len(mixtures.means)
    books = len(mixtures.means) if shared else 1
    kinds = codebooks[states] if shared else 0
    members = 1 << (5 * listed // (4 * books)).bit_length() if shared else frames // 2
    members = max(min(members, 2 * frames, PAIR_STATES[1] if shared else 8), PAIR_STATES[0])
    size = min(max(BLOCK_FRAMES // frames, 1), rows)

    # One array of integers sorts far faster than keys with values.
    kinds = jnp.where(wanted, kinds, books).astype(jnp.int32)
    order = jnp.sort(kinds * listed + arange(listed)[None], stable=False)
    counts = jnp.zeros((books, rows), jnp.int32)
    counts = counts.at[kinds, jnp.arange(rows)[:, None]].add(1, mode="drop")
    pairs = -(-counts // members)
    pairs = pairs.at[:, -1].add(-pairs.sum(1, jnp.int32) % size).ravel()
    ends = pairs.cumsum(0, jnp.int32)
    firsts = counts.cumsum(0, jnp.int32) - counts
    most = -(-rows * min(listed, listed // members + books) // size) + books

    def step(carry: T, number: Array) -> T:
        pair = number * size + arange(size)[None]
        cell = jnp.searchsorted(ends, pair, "right").clip(max=len(ends) - 1)
        book, row = divmod(cell, rows)
        ranks = members * (pair - ends[cell] + pairs[cell])
        ranks = ranks[..., None] + arange(members)[None, None]
        slots = order[row[..., None], firsts[book, row, None] + ranks] % listed
        chosen = states[row[..., None], slots]
        slots = jnp.where(ranks < counts[book, row, None], slots, listed)
        blocks = Blocks(row, slots, chosen, book[:, :1, None] if shared else codebooks[chosen])
        return visit(carry, blocks)

    return fold_first(-(-ends[-1] // size), most, step, carry, min(BLOCKS_PER_BRANCH, rows))


def _shared_codebook(model: Natural, terms: Terms) -> tuple[Array, Array, Array, Array]:
    """The parts of the scores of blocks that have one codebook each.

    A shared codebook is large, so its Gaussians go last, where they make the longest vectors.

    Returns:
        - the states' weights;
        - the Gaussians' densities, divided by the best one;
        - the mixtures' densities, divided likewise;
        - the log of the best density.
    """
    weights = jnp.moveaxis(model.weights, 3, 0) + SMALLEST_WEIGHT
    each = einsum("sbpte,bske->sbptk", terms, model.coefficients[:, 0, 0])
    best = jax.lax.stop_gradient(each.max(-1, keepdims=True))
    densities = jnp.exp(each - best)
    return weights, densities, einsum("sbpmk,sbptk->sbpmt", weights, densities), best.mT


def _score_blocks(model: Natural, terms: Terms) -> Shares:
    """`model` is from `Blocks.parameters`."""
    if model.coefficients.shape[2] > 1:
        return jax.vmap(jax.vmap(score_own_codebooks, (0, 1)), (0, 1))(model, terms)
    _, _, mixed, best = _shared_codebook(model, terms)
    return jnp.sum(log(mixed) + best, 0)


class StateScores:
    """Scores the wanted states. The scores of the others are `IMPOSSIBLE`.

    It converts the model, so make it outside any loop. With `parallel` it takes whole rows.
    """

    def __init__(self, mixtures: Any, parallel: bool) -> None:
        self.mixtures = mixtures
        self.model: Any = None if isinstance(mixtures, GivenScores) else natural(mixtures)
        self.parallel = parallel

    def of_rows(
        self,
        features: Float[Array, "rows frames dim"],
        states: Int[Array, "rows listed"],
        wanted: Bool[Array, "rows listed"],
    ) -> Float[Array, "rows listed frames"]:
        mixtures = self.mixtures
        if not self.model:
            return looked_up(features, states, wanted)
        if self.parallel:

            def score(row: tuple[Array, Array]) -> Float[Array, "listed frames"]:
                listed, frames = row
                terms = powers(mixtures, frames)
                return score_states(self.model, mixtures.codebooks, listed, terms, True)

            table = map_in_chunks(score, (states, features))
            return jnp.where(wanted[..., None], table, IMPOSSIBLE)
        terms = powers(mixtures, features)
        frames = features.shape[1]

        def visit(table: Array, blocks: Blocks) -> Array:
            scores = blocks.scores(self.model, terms[:, blocks.rows])
            cells = blocks.rows[..., None], blocks.slots
            return table.at[cells].set(scores, mode="drop", unique_indices=True)

        table = jnp.full((*states.shape, frames), IMPOSSIBLE, features.dtype)
        return fold_blocks(mixtures, states, wanted, frames, visit, table)

    def of_row(
        self,
        features: Float[Array, "frames dim"],
        states: Int[Array, " listed"],
        wanted: Bool[Array, " listed"],
    ) -> tuple[Float[Array, "rows frames"], Int[Array, " listed"] | None]:
        """A table of scores, and each state's row in it, or None if they are in order."""
        count = state_count(self.mixtures)
        rows = None
        if len(states) > count:  # then score each of the model's states once
            rows = states
            states = arange(count)
            wanted = jnp.zeros(count, bool).at[rows].max(wanted)
        return self.of_rows(features[None], states[None], wanted[None])[0], rows

    def of_phones(
        self, features: Float[Array, "frames dim"], emissions: Int[Array, "phones run"]
    ) -> tuple[Float[Array, "phones run frames"], Float[Array, "phones frames"]]:
        """The scores of some phones' states; and for a coarse search, each phone's best score."""
        states = emissions.T.ravel()
        table, rows = self.of_row(features, states, states >= 0)
        run = emissions.shape[1]
        by_place = jnp.split(table, run) if rows is None else [table[x] for x in emissions.T]
        return jnp.stack(by_place, 1), functools.reduce(jnp.maximum, by_place)


@jitted(scans=True)
def coarse_model(mixtures: Mixtures, states: Array) -> Float[Array, "states terms"]:
    """The coarse model: for each of `states`, one Gaussian with its mean and variance."""
    mean = by_stream(mixtures, mixtures.means)
    count = len(mixtures.codebooks)
    parts = [jnp.ones_like(mean[..., :1]), mean, by_stream(mixtures, mixtures.variances) + mean**2]
    moments = Natural(jnp.concatenate(parts, -1).swapaxes(1, 2), mixtures.weights)

    def visit(table: Array, blocks: Blocks) -> Array:
        mixed = einsum("bpmske,bpmsk->bpmse", *blocks.parameters(moments))
        return table.at[blocks.slots].set(mixed, mode="drop", unique_indices=True)

    table = jnp.zeros((count, *moments.coefficients.shape[1::2]), jnp.result_type(*moments))
    every = arange(count)[None]
    wanted = jnp.zeros(count, bool).at[states].set(True)[None]
    table = fold_blocks(mixtures, every, wanted, BLOCK_FRAMES, visit, table)
    mean, square = split_terms(mixtures, divide(table, table[..., :1]).swapaxes(0, 1))
    # Rounding may leave nothing of a narrow state's variance.
    variance = jnp.maximum(square - mean**2, 1e-5 * square + 1e-10)
    single = Mixtures(mean[:, None], variance[:, None], jnp.ones_like(mean[:, :1]))
    return natural(single).coefficients[states, 0, 0]
