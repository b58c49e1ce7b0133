"""The recursion over a speaker's utterances, a tile of frames at a time, on a few states a tile."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._loops import scan_first
from .constants import HISTORY_BYTES, STEP_FRAMES, TILE, WINDOW_BEAM, WINDOW_BEHIND, WINDOW_EDGE
from .graph import Graph, WarpRule
from .recursion import IMPOSSIBLE, advance, backward, finish, level, trace
from .speech import Speech, places
from .subgraph import locate, merge_runs, subgraph

T = TypeVar("T")


def steps(run: int) -> Int[np.ndarray, " tile"]:
    """The step that each frame of a tile falls in, when `run` states count as one."""
    count = -(-TILE // min(run, STEP_FRAMES))
    return np.arange(TILE, dtype=np.int32) * count // TILE


def middles(
    steps: Int[np.ndarray, " tile"],
) -> tuple[Int[np.ndarray, " steps"], Int[np.ndarray, " steps"]]:
    """Each step's middle frame, and its number of frames."""
    sizes = np.bincount(steps)
    return sizes.cumsum() - (sizes + 1) // 2, sizes


def in_steps(lengths: Int[Array, " utterances"], run: int) -> Int[Array, " utterances"]:
    """The numbers of steps that so many frames fall in."""
    last = lengths - 1
    count = int(steps(run)[-1]) + 1
    return last // TILE * count + last % TILE * count // TILE + 1


class Tile(NamedTuple):
    """A tile as the backward pass leaves it: with posteriors and loops, or with a best path."""

    states: Int[Array, " listed"]
    number: Any = None
    span: Any = None  # (2,), of its utterance's states
    lacking: Any = None  # (listed,), as from `subgraph`
    before: Any = None  # the posteriors of the frame before it
    posteriors: Any = None  # (steps, listed, *warps)
    loops: Any = None  # (listed,)
    cells: Any = None  # (steps,), as from `trace`
    entered: Any = None


class _Clock(NamedTuple):
    """Where a tile lies in its utterance."""

    first: Int[Array, "*tiles"]  # its first step
    length: Int[Array, "*tiles"]  # the utterance's number of steps
    span: Int[Array, "*tiles 2"]  # the utterance's states


def _busy_tiles(
    speech: Speech, chosen: Bool[Array, " utterances"]
) -> tuple[Int[Array, " tiles"], Int[Array, ""]]:
    """The chosen utterances' tiles in order, padded with one past the last; and their number."""
    owners, position = (x[::TILE] for x in places(speech))
    busy = chosen[owners] & (position < speech.lengths[owners])
    order = jnp.sort(jnp.where(busy, jnp.arange(len(busy), dtype=jnp.int32), len(busy)))
    return order, busy.sum(dtype=jnp.int32)


