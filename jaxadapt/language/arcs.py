"""Lay a list of arcs out as the narrow tables of a `Graph`.

Graphs made here have NumPy leaves, which reach the device when a jitted function takes them.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from .._arrays import round_up
from ..hmm.graph import Arcs, Graph
from ..hmm.subgraph import STATES_PER_JUNCTION

_UNLIKELY = np.log(1e-15)  # with an arc below this, sums by a matrix product could underflow
JUNCTION_WIDTH = 8
_LAYERS = 2  # of junctions; OOV words need a second, and all graphs get it to share a shape


def ranks(groups: Int[np.ndarray, " items"]) -> Int[np.ndarray, " items"]:
    """Return how many earlier items are in the same group as each item."""
    order = np.argsort(groups, kind="stable")
    ordered = groups[order]
    result = np.empty_like(order)
    result[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return result


def _unused(shape: tuple[int, ...], states: int) -> Int[np.ndarray, "width nodes"]:
    """Return sources for unused slots. They differ, or a backward pass would queue up at one."""
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape) % states


def arrange(
    sources: Int[np.ndarray, " arcs"],
    targets: Int[np.ndarray, " arcs"],
    weights: Float[np.ndarray, " arcs"],
    states: int,
    state_width: int,
    junction_width: int,
) -> list[Arcs]:
    """Return the table of arcs into each layer of junctions, and last the table into the states.

    Nodes numbered from `states` up are junctions, and may form no cycle among themselves. Where a
    node has more arcs than its table is wide, new junctions gather them.
    """
    nodes = max(states, sources.max(initial=0) + 1, targets.max(initial=0) + 1)
    while True:
        slots = ranks(targets)
        limit = np.where(targets < states, state_width, junction_width)
        crowded = np.bincount(targets, minlength=nodes)[targets] > limit
        if not crowded.any():
            break
        keys = slots[crowded] // junction_width * nodes + targets[crowded]
        added, which = np.unique(keys, return_inverse=True)
        targets = np.concatenate([targets, added % nodes])
        targets[: len(crowded)][crowded] = nodes + which
        sources = np.concatenate([sources, nodes + np.arange(len(added))])
        weights = np.concatenate([weights, np.zeros(len(added), weights.dtype)])
        nodes += len(added)

    depth = (np.arange(nodes) >= states).astype(np.intp)
    inner = (sources >= states) & (targets >= states)
    while np.any(depth[targets[inner]] <= depth[sources[inner]]):
        np.maximum.at(depth, targets[inner], depth[sources[inner]] + 1)
    # Junctions go in the order of the states that feed them, so that a run of states needs a run.
    sizes = np.bincount(depth)
    anchor = np.where(depth > 0, 0, np.arange(nodes))
    for layer in range(1, len(sizes)):
        into = depth[targets] == layer
        np.maximum.at(anchor, targets[into], anchor[sources[into]])
    number = np.empty_like(depth)
    number[np.lexsort((anchor, depth))] = np.arange(nodes)
    place = number - (np.cumsum(sizes) - sizes)[depth]

    tables = []
    for layer in [*range(1, len(sizes)), 0]:
        into = depth[targets] == layer
        shape = slots[into].max(initial=0) + 1, sizes[layer]
        table = Arcs(_unused(shape, states), np.full(shape, -np.inf, weights.dtype))
        cells = slots[into], place[targets[into]]
        table.sources[cells] = number[sources[into]]
        table.weights[cells] = weights[into]
        tables.append(table)
    return tables


def _table(matrix: Float[np.ndarray, "states states"]) -> Arcs:
    """Lay out a matrix of log probabilities, less its diagonal, in the quickest pattern of arcs."""
    states = len(matrix)
    others = np.where(np.eye(states, dtype=bool), -np.inf, matrix)
    if states > 1 and matrix.min() > _UNLIKELY:
        return Arcs(np.indices(matrix.shape, np.int32)[0], others, "full")
    sources, targets = np.nonzero(others > -np.inf)
    return arrange(sources, targets, matrix[sources, targets], states, states, states)[0]


def make_graph(
    transitions: Float[ArrayLike, "states states"],
    initial: Float[ArrayLike, " states"],
    final: Float[ArrayLike, " states"] | None = None,
    emissions: Int[ArrayLike, " states"] | None = None,
) -> Graph:
    """Make a sparse graph from probabilities. Its shape depends on them, so call it outside `jit`.

    Args:
        transitions: `transitions[i, j]` is the probability of going from state `i` to `j`.
        initial: The probability of starting in each state.
        final: The probability of ending after each state. By default 1.
        emissions: The column of the scores that each state emits by. By default its own number.
    """
    matrix = np.asarray(transitions)
    start = np.asarray(initial)
    states = len(start)
    end = np.ones(states) if final is None else np.asarray(final)
    columns = np.arange(states) if emissions is None else np.asarray(emissions)
    if matrix.shape != (states, states) or not start.shape == end.shape == columns.shape:
        raise ValueError(
            f"transitions {matrix.shape}, initial {start.shape}, final {end.shape} and "
            f"emissions {columns.shape} do not describe the same states"
        )
    if not all(np.all(p >= 0) for p in (matrix, start, end)):
        raise ValueError("make_graph takes probabilities, and these are negative or NaN")
    if columns.min(initial=0) < 0:
        raise ValueError(f"emissions are columns of the scores, and one is {columns.min()}")
    dtype = np.result_type(matrix, np.float32)
    with np.errstate(divide="ignore"):
        matrix, start, end = (np.log(p.astype(dtype)) for p in (matrix, start, end))
    return Graph(columns.astype(np.int32), start, end, matrix.diagonal().copy(), _table(matrix))


def most_arcs(graph: Graph) -> int:
    """Count the most arcs into any one state from the others, through any junctions."""
    paths = np.ones(len(graph.loops), int)
    for layer in *graph.junctions, graph.arcs:
        into = paths[layer.sources].sum(0, where=layer.weights > -np.inf)
        paths = np.append(paths, into)
    return int(into.max(initial=0))


class Shape(NamedTuple):
    """The size of a graph's tables."""

    states: int
    width: int
    junctions: tuple[tuple[int, int], ...]  # each layer's width and nodes


