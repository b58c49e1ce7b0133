"""The recursion over a speaker's utterances, a tile of frames at a time, on a few states a tile.

Utterances lie end to end in lanes, and the lanes go side by side.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._loops import scan_first
from .graph import Graph, WarpRule
from .recursion import IMPOSSIBLE, advance, backward, finish, trace
from .speech import TILE, Speech, places
from .subgraph import locate, merge_runs, subgraph

T = TypeVar("T")

_HISTORY_BYTES = 2**28  # a longer history is not kept, and the backward pass works it out again
_LONGEST_STEP = 3  # frames; a phone may take no more, whatever its number of states
_BEAM = 0.25  # for each state of a window: it keeps those so near the best,
_BEHIND = 1 / 8, 3 / 5  # but the share of it that lies behind the best stays within these
EDGE = 5  # the phones at each end of a window that count as its edge


def steps(run: int) -> Int[np.ndarray, " tile"]:
    """The step that each frame of a tile falls in, when `run` states count as one."""
    count = -(-TILE // min(run, _LONGEST_STEP))
    return np.arange(TILE, dtype=np.int32) * count // TILE


def middles(
    steps: Int[np.ndarray, " tile"],
) -> tuple[Int[np.ndarray, " steps"], Int[np.ndarray, " steps"]]:
    """Each step's middle frame, and its number of frames."""
    sizes = np.bincount(steps)
    return sizes.cumsum() - (sizes + 1) // 2, sizes


class Tile(NamedTuple):
    """A tile as the backward pass leaves it: with posteriors and loops, or with a best path."""

    number: Int[Array, ""]
    span: Int[Array, "2"]  # of its utterance's states
    states: Int[Array, " listed"]
    lacking: Bool[Array, " listed"]  # as from `subgraph`
    before: Array  # the posteriors of the frame before it
    posteriors: Any = None  # (steps, listed, *warps)
    loops: Any = None  # (listed,)
    cells: Any = None  # (steps,), as from `trace`
    entered: Any = None