def _window(
    alpha: Float[Array, "listed *warps"], old: Array, span: Array, first: Array, padding: int
) -> Int[Array, " listed"]:
    """The run of states that follows `old`, where the best of the scores `alpha` is 0."""
    width = len(alpha)
    alpha = alpha.reshape(len(alpha), -1).max(1)
    least, most = (int(share * width) for share in WINDOW_BEHIND)
    best = alpha.argmax()
    last = (alpha > -WINDOW_BEAM * width).argmax() - WINDOW_EDGE - 1
    moved = old[0] + jnp.clip(last, best - most, best - least).clip(0).astype(old.dtype)
    start = jnp.where(first, span[0], jnp.minimum(moved, span[1] - width).clip(span[0]))
    states = start + jnp.arange(width, dtype=old.dtype)
    return jnp.where(states < span[1], states, padding)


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
        best: Whether to find the best path, or posteriors.
        rule: For the 3-D search.
        run: How many states count as one. Time and the scores then go by in `steps`.
        history_bytes: A longer history is not kept, and the backward pass works it out again.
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

    def _clocks(self) -> _Clock:
        owners, position = (x[::TILE] for x in places(self.speech))
        first = position // TILE * (int(steps(self.run)[-1]) + 1)
        length = in_steps(self.speech.lengths[owners], self.run)
        return _Clock(first, length, jnp.asarray(self.speech.spans)[owners] // self.run)

    def _times(self, clock: _Clock) -> Int[Array, " steps"]:
        return clock.first + jnp.arange(steps(self.run)[-1] + 1, dtype=clock.first.dtype)

    def _advance(self, graph: Graph, alpha: Array, states: Array, given: Any, clock: _Clock) -> Any:
        """Run the recursion through one tile.

        Returns:
            - the next `alpha`;
            - what the tile adds to its utterance's score, and to the ceiling;
            - where the walk back starts, if the utterance ends here;
            - what the walk back needs: the tile's graph, its `lacking` states, and the history.
        """
        times = self._times(clock)
        length = clock.length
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
        tops = level(table.max((0, 2)))
        scores = (table - jax.lax.stop_gradient(tops)[None, :, None]).swapaxes(0, 1)
        scores = scores.reshape(*scores.shape[:2], *alpha.shape[1:])
        graph = dataclasses.replace(graph, emissions=rows)
        alpha, _, history = advance(
            graph, alpha, scores, times, length, self.best, self.rule, False
        )
        top = jax.lax.stop_gradient(level(alpha.max()))
        alpha -= top
        ceiling = tops.sum(where=times < length)
        total, ending = finish(graph.final, alpha, jnp.zeros_like(top), length, self.best)
        taken = jax.lax.stop_gradient(ceiling) + top + jnp.where(times[-1] + 1 < length, 0, total)
        return alpha, jnp.stack([taken, ceiling]), ending, (part, lacking, history)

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
        order, busy = _busy_tiles(speech, chosen)
        lists = None if isinstance(self.states, int) else self.states
        inputs, lists, clocks = jax.tree.map(
            lambda x: x[order], (self.inputs, lists, self._clocks())
        )
        blank = jnp.zeros((self.width, *speech.features.shape[1:-1]), speech.features.dtype)
        every = jnp.arange(self.width, dtype=jnp.int32)
        size = order.size * (steps(self.run)[-1] + 1.0) * blank.size * (2 if self.best else 5)
        keep = size <= self.history_bytes

        def forward(carry: tuple[Array, Array], given: tuple) -> tuple[tuple, tuple]:
            alpha, old = carry
            inputs, states, clock = given
            if speech.shared:
                states = old
            else:
                if states is None:
                    states = _window(alpha, old, clock.span, clock.first == 0, len(graph.loops))
                alpha = _relisted(alpha, old, states, IMPOSSIBLE)
            after, taken, ending, past = self._advance(graph, alpha, states, inputs, clock)
            return (after, states), (taken, (states, ending, past if keep else alpha))

        def back(carry: tuple[Array, Array, T], given: tuple) -> tuple[tuple, None]:
            after, later, result = carry
            number, inputs, clock, (states, ending, past) = given
            if not keep:
                past = self._advance(graph, past, states, inputs, clock)[3]
            part, lacking, history = past
            times = self._times(clock)
            if self.best:
                state, warp = divmod(after, blank[0].size)
                cell = locate(states, later[state])[0] * blank[0].size + warp
                after = jnp.where(after < 0, -1, cell)
            elif not speech.shared:
                after = _relisted(after, later, states, 0)
            after = jnp.where(times[-1] + 1 < clock.length, after, ending)
            walk = trace if self.best else backward
            before, *found = walk(part or graph, after, history, times, clock.length, self.rule)
            tile = Tile(
                states, number, clock.span, lacking, before, *[None] * 2 * self.best, *found
            )
            result = jax.tree.map(
                lambda table, row: table.at[number].set(row, mode="drop"), result, collect(tile)
            )
            return (before, states, result), None

        _, (taken, kept) = scan_first(busy, forward, (blank, every), (inputs, lists, clocks))
        start = jnp.zeros_like(kept[1][0]), every, result
        given = order, None if keep else inputs, clocks, kept
        result = scan_first(busy, back, start, given, reverse=True)[0][2]
        owners = places(speech)[0][::TILE].at[order].get(mode="fill", fill_value=len(chosen))
        totals = jnp.zeros((len(chosen), 2), taken.dtype).at[owners].add(taken, mode="drop")
        return totals, result
