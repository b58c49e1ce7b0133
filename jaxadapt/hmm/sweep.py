"""The recursion over a speaker's utterances, a tile of frames at a time, on a few states a tile."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import arange
from .._loops import scan_first
from .constants import HISTORY_BYTES, STEP_FRAMES, TILE, WINDOW_BEAM, WINDOW_BEHIND, WINDOW_EDGE
from .graph import Graph, WarpRule
from .recursion import (
    IMPOSSIBLE,
    advance,
    backtrace,
    backward,
    finish,
    finite_or_zero,
    with_axes_of,
)
from .speech import Speech, busy_tiles, tile_places
from .subgraph import locate, merge_runs, subgraph

T = TypeVar("T")


def steps_per_tile(run: int) -> int:
    """The number of steps in a tile, when `run` states count as one."""
    return -(-TILE // min(run, STEP_FRAMES))


def frame_steps(run: int) -> Int[np.ndarray, " tile"]:
    """The step that each frame of a tile falls in."""
    return np.arange(TILE, dtype=np.int32) * steps_per_tile(run) // TILE


def middle_frames(
    steps: Int[np.ndarray, " tile"],
) -> tuple[Int[np.ndarray, " steps"], Int[np.ndarray, " steps"]]:
    """Each step's middle frame, and its number of frames."""
    sizes = np.bincount(steps)
    return sizes.cumsum() - (sizes + 1) // 2, sizes


def lengths_in_steps(lengths: Int[Array, " utterances"], run: int) -> Int[Array, " utterances"]:
    """Convert the utterances' lengths from frames to steps."""
    last = lengths - 1
    count = steps_per_tile(run)
    return last // TILE * count + last % TILE * count // TILE + 1


class Tile(NamedTuple):
    """A tile as the backward pass leaves it: with posteriors and loops, or with a best path."""

    states: Int[Array, " listed"]
    number: Any = None
    span: Any = None  # (2,): its utterance's first state, and the one after the last
    lacking: Any = None  # (listed,): which states lost arcs in `subgraph`
    before: Any = None  # (listed, *warps): the posteriors of the frame before the tile
    posteriors: Any = None  # (steps, listed, *warps)
    loops: Any = None  # (listed,)
    cells: Any = None  # (steps,): the path, as `backtrace` gives it
    entered: Any = None  # (steps,)


class _Extent(NamedTuple):
    """Where a tile lies in its utterance."""

    first: Int[Array, "*tiles"]  # its first step
    length: Int[Array, "*tiles"]  # the utterance's number of steps
    span: Int[Array, "*tiles 2"]  # the utterance's states


def _window(
    alpha: Float[Array, "listed *warps"], old: Array, span: Array, first: Array, padding: int
) -> Int[Array, " listed"]:
    """The next tile's window of states, given the `old` window's `alpha`, whose best is 0."""
    width = len(alpha)
    alpha = alpha.reshape(len(alpha), -1).max(1)
    least, most = (int(share * width) for share in WINDOW_BEHIND)
    best = alpha.argmax()
    last = (alpha > -WINDOW_BEAM * width).argmax() - WINDOW_EDGE - 1
    moved = old[0] + jnp.clip(last, best - most, best - least).clip(0).astype(old.dtype)
    start = jnp.where(first, span[0], jnp.minimum(moved, span[1] - width).clip(span[0]))
    states = start + arange(width)
    return jnp.where(states < span[1], states, padding)


def _relisted(values: Float[Array, "listed *warps"], old: Array, new: Array, fill: float) -> Array:
    """Move values from the `old` list of states to the `new` one."""
    slots, found = locate(old, new)
    return jnp.where(with_axes_of(found, values), values[slots], fill)


