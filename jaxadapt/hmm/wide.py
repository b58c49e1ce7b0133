"""The wide layout, for accelerators: every utterance at once, with no pruning and no branches.

A speaker's graphs lie side by side in one `Graph`. So one run of the recursion serves all the
utterances, if each state is given the scores and the length of its own. A *turn* is one tile's
worth of steps, and the number of turns follows the longest utterance.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import arange, varying
from .._device import budget_gigabytes
from .blocks import map_in_chunks
from .constants import NEARBY_PHONES, TILE, WIDE_TABLES, WIDE_UNROLL
from .graph import Graph
from .recursion import (
    IMPOSSIBLE,
    advance,
    backtrace,
    backward,
    finish,
    finite_or_zero,
    with_axes_of,
)
from .speech import Speech, by_utterance, tile_places
from .subgraph import copies, without_junctions
from .sweep import Sweep, Tile, lengths_in_steps

T = TypeVar("T")


def _turns(speech: Speech) -> int:
    return -(-min(speech.most_frames, len(speech.features)) // TILE)


def wide_gigabytes(speech: Speech) -> float:
    """The memory that a search of one speaker's speech takes in this layout."""
    states = len(speech.graph.loops) * (len(speech.lengths) if speech.shared else 1)
    warps = math.prod(speech.features.shape[1:-1])
    entries = WIDE_TABLES * _turns(speech) * TILE * states * warps
    return entries * speech.features.dtype.itemsize / 1e9


def fits_wide(speech: Speech) -> bool:
    return wide_gigabytes(speech) <= budget_gigabytes()


class _Layout(NamedTuple):
    """Where the utterances lie in the one graph that is searched."""

    graph: Graph
    windows: Int[Array, "utterances width"]  # their states, padded with the graph's number of them
    owners: Int[Array, " states"]  # each state's utterance; past the last for one that has none
    columns: Int[Array, " states"]  # its place in that utterance's window

    def in_windows(self, values: Float[Array, "states *rest"], fill: float) -> Array:
        """Gather the values of each utterance's states into a row."""
        return values.at[self.windows].get(mode="fill", fill_value=fill)

    def by_state(self, values: Array) -> Array:
        """Give each state the value of its utterance."""
        return values.at[self.owners].get(mode="fill", fill_value=0)


def _layout(sweep: Sweep) -> _Layout:
    speech = sweep.speech
    graph = sweep.graph
    count = len(speech.lengths)
    numbers = arange(count)[:, None]
    places = arange(sweep.width)[None]
    if speech.shared:
        graph = copies(graph, count)
        windows = count * places + numbers
    else:
        graph = without_junctions(graph, speech.most_arcs) if speech.most_arcs else graph
        firsts, stops = jnp.asarray(speech.spans).T[..., None] // sweep.run
        windows = jnp.where(firsts + places < stops, firsts + places, len(graph.loops))
    unused = jnp.full(len(graph.loops), count, jnp.int32).at[windows]
    owners, columns = (unused.set(x, mode="drop") for x in (numbers, places))
    return _Layout(dataclasses.replace(graph, emissions=None), windows, owners, columns)


def _scores(
    sweep: Sweep, states: Int[Array, "tiles width"]
) -> tuple[Float[Array, "tiles width steps *warps"], Float[Array, "tiles steps"]]:
    """Each tile's scores less the best score of each step, and those best scores."""
    warps = sweep.speech.features.shape[1:-1]

    def score(tile: tuple[Any, Array]) -> Array:
        table, rows = sweep.score(*tile)
        return table if rows is None else table[rows]

    table = map_in_chunks(score, (sweep.inputs, states))
    table = table.reshape(*states.shape, -1, *warps)
    tops = jax.lax.stop_gradient(finite_or_zero(table.max([1, *range(3, table.ndim)])))
    return table - with_axes_of(tops[:, None], table), tops


def _forward(
    sweep: Sweep,
    layout: _Layout,
    scores: Float[Array, "turns steps states *warps"],
    times: Int[Array, "turns steps"],
    lengths: Int[Array, " utterances"],
) -> tuple[Float[Array, " utterances"], Array, Any]:
    """Each utterance's score, where its walk back starts, and the history of each turn."""
    limits = layout.by_state(lengths)

    @jax.checkpoint
    def turn(alpha: Array, given: tuple[Array, Array]) -> tuple[Array, tuple[Array, Any]]:
        alpha, _, history = advance(
            layout.graph, alpha, *given, limits, sweep.best, sweep.rule, False, WIDE_UNROLL
        )
        windows = layout.in_windows(jax.lax.stop_gradient(alpha), IMPOSSIBLE)
        tops = finite_or_zero(windows.reshape(len(lengths), -1).max(1))
        return alpha - with_axes_of(layout.by_state(tops), alpha), (tops, history)

    start = varying(jnp.zeros_like(scores[0, 0]), (layout, scores))
    alpha, (tops, history) = jax.lax.scan(turn, start, (scores, times))
    final = layout.in_windows(jnp.asarray(layout.graph.final), -jnp.inf)
    last = layout.in_windows(alpha, IMPOSSIBLE)
    totals, endings = jax.vmap(finish, (0, 0, 0, 0, None))(
        final, last, tops.sum(0), lengths, sweep.best
    )
    return totals, endings, history