def _lanes(
    speech: Speech, chosen: Bool[Array, " utterances"], parallel: bool
) -> tuple[Int[Array, "turns lanes"], Int[Array, ""]]:
    """The tile that each lane takes at each turn, or one past the last; and the busy turns."""
    tiles, longest = len(speech.features) // TILE, -(-speech.most_frames // TILE)
    lanes = min(-(-2 * tiles // longest), len(chosen)) if parallel else 1
    turns = min(-(-tiles // lanes) + longest, tiles)
    owners, position = (x[::TILE] for x in places(speech))
    counts = jnp.where(chosen, -(-speech.lengths // TILE), 0)
    firsts = counts.cumsum(dtype=counts.dtype) - counts
    lane = firsts // (-(-counts.sum(dtype=counts.dtype) // lanes)).clip(1)
    turn = (firsts - jax.ops.segment_min(firsts, lane, lanes)[lane])[owners] + position // TILE
    turn = jnp.where(position // TILE < counts[owners], turn, turns)
    order = jnp.full((turns, lanes), tiles, jnp.int32)
    order = order.at[turn, lane[owners]].set(jnp.arange(tiles, dtype=jnp.int32), mode="drop")
    return order, (order < tiles).any(1).sum(dtype=jnp.int32)


def _window(
    alpha: Float[Array, "listed *warps"], old: Array, span: Array, first: Array, padding: int
) -> Int[Array, " listed"]:
    """The run of states that follows `old`, where the best of the scores `alpha` is 0."""
    width, alpha = len(alpha), alpha.reshape(len(alpha), -1).max(1)
    least, most = (int(share * width) for share in _BEHIND)
    best, last = alpha.argmax(), (alpha > -_BEAM * width).argmax() - EDGE - 1
    moved = old[0] + jnp.clip(last, best - most, best - least).clip(0).astype(old.dtype)
    start = jnp.where(first, span[0], jnp.minimum(moved, span[1] - width).clip(span[0]))
    states = start + jnp.arange(width, dtype=old.dtype)
    return jnp.where(states < span[1], states, padding)


def _level(top: Array) -> Array:
    """What may be taken out of some scores: nothing if all are impossible, and so they stay."""
    return jnp.where(top > IMPOSSIBLE / 2, top, 0)


def _relisted(values: Float[Array, "listed *warps"], old: Array, new: Array, fill: float) -> Array:
    places, found = locate(old, new)
    return jnp.where(found.reshape(-1, *[1] * (values.ndim - 1)), values[places], fill)


@dataclasses.dataclass(frozen=True)
class Sweep:
    """One kind of search through some speech.

    Attributes:
        speech: What is searched.
        states: Each tile's, as for `subgraph`; or the width of a window that follows the best
            state along the graph. If the speech's graph is shared, every tile has all of it.
        score: From a tile's row of `inputs` and its states, the scores; and each state's row
            among them, unless they are in order.
        inputs: Arrays with a row for each tile.
        parallel: Whether to use many lanes.
        best: Whether to find the best path, or posteriors.
        rule: For the 3-D search.
        run: How many states count as one. Time and the scores then go by in `steps`.
        frugal: Keep no history, however short.
    """

    speech: Speech
    states: Int[Array, "tiles listed"] | int
    score: Callable[[Any, Array], tuple[Float[Array, "rows steps*warps"], Array | None]]
    inputs: Any
    parallel: bool
    best: bool = False
    rule: WarpRule | None = None
    run: int = 1
    frugal: bool = False

    def _clocks(self) -> Int[Array, "tiles 4"]:
        """Each tile's first step, and its utterance's number of steps and span of states."""
        (owners, position), step = (x[::TILE] for x in places(self.speech)), steps(self.run)
        last, count = self.speech.lengths[owners] - 1, int(step[-1]) + 1
        length = last // TILE * count + last % TILE * count // TILE + 1
        span = jnp.asarray(self.speech.spans)[owners] // self.run
        return jnp.column_stack([position // TILE * count, length, span])

    def _times(self, clock: Int[Array, "4"]) -> Int[Array, " steps"]:
        return clock[0] + jnp.arange(steps(self.run)[-1] + 1, dtype=clock.dtype)

    def _advance(self, graph: Graph, alpha: Array, states: Array, given: Any, clock: Array) -> Any:
        """The next `alpha`, the tile's score and ceiling, the path's end if here, and history."""
        times, length, (table, rows) = self._times(clock), clock[1], self.score(given, states)
        part, lacking = None, jnp.zeros(len(states), bool)
        if not self.speech.shared:
            # A short list has less to average over than a window, so it needs more room.
            room = len(states) * (self.run if isinstance(self.states, int) else 1.1)
            scored = (table > IMPOSSIBLE / 2).any(1)
            used = scored if rows is None else scored[rows]
            part, lacking = subgraph(graph, states, int(room), used)
            graph = part
        table = table.reshape(len(table), len(times), -1)
        tops = _level(table.max((0, 2)))
        scores = (table - jax.lax.stop_gradient(tops)[None, :, None]).swapaxes(0, 1)
        scores = scores.reshape(*scores.shape[:2], *alpha.shape[1:])
        graph, best = dataclasses.replace(graph, emissions=rows), self.best
        alpha, _, history = advance(graph, alpha, scores, times, length, best, self.rule, False)
        top, ceiling = _level(alpha.max()), tops.sum(where=times < length)
        alpha, taken = alpha - jax.lax.stop_gradient(top), jax.lax.stop_gradient(ceiling + top)
        total, ending = finish(graph.final, alpha, jnp.zeros_like(top), length, self.best)
        taken += jnp.where(times[-1] + 1 < length, 0, total)
        return alpha, jnp.stack([taken, ceiling]), ending, (part, lacking, history)

    def __call__(
        self, chosen: Bool[Array, " utterances"], collect: Callable[[Tile], T], result: T
    ) -> tuple[Float[Array, "utterances 2"], T]:
        """Search the chosen utterances, and put what `collect` makes of each tile into `result`.

        Returns:
            Each one's score and what that would be with every frame in its best state; the result.
        """
        speech, states = self.speech, self.states
        graph = merge_runs(speech.graph, self.run) if self.run > 1 else speech.graph
        order, busy = _lanes(speech, chosen, self.parallel)
        width, lists = (states, None) if isinstance(states, int) else (states.shape[1], states)
        by_tile = self.inputs, lists, self._clocks()
        inputs, lists, clocks = jax.tree.map(lambda x: x[order], by_tile)
        blank = jnp.zeros((width, *speech.features.shape[1:-1]), speech.features.dtype)
        start = blank, jnp.arange(width, dtype=jnp.int32)
        size = order.size * (steps(self.run)[-1] + 1.0) * blank.size * (2 if self.best else 5)
        keep = size <= _HISTORY_BYTES and not self.frugal

        def forward(carry: tuple[Array, Array], given: tuple) -> tuple[tuple, tuple]:
            (alpha, old), (inputs, states, clock) = carry, given
            if speech.shared:
                states = old
            else:
                if states is None:
                    states = _window(alpha, old, clock[2:], clock[0] == 0, len(graph.loops))
                alpha = _relisted(alpha, old, states, IMPOSSIBLE)
            after, taken, ending, past = self._advance(graph, alpha, states, inputs, clock)
            return (after, states), (taken, (states, ending, past if keep else alpha))

        def back(carry: tuple[Array, Array], given: tuple) -> tuple[tuple, T]:
            (after, later), (number, inputs, clock, (states, ending, past)) = carry, given
            if not keep:
                past = self._advance(graph, past, states, inputs, clock)[3]
            (part, lacking, history), times, length = past, self._times(clock), clock[1]
            if self.best:
                state, warp = divmod(after, blank[0].size)
                cell = locate(states, later[state])[0] * blank[0].size + warp
                after = jnp.where(after < 0, -1, cell)
            elif not speech.shared:
                after = _relisted(after, later, states, 0)
            after = jnp.where(times[-1] + 1 < length, after, ending)
            walk = trace if self.best else backward
            before, *found = walk(part or graph, after, history, times, length, self.rule)
            tile = Tile(number, clock[2:], states, lacking, before, *[None] * 2 * self.best, *found)
            return (before, states), collect(tile)

        def back_in_lanes(carry: tuple[tuple, T], given: tuple) -> tuple[tuple, None]:
            lanes, rows = jax.vmap(back)(carry[0], given)

            def put(table: Array, rows: Array) -> Array:
                return table.at[given[0]].set(rows, mode="drop", unique_indices=True)

            return (lanes, jax.tree.map(put, carry[1], rows)), None

        start = jax.tree.map(lambda x: jnp.broadcast_to(x, (order.shape[1], *x.shape)), start)
        _, (taken, kept) = scan_first(busy, jax.vmap(forward), start, (inputs, lists, clocks))
        start = jnp.zeros_like(kept[1][0]), start[1]
        given = order, None if keep else inputs, clocks, kept
        (_, result), _ = scan_first(busy, back_in_lanes, (start, result), given, reverse=True)
        owners = places(speech)[0][::TILE].at[order].get(mode="fill", fill_value=len(chosen))
        totals = jnp.zeros((len(chosen), 2), taken.dtype).at[owners].add(taken, mode="drop")
        return totals, result