@dataclasses.dataclass(frozen=True)
class Sweep:
    """One kind of search through some speech.

    Attributes:
        speech: What is searched.
        states: Each tile's list of states, as for `subgraph`; or the width of a window that follows
            the best state along the graph. If the speech's graph is shared, every tile has it all.
        score: Takes a tile's row of `inputs` and its states. It returns a table of scores, and each
            state's row in that table, or None if the rows are in the states' order.
        inputs: Arrays with a row for each tile.
        best: Whether to find the best path, or posteriors.
        rule: For the 3-D search.
        run: How many states count as one. Time then goes by in steps of several frames.
        history_bytes: A longer history is not kept, and the backward pass recomputes it.
    """

    speech: Speech
    states: Int[Array, "tiles listed"] | int
    score: Callable[[Any, Array], tuple[Float[Array, "rows steps*warps"], Array | None]]
    inputs: Any
    best: bool = False
    rule: WarpRule | None = None
    run: int = 1
    history_bytes: int = HISTORY_BYTES

    @property
    def graph(self) -> Graph:
        return merge_runs(self.speech.graph, self.run) if self.run > 1 else self.speech.graph

    @property
    def width(self) -> int:
        return self.states if isinstance(self.states, int) else self.states.shape[1]

    def _extents(self) -> _Extent:
        owners, position = tile_places(self.speech)
        first = position // TILE * steps_per_tile(self.run)
        length = lengths_in_steps(self.speech.lengths[owners], self.run)
        return _Extent(first, length, jnp.asarray(self.speech.spans)[owners] // self.run)

    def _times(self, extent: _Extent) -> Int[Array, " steps"]:
        return extent.first + jnp.arange(steps_per_tile(self.run), dtype=extent.first.dtype)

    def _advance(
        self, graph: Graph, alpha: Array, states: Array, given: Any, extent: _Extent
    ) -> Any:
        """Run the recursion through one tile.

        Returns:
            - the next `alpha`;
            - what the tile adds to its utterance's score, and to the ceiling;
            - where the walk back starts, if the utterance ends here;
            - what the walk back needs: the tile's graph, its `lacking` states, and the history.
        """
        times = self._times(extent)
        length = extent.length
        table, rows = self.score(given, states)
        part = None
        lacking = jnp.zeros(len(states), bool)
        if not self.speech.shared:
            # A short list has less to average over than a window, so it needs more room.
            room = len(states) * (self.run if isinstance(self.states, int) else 1.1)
            scored = (table > IMPOSSIBLE / 2).any(1)
            used = scored if rows is None else scored[rows]
            part, lacking = subgraph(graph, states, int(room), used)
            graph = part
        table = table.reshape(len(table), len(times), -1)
        tops = finite_or_zero(table.max((0, 2)))
        scores = (table - jax.lax.stop_gradient(tops)[None, :, None]).swapaxes(0, 1)
        scores = scores.reshape(*scores.shape[:2], *alpha.shape[1:])
        graph = dataclasses.replace(graph, emissions=rows)
        alpha, _, history = advance(
            graph, alpha, scores, times, length, self.best, self.rule, False
        )
        top = jax.lax.stop_gradient(finite_or_zero(alpha.max()))
        alpha -= top
        ceiling = tops.sum(where=times < length)
        total, ending = finish(graph.final, alpha, jnp.zeros_like(top), length, self.best)
        added = jax.lax.stop_gradient(ceiling) + top + jnp.where(times[-1] + 1 < length, 0, total)
        return alpha, jnp.stack([added, ceiling]), ending, (part, lacking, history)

    def __call__(
        self, chosen: Bool[Array, " utterances"], collect: Callable[[Tile], T], result: T
    ) -> tuple[Float[Array, "utterances 2"], T]:
        """Search the chosen utterances, and put what `collect` makes of each tile into `result`.

        Returns:
            - each utterance's score, and its ceiling: that with every frame in its best state;
            - the result.
        """
        speech = self.speech
        graph = self.graph
        wanted = busy_tiles(speech, chosen)
        busy = wanted.sum(dtype=jnp.int32)
        # The wanted tiles come first. The others get a number past the last, and write nothing.
        order = jnp.sort(jnp.where(wanted, arange(len(wanted)), len(wanted)))
        lists = None if isinstance(self.states, int) else self.states
        inputs, lists, extents = jax.tree.map(
            lambda x: x[order], (self.inputs, lists, self._extents())
        )
        blank = jnp.zeros((self.width, *speech.features.shape[1:-1]), speech.features.dtype)
        every = arange(self.width)
        size = order.size * steps_per_tile(self.run) * blank.size * (2 if self.best else 5)
        keep = size <= self.history_bytes

        def forward(carry: tuple[Array, Array], given: tuple) -> tuple[tuple, tuple]:
            alpha, old = carry
            inputs, states, extent = given
            if speech.shared:
                states = old
            else:
                if states is None:
                    states = _window(alpha, old, extent.span, extent.first == 0, len(graph.loops))
                alpha = _relisted(alpha, old, states, IMPOSSIBLE)
            after, added, ending, saved = self._advance(graph, alpha, states, inputs, extent)
            return (after, states), (added, (states, ending, saved if keep else alpha))

        def back(carry: tuple[Array, Array, T], given: tuple) -> tuple[tuple, None]:
            after, later, result = carry
            number, inputs, extent, (states, ending, saved) = given
            if not keep:
                saved = self._advance(graph, saved, states, inputs, extent)[3]
            part, lacking, history = saved
            times = self._times(extent)
            if self.best:
                state, warp = divmod(after, blank[0].size)
                cell = locate(states, later[state])[0] * blank[0].size + warp
                after = jnp.where(after < 0, -1, cell)
            elif not speech.shared:
                after = _relisted(after, later, states, 0)
            after = jnp.where(times[-1] + 1 < extent.length, after, ending)
            walk: Any = backtrace if self.best else backward
            before, *found = walk(part or graph, after, history, times, extent.length, self.rule)
            if self.best:
                found = [None, None, *found]
            tile = Tile(states, number, extent.span, lacking, before, *found)
            result = jax.tree.map(
                lambda table, row: table.at[number].set(row, mode="drop"), result, collect(tile)
            )
            return (before, states, result), None

        _, (added, kept) = scan_first(busy, forward, (blank, every), (inputs, lists, extents))
        start = jnp.zeros_like(kept[1][0]), every, result
        given = order, None if keep else inputs, extents, kept
        result = scan_first(busy, back, start, given, reverse=True)[0][2]
        owners = tile_places(speech)[0].at[order].get(mode="fill", fill_value=len(chosen))
        totals = jnp.zeros((len(chosen), 2), added.dtype).at[owners].add(added, mode="drop")
        return totals, result
