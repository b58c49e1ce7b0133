"""The passes over speech: two searches that pick a lattice, and the recursion on one or on all."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import arange, divide, einsum
from .._jit import jitted
from .blocks import StateScores
from .constants import (
    COARSE_SCALE,
    EXACT_HISTORY_BYTES,
    EXACT_WINDOW,
    HISTORY_BYTES,
    KEPT_SHARED_STATES,
    KEPT_STATES,
    LONG_ARC,
    PARTS,
    TILE,
    WINDOW_EDGE,
)
from .given import coarse_scale, looked_up
from .graph import WarpRule, scaled
from .lattice import (
    Lattice,
    Pruning,
    by_part,
    is_doubtful,
    no_lattice,
    phones_that_fit,
    pick,
    search_sizes,
    tightened,
    with_crowded_tiles,
)
from .mixtures import GivenScores, Mixtures, state_count
from .recursion import IMPOSSIBLE
from .speech import Speech, busy_tiles, in_rows, real_frames
from .subgraph import farthest, merge_runs
from .sweep import Sweep, Tile, frame_steps, steps_per_tile
from .wide import search_wide


class AlignedTiles(NamedTuple):
    """One tile of an `Alignment`, or all of them."""

    states: Int[Array, "*tiles listed"]
    occupancy: Float[Array, "*tiles listed 64"]  # and in the 3-D search, a last axis of warps
    loops: Float[Array, "*tiles listed"]
    path: Int[Array, "*tiles 64"] | None = None
    entered: Bool[Array, "*tiles 64"] | None = None
    warps: Int[Array, "*tiles 64"] | None = None


class ScoreTable(NamedTuple):
    """The scores of a lattice's states."""

    table: Float[Array, "tiles parts listed frames*warps"]
    rows: Int[Array, "tiles listed"]  # each state's row in the table


class LatticeResult(NamedTuple):
    """What the recursion on a lattice leaves for each tile."""

    aligned: AlignedTiles
    doubted: Bool[Array, "*tiles"]
    margins: Int[Array, "*tiles parts listed"]  # from this pass's posteriors, for a later pass