def _posteriors(
    sweep: Sweep,
    layout: _Layout,
    endings: Float[Array, "utterances width *warps"],
    history: Any,
    times: Int[Array, "turns steps"],
    lengths: Int[Array, " utterances"],
) -> tuple[Float[Array, "turns states steps *warps"], Float[Array, "turns states"]]:
    """The posteriors, and how often each state's loop is taken in each turn."""
    limits = layout.by_state(lengths)

    @jax.checkpoint
    def turn(after: Array, given: tuple[Any, Array]) -> tuple[Array, tuple[Array, Array]]:
        before, posteriors, loops = backward(
            layout.graph, after, *given, limits, sweep.rule, WIDE_UNROLL
        )
        return before, (posteriors.swapaxes(0, 1), loops)

    start = endings.at[layout.owners, layout.columns].get(mode="fill", fill_value=0)
    return jax.lax.scan(turn, start, (history, times), reverse=True)[1]


def _best_paths(
    sweep: Sweep,
    layout: _Layout,
    endings: Int[Array, " utterances"],
    history: Any,
    times: Int[Array, "turns steps"],
    lengths: Int[Array, " utterances"],
) -> tuple[Int[Array, "utterances turns steps"], Array]:
    """The cells of each path in its own window, and where it entered a state."""
    history = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), history)
    warps = math.prod(sweep.speech.features.shape[1:-1])

    def renumbered(cells: Array, states: Array) -> Array:
        return jnp.where(cells < 0, -1, states[cells // warps] * warps + cells % warps)

    def walk(ending: Array, window: Array, length: Array) -> tuple[Array, Array]:
        cell = renumbered(ending, window)
        _, cells, entered = backtrace(
            layout.graph, cell, history, times.ravel(), length, sweep.rule, WIDE_UNROLL
        )
        return renumbered(cells, layout.columns).reshape(times.shape), entered.reshape(times.shape)

    return jax.vmap(walk)(endings, layout.windows, lengths)


def _best_nearby(
    speech: Speech, table: Float[Array, "tiles width steps *warps"], found: Tile
) -> Float[Array, "tiles steps"]:
    """The best score near the path at each step. A whole transcript's grows with its length."""
    table = table.reshape(*table.shape[:3], -1)
    if speech.shared:
        return table.max((1, 3))
    cells = found.cells
    if cells is None:
        cells = jax.lax.argmax(jax.lax.collapse(found.posteriors, 2), 2, jnp.int32)
    phones = arange(table.shape[1]) // speech.phone_states
    away = phones[None, :, None] - phones[cells // table.shape[3]][:, None]
    nearby = abs(away[..., None]) <= NEARBY_PHONES
    return finite_or_zero(table.max((1, 3), where=nearby, initial=IMPOSSIBLE))


def search_wide(
    sweep: Sweep, collect: Callable[[Tile], T], idle: T
) -> tuple[Float[Array, "utterances 2"], T]:
    """What calling `sweep` on all the utterances gives. Its window must hold each whole graph."""
    speech = sweep.speech
    layout = _layout(sweep)
    lengths = lengths_in_steps(speech.lengths, sweep.run)
    owners, position = tile_places(speech)
    turn = position // TILE
    busy = position < speech.lengths[owners]
    windows = layout.windows[owners]
    states = windows // len(lengths) if speech.shared else windows

    table, tops = _scores(sweep, states)
    turns = _turns(speech)
    steps = table.shape[2]
    times = jnp.arange(turns * steps, dtype=lengths.dtype).reshape(turns, steps)
    first_tiles = layout.by_state(jnp.asarray(speech.starts) // TILE)
    tiles = first_tiles[None] + jnp.arange(turns, dtype=first_tiles.dtype)[:, None]
    scores = table.at[tiles, layout.columns[None]].get(mode="clip").swapaxes(1, 2)
    totals, endings, history = _forward(sweep, layout, scores, times, lengths)

    if sweep.best:
        paths = _best_paths(sweep, layout, endings, history, times, lengths)
        cells, entered = (x[owners, turn] for x in paths)
        found = Tile(states, cells=cells, entered=entered)
    else:
        sums = _posteriors(sweep, layout, endings, history, times, lengths)
        posteriors, loops = (
            x.at[turn[:, None], windows].get(mode="fill", fill_value=0) for x in sums
        )
        found = Tile(states, posteriors=posteriors.swapaxes(1, 2), loops=loops)
    rows = jax.vmap(collect)(found)
    result = jax.tree.map(lambda new, old: jnp.where(with_axes_of(busy, new), new, old), rows, idle)

    def summed(values: Float[Array, "tiles steps"]) -> Float[Array, " utterances"]:
        real = busy[:, None] & (times[turn] < lengths[owners, None])
        return by_utterance(speech, values.sum(1, where=real))

    totals += summed(tops)
    ceilings = summed(tops + _best_nearby(speech, table, found))
    # An utterance beyond `most_frames` would be cut short in silence.
    totals = jnp.where(lengths > times.size, jnp.nan, totals)
    return jnp.stack([totals, ceilings], 1), result