def graph_shape(graph: Graph) -> Shape:
    width, states = graph.arcs.sources.shape
    return Shape(states, width, tuple(layer.sources.shape for layer in graph.junctions))


def common_shape(shapes: Sequence[Shape]) -> Shape:
    """The smallest shape that holds each of `shapes`."""
    layers = itertools.zip_longest(*(shape.junctions for shape in shapes), fillvalue=(0, 0))
    junctions = tuple((max(w for w, _ in sizes), max(n for _, n in sizes)) for sizes in layers)
    return Shape(max(s.states for s in shapes), max(s.width for s in shapes), junctions)


def standard_shape(least: Shape, states: int) -> Shape:
    """Return a shape with room for `states`, and for the junctions of a transcript of that size."""
    layers = [*least.junctions, *[(0, 0)] * (_LAYERS - len(least.junctions))]
    junctions = []
    for depth, (width, nodes) in enumerate(layers):
        usual = max(states // STATES_PER_JUNCTION[depth > 0], 1)
        junctions.append((max(width, JUNCTION_WIDTH), round_up(nodes, usual)))
    return Shape(states, least.width, tuple(junctions))


def pad_graph(graph: Graph, shape: Shape) -> Graph:
    """Return the same HMM in tables of a larger shape. No path uses the added room."""

    def grown(values: np.ndarray, fill: ArrayLike, size: tuple = (shape.states,)) -> np.ndarray:
        result = np.full(size, fill, values.dtype)
        result[tuple(map(slice, values.shape))] = values
        return result

    empty = Arcs(graph.arcs.sources[:0, :0], graph.arcs.weights[:0, :0])
    sizes = [(shape.width, shape.states), *shape.junctions]
    tables = itertools.chain([graph.arcs], graph.junctions, itertools.repeat(empty))
    layers = list(zip(tables, sizes, strict=False))
    in_use = np.concatenate([np.arange(size[1]) < old.sources.shape[1] for old, size in layers])
    renumbered = np.flatnonzero(in_use).astype(np.int32)
    arcs, *junctions = (
        Arcs(
            grown(renumbered[old.sources], _unused(size, shape.states), size),
            grown(old.weights, -np.inf, size),
        )
        for old, size in layers
    )
    initial, final, loops = (grown(x, -np.inf) for x in (graph.initial, graph.final, graph.loops))
    every = np.ones(len(graph.loops), bool)
    flags = (grown(every if x is None else x, False) for x in (graph.onsets, graph.teaches))
    return Graph(grown(graph.emissions, 0), initial, final, loops, arcs, tuple(junctions), *flags)


def stack_graphs(graphs: Sequence[Graph], states: int | None = None) -> Graph:
    """Pad graphs to one shape and stack them, for `jax.vmap`.

    Args:
        graphs: Graphs from `Model.graph`, a `Grammar` or `make_graph`.
        states: Pad to so many states, with the other tables to match. Minibatches of transcripts
            then have one shape, and compile once. By default the largest graph decides.
    """
    shape = common_shape(list(map(graph_shape, graphs)))
    if states is not None:
        if states < shape.states:
            raise ValueError(f"states is {states}, and the largest graph has {shape.states}")
        shape = standard_shape(shape, states)
    return jax.tree.map(lambda *x: np.stack(x), *(pad_graph(graph, shape) for graph in graphs))
