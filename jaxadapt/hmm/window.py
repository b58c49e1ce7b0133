"""A run of an utterance's states, cut out of a larger graph as a graph of its own."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .graph import Arcs, Graph

STATES_PER_JUNCTION = 5, 16  # what a window has room for: in the first layer, and in each other
EDGE = 16  # the states at each end of a window that count as its edge
_LEAP = 6 * EDGE  # states; a path near a shorter arc that is cut has rivals at the edge


class Window(NamedTuple):
    offset: Int[Array, ""]  # the number of its first state
    graph: Graph  # with no emissions
    emissions: Int[Array, " width"]
    own: Bool[Array, " width"]  # which states are the utterance's
    edge: Bool[Array, " width"]  # which lie next to states of the utterance that are left out


def leaps(graph: Graph) -> Int[Array, " states"]:
    """The farthest state that each leads to, if that could clear a window's edge; else 0."""
    layers, own = [graph.arcs, *graph.junctions], jnp.arange(len(graph.loops), dtype=jnp.int32)
    firsts = list(itertools.accumulate((x.sources.shape[1] for x in layers), initial=0))
    farthest = jnp.zeros(firsts[-1], own.dtype)
    for i in 0, *range(len(layers) - 1, 0, -1):
        targets = farthest[firsts[i] : firsts[i + 1]] if i else own
        offers = jnp.where(layers[i].weights > -jnp.inf, targets[None], 0)
        farthest = farthest.at[layers[i].sources].max(offers)
    return jnp.where(farthest[: len(own)] > own + _LEAP, farthest[: len(own)], 0)


def cut_window(
    graph: Graph,
    span: Int[Array, "2"],
    offset: Int[Array, ""],
    width: int,
    leaps: Int[Array, " states"] | None,
) -> Window:
    """`width` states from `offset`, for the utterance whose states `span` gives."""
    states, (first, stop) = offset + jnp.arange(width, dtype=offset.dtype), span
    own, front = (first <= states) & (states < stop), offset + width
    layers = [graph.arcs, *graph.junctions]

    def cut(values: Array, start: Array = offset, size: int = width) -> Array:
        return jax.lax.dynamic_slice_in_dim(values, start, size, -1)

    if width < len(graph.loops):
        firsts = list(itertools.accumulate((x.sources.shape[1] for x in layers), initial=0))
        starts, layers[0] = [offset] * len(layers), jax.tree.map(cut, layers[0])
        needs = wanted = jnp.where(own[None], layers[0].sources, 0)
        # A layer feeds the states and later layers, so its run starts where they first need it.
        for i in range(len(layers) - 1, 0, -1):
            size, share = firsts[i + 1] - firsts[i], STATES_PER_JUNCTION[i > 1]
            room = min(size, -(-width // share // 8) * 8)
            inside = (firsts[i] <= needs) & (needs < firsts[i + 1])
            starts[i] = needs.min(where=inside, initial=firsts[i + 1] - room)
            run = functools.partial(cut, start=starts[i] - firsts[i], size=room)
            layers[i] = jax.tree.map(run, layers[i])
            nodes = starts[i] + jnp.arange(room, dtype=offset.dtype)
            low, high = (
                f(where=inside, initial=x) for f, x in ((needs.min, 2**30), (needs.max, 0))
            )
            feeding = jnp.where(((low <= nodes) & (nodes <= high))[None], layers[i].sources, 0)
            needs = jnp.concatenate([needs, feeding], None)
            lacking = (starts[i] + room <= wanted) & (wanted < firsts[i + 1])
            front = states.min(where=lacking.any(0), initial=front)
        layers = [_within(x, starts, [x.sources.shape[1] for x in layers]) for x in layers]

    behind, ahead = states < offset + EDGE, states >= front - EDGE
    ahead = ahead if leaps is None else ahead | (cut(leaps) >= front)
    initial, final, loops, onsets = jax.tree.map(
        cut, (graph.initial, graph.final, graph.loops, graph.onsets)
    )
    part = Graph(None, initial, final, loops, layers[0], tuple(layers[1:]), onsets)
    edge = (behind & (offset > first)) | (ahead & (front < stop))
    return Window(offset, part, cut(graph.emissions), own, edge)


def _within(arcs: Arcs, starts: list[Array], sizes: list[int]) -> Arcs:
    """With sources counted within the runs of nodes that a window has. Other arcs are dropped."""
    # Were unused slots all to name one source, the walk back would queue up to add 0 to it.
    sources = jnp.arange(arcs.sources.size, dtype=jnp.int32).reshape(arcs.sources.shape) % sizes[0]
    weights = jnp.full_like(arcs.weights, -jnp.inf)
    for start, size, first in zip(starts, sizes, itertools.accumulate([0, *sizes]), strict=False):
        inside = (start <= arcs.sources) & (arcs.sources < start + size) & (arcs.weights > -jnp.inf)
        sources = jnp.where(inside, arcs.sources - start + first, sources)
        weights = jnp.where(inside, arcs.weights, weights)
    return Arcs(sources, weights)


def merge_runs(graph: Graph, run: int) -> Graph:
    """A coarser graph, in which every `run` states are one. The junctions stay."""
    states = len(graph.loops)

    def renumbered(arcs: Arcs) -> Arcs:
        junction = arcs.sources - states + states // run
        return Arcs(jnp.where(arcs.sources < states, arcs.sources // run, junction), arcs.weights)

    initial, arcs, onsets = jax.tree.map(
        lambda x: x[..., ::run], (graph.initial, graph.arcs, graph.onsets)
    )
    final, loops = (x.reshape(-1, run).max(1) for x in (graph.final, graph.loops))
    junctions = tuple(map(renumbered, graph.junctions))
    return Graph(None, initial, final, loops, renumbered(arcs), junctions, onsets)