class Passes(eqx.Module):
    """What an alignment is made from. The fields are `align_speech`'s arguments."""

    mixtures: Mixtures | GivenScores
    speech: Speech
    rule: WarpRule | None
    log_jacobians: Float[Array, " warps"] | None
    scale: Float[Array, ""]
    best: bool = eqx.field(static=True)
    pruning: Pruning = eqx.field(static=True)
    parallel: bool = eqx.field(static=True)  # whether whole rows are scored, and not blocks

    def _sweep(self, states: Array | int, score: Any, inputs: Any, **options: Any) -> Sweep:
        speech = dataclasses.replace(self.speech, graph=scaled(self.speech.graph, self.scale))
        return Sweep(speech, states, score, inputs, rule=self.rule, **options)

    def _adjusted(self, table: Float[Array, "rows frames*warps"]) -> Array:
        """Add the warps' Jacobians to some scores, and multiply them by the scale."""
        possible = table > IMPOSSIBLE / 2
        if self.log_jacobians is not None:
            table += jnp.resize(self.log_jacobians, table.shape[1:])[None]
        return jnp.where(possible, self.scale * table, IMPOSSIBLE)

    def _window_search(self, sweep: Sweep, chosen: Array, old: Lattice) -> Lattice:
        """`old`, with the chosen utterances' lattice picked from the posteriors in a window."""
        run = self.speech.phone_states
        reach = farthest(merge_runs(self.speech.graph, run))
        each = run // sweep.run

        def collect(tile: Tile) -> Lattice:
            phones = tile.states[::each] // each
            first, stop = tile.span // each
            posteriors = tile.posteriors.at[0].max(tile.before)[frame_steps(sweep.run)]
            posteriors = by_part(posteriors, each * tile.before[0].size)
            front = phones.min(where=tile.lacking.reshape(-1, each).any(1), initial=phones[-1] + 1)
            at_front = phones >= front - WINDOW_EDGE
            at_front |= reach[phones] >= jnp.maximum(front, phones + LONG_ARC)
            at_back = (phones < phones[0] + WINDOW_EDGE) & (phones[0] > first)
            edges = at_back | (at_front & (front < stop))
            return pick(phones, posteriors, edges, old.phones.shape[1])

        return sweep(chosen, collect, old)[1]

    def _unpruned(self, width: int, best: bool) -> Sweep:
        """A search with the real scores of all the states in a window of `width`."""
        speech = self.speech
        scores = StateScores(self.mixtures, self.parallel)

        def score(features: Array, listed: Array) -> tuple[Array, Array | None]:
            real = listed < len(speech.graph.loops)
            table, rows = scores.of_row(features, speech.graph.emissions[listed], real)
            return self._adjusted(table), rows

        limit = HISTORY_BYTES if speech.shared else EXACT_HISTORY_BYTES
        return self._sweep(width, score, in_rows(speech), best=best, history_bytes=limit)

    def _aligned_tile(self, tile: Tile) -> AlignedTiles:
        states = tile.states.clip(max=len(self.speech.graph.loops) - 1)
        if self.best:
            return _from_path(states, tile.cells, tile.entered, self.speech.features)
        return self._from_posteriors(states, tile.posteriors, tile.loops)

    def _from_posteriors(self, states: Array, posteriors: Array, loops: Array) -> AlignedTiles:
        """Keep a tile's likeliest states, and scale their posteriors to sum to 1."""
        posteriors = posteriors.swapaxes(0, 1)
        most = KEPT_SHARED_STATES if self.speech.shared else KEPT_STATES
        if self.speech.shared and len(states) > most:
            alike = self.speech.graph.emissions
            count = state_count(self.mixtures)
            posteriors, loops = (jax.ops.segment_sum(x, alike, count) for x in (posteriors, loops))
            states = jnp.zeros(count, jnp.int32).at[alike].max(states)
        mass = posteriors.reshape(len(loops), -1).sum(1)
        best = jax.lax.top_k(jax.lax.stop_gradient(mass), min(most, len(loops)))[1]
        kept = posteriors[best]
        kept = divide(kept, kept.sum([0, *range(2, kept.ndim)], keepdims=True))
        loops = loops[best] * divide(kept.reshape(len(best), -1).sum(1), mass[best])
        return AlignedTiles(states[best], kept, loops)

    def _blank_tiles(self, width: int) -> AlignedTiles:
        """What tiles with no frames hold."""
        features = self.speech.features
        states = jnp.zeros(width, jnp.int32)
        if self.best:
            one = _from_path(states, jnp.full(TILE, -1, jnp.int32), jnp.zeros(TILE, bool), features)
        else:
            zeros = jnp.zeros((TILE, width, *features.shape[1:-1]), features.dtype)
            one = jax.eval_shape(self._from_posteriors, states, zeros, states.astype(zeros.dtype))
            one = jax.tree.map(jnp.zeros_like, one)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(features) // TILE, *x.shape)), one)

    def blank_result(self, lattice: Lattice) -> LatticeResult:
        tiles, phones = lattice.phones.shape
        aligned = self._blank_tiles(phones * self.speech.phone_states)
        return LatticeResult(aligned, jnp.zeros(tiles, bool), lattice.margins)

    def _listed_states(self, lattice: Lattice) -> Int[Array, "tiles listed"]:
        run = self.speech.phone_states
        count = len(self.speech.graph.loops)
        states = jax.lax.collapse(run * lattice.phones[..., None] + arange(run)[None, None], 1)
        return jnp.where(states < 0, count, states.clip(max=count))

    def score_lattice(self, lattice: Lattice, chosen: Array) -> ScoreTable:
        """Score the chosen utterances' phones that have a margin."""
        speech = self.speech
        states = self._listed_states(lattice)
        listed = states.shape[1]
        real = busy_tiles(speech, chosen)[:, None] & (states < len(speech.graph.loops))
        wanted = (lattice.margins >= 0).repeat(speech.phone_states, 2) & real[:, None]

        # States that emit alike share the row of the first of them.
        emissions = speech.graph.emissions[states]
        blank = jnp.full(state_count(self.mixtures), listed, jnp.int32)
        rows = jax.vmap(lambda states: blank.at[states].min(arange(listed))[states])(emissions)
        wanted = jax.vmap(lambda x, rows: jnp.zeros_like(x).at[:, rows].max(x))(wanted, rows)
        table = StateScores(self.mixtures, self.parallel).of_rows(
            in_rows(speech, TILE // PARTS), emissions.repeat(PARTS, 0), wanted.reshape(-1, listed)
        )
        return ScoreTable(table.reshape(*wanted.shape, -1), rows)

    def on_lattice(
        self, lattice: Lattice, chosen: Array, scores: ScoreTable, old: LatticeResult
    ) -> tuple[Float[Array, "utterances 2"], LatticeResult]:
        """Run the recursion on the chosen utterances' lattice. This needs no mixtures."""
        run = self.speech.phone_states
        listed = scores.rows.shape[1]

        def score(own: ScoreTable, _: Array) -> tuple[Array, None]:
            return self._adjusted(own.table.swapaxes(0, 1)[own.rows].reshape(listed, -1)), None

        def collect(tile: Tile) -> LatticeResult:
            margins = lattice.margins[tile.number]
            warps = self.speech.features[0, ..., 0].size
            posteriors = tile.posteriors
            if posteriors is None:
                posteriors = jax.nn.one_hot(tile.cells, listed * warps)
            posteriors = by_part(jax.lax.stop_gradient(posteriors), run * warps)
            doubted = is_doubtful(margins, lattice.edges[tile.number], posteriors, tile.lacking)
            later = margins if self.best else tightened(margins, posteriors)
            return LatticeResult(self._aligned_tile(tile), doubted, later)

        sweep = self._sweep(self._listed_states(lattice), score, scores, best=self.best)
        totals, found = sweep(chosen, collect, old)
        lost = busy_tiles(self.speech, chosen & (totals[:, 0] == -jnp.inf))
        return totals, found._replace(doubted=found.doubted | lost)


def _from_path(
    states: Array, cells: Int[Array, " tile"], entered: Array, like: Array
) -> AlignedTiles:
    """A best path through one tile, with a slot for each visit. `like` is the features."""
    path, warps = divmod(cells, like.shape[1] if like.ndim == 3 else 1)
    slots = jnp.where(cells < 0, TILE, jnp.cumsum(entered.at[0].set(False), dtype=cells.dtype))
    occupancy = jax.nn.one_hot(slots, TILE, dtype=like.dtype, axis=0)
    path = states[path]
    visited = jnp.zeros_like(path).at[slots].set(path, mode="drop")
    loops = occupancy.sum(1, where=~entered[None])
    rows = AlignedTiles(visited, occupancy, loops, jnp.where(cells < 0, -1, path), entered)
    if like.ndim == 2:
        return rows
    occupancy = occupancy[..., None] * jax.nn.one_hot(warps, like.shape[1], dtype=like.dtype)[None]
    return rows._replace(occupancy=occupancy, warps=jnp.where(cells < 0, -1, warps))


@jitted(scans=True)
def coarse_search(passes: Passes, gaussians: Array | GivenScores) -> Lattice:
    """Search with a phone as one state, which scores as the best of its states' `gaussians`."""
    speech = passes.speech
    run = speech.phone_states
    softening = coarse_scale(speech) if isinstance(gaussians, GivenScores) else COARSE_SCALE
    factor = passes.scale * softening

    def score(given: tuple[Array, Array], phones: Array) -> tuple[Array, None]:
        x, real = given
        states = run * phones[None] + np.arange(run, dtype=np.int32)[:, None]
        pool = jax.nn.one_hot(frame_steps(run), steps_per_tile(run), dtype=x.dtype)
        pool = jnp.where(real[:, None], pool, 0)
        if isinstance(gaussians, GivenScores):
            table = looked_up(x, speech.graph.emissions[states.ravel()], states.ravel() >= 0)
            table = einsum("rntw,tp->rnpw", table.reshape(*states.shape, TILE, -1), pool)
        else:  # a score is linear in the terms, so those of a step's frames are summed first
            terms = jnp.concatenate([jnp.ones_like(x.T[:1]), x.T, x.T**2])
            terms = einsum("etw,tp->epw", terms.reshape(len(terms), TILE, -1), pool)
            table = einsum("rne,epw->rnpw", gaussians[states], terms)
        table = functools.reduce(jnp.maximum, table)
        if passes.log_jacobians is not None:
            table += jnp.outer(pool.sum(0), passes.log_jacobians)[None]
        return factor * table.reshape(len(table), -1), None

    inputs = in_rows(speech), real_frames(speech).reshape(-1, TILE)
    sweep = passes._sweep(search_sizes(speech, passes.pruning)[1], score, inputs, run=run)
    lattice = passes._window_search(sweep, speech.lengths > 0, no_lattice(speech, passes.pruning))
    return with_crowded_tiles(lattice, speech)


@jitted(scans=True)
def exact_search(passes: Passes, chosen: Bool[Array, " utterances"], old: Lattice) -> Lattice:
    phones = phones_that_fit(passes.speech, EXACT_WINDOW * passes.pruning.window)
    sweep = passes._unpruned(phones * passes.speech.phone_states, best=False)
    return passes._window_search(sweep, chosen, old)


@jitted("wide", scans=True)
def on_whole_graphs(
    passes: Passes, wide: bool
) -> tuple[Float[Array, "utterances 2"], AlignedTiles]:
    width = min(passes.speech.most_states, len(passes.speech.graph.loops))
    sweep = passes._unpruned(width, passes.best)
    if wide:
        return search_wide(sweep, passes._aligned_tile, passes._blank_tiles(width))
    return sweep(passes.speech.lengths > 0, passes._aligned_tile, passes._blank_tiles(width))
