"""Some of a graph's states, with the arcs and junctions among them, as a graph of their own."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._arrays import arange, take
from .constants import STATES_PER_JUNCTION
from .graph import Arcs, Graph, first_nodes


def locate(listed: Int[Array, " listed"], items: Array) -> tuple[Array, Array]:
    """Where each item is in an ascending list, and whether it is there."""
    places = jnp.searchsorted(listed, items).clip(max=len(listed) - 1).astype(jnp.int32)
    return places, take(listed, places) == items


def _columns(arcs: Arcs, nodes: Int[Array, " nodes"]) -> Arcs:
    """The arcs into some nodes. A number past the last node is padding, and gets no arcs."""
    real = nodes < arcs.sources.shape[1]
    nodes = nodes.clip(max=arcs.sources.shape[1] - 1)
    return Arcs(arcs.sources[:, nodes], jnp.where(real[None], arcs.weights[:, nodes], -jnp.inf))


def _needed(tables: Sequence[Arcs], first: int, stop: int, room: int) -> Int[Array, " room"]:
    """The lowest nodes from `first` up to `stop` that the tables' arcs leave. `stop` pads them."""
    needs = jnp.concatenate([jnp.where(x.weights > -jnp.inf, x.sources, -1) for x in tables], None)
    needs = jnp.sort(jnp.where(needs < first, stop, needs).clip(max=stop), stable=False)
    needs = needs.at[1:].set(jnp.where(needs[1:] == needs[:-1], stop, needs[1:]))
    return jnp.sort(needs, stable=False)[:room]


def subgraph(
    graph: Graph, states: Int[Array, " listed"], room: int, used: Bool[Array, " listed"]
) -> tuple[Graph, Bool[Array, " listed"]]:
    """The graph of ascending `states`, and which of them lost arcs for want of junctions.

    The list is padded with the graph's number of states. It gets the junctions of `room` states.
    Arcs into states that are not `used` are left out, and so take none of that room.
    """
    firsts = first_nodes(graph)
    nodes = [states]
    tables = [_columns(graph.arcs, jnp.where(used, states, firsts[1]))]
    for layer in range(len(graph.junctions), 0, -1):
        first, stop = firsts[layer : layer + 2]
        size = -(-room // STATES_PER_JUNCTION[layer > 1] // 8) * 8
        whole = len(states) == firsts[1]
        nodes.insert(1, _needed(tables, first, stop, stop - first if whole else size))
        tables.insert(1, _columns(graph.junctions[layer - 1], nodes[1] - first))

    # Doubled, the numbers leave room for each layer's padding, and so they all ascend.
    listed = jnp.concatenate([2 * x - x // n for x, n in zip(nodes, firsts[1:], strict=True)])
    lacking = jnp.zeros(len(states), bool)
    layers = []
    for table in *tables[1:], tables[0]:
        places, found = locate(listed, 2 * table.sources)
        real = table.weights > -jnp.inf
        lost = real & (table.sources >= firsts[1]) & (~found | lacking[places])
        lacking = jnp.concatenate([lacking, lost.any(0)])
        # Were unused slots all to name one source, the backward pass would queue up to add 0 to it.
        unused = arange(places.size).reshape(places.shape) % len(states)
        sources = jnp.where(real & found, places, unused)
        layers.append(Arcs(sources, jnp.where(found, table.weights, -jnp.inf)))

    initial, final, loops = (
        jnp.asarray(x).at[states].get(mode="fill", fill_value=-jnp.inf)
        for x in (graph.initial, graph.final, graph.loops)
    )
    onsets = None if graph.onsets is None else graph.onsets[states]
    part = Graph(None, initial, final, loops, layers[-1], tuple(layers[:-1]), onsets)
    return part, lacking[-len(states) :]


def without_junctions(graph: Graph, width: int) -> Graph:
    """The same HMM, with an arc for each way through the junctions, so that a step is one kernel.

    No state may have more than `width` ways in.
    """
    states = arange(len(graph.loops))
    weights = jnp.full((width, len(states)), -jnp.inf, graph.loops.dtype).at[0].set(0)
    ways = Arcs(jnp.tile(states, (width, 1)), weights)  # from the states into each node so far

    def into(layer: Arcs) -> Arcs:
        sources = ways.sources[:, layer.sources].swapaxes(0, 1)
        weights = ways.weights[:, layer.sources].swapaxes(0, 1) + layer.weights[:, None]
        every = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), Arcs(sources, weights))
        used = jnp.argsort(every.weights == -jnp.inf, 0)[:width]
        return jax.tree.map(lambda x: jnp.take_along_axis(x, used, 0), every)

    for layer in graph.junctions:
        ways = jax.tree.map(lambda *x: jnp.concatenate(x, 1), ways, into(layer))
    arcs = into(graph.arcs)
    sources = jnp.where(arcs.weights == -jnp.inf, states[None], arcs.sources)
    return dataclasses.replace(graph, arcs=Arcs(sources, arcs.weights, "narrow"), junctions=())


def copies(graph: Graph, count: int) -> Graph:
    """`count` copies of a graph, interleaved: node `n` of copy `c` is number `count * n + c`."""
    graph = jax.tree.map(lambda x: x.repeat(count, -1), graph)

    def renumbered(arcs: Arcs) -> Arcs:
        copy = arange(arcs.sources.shape[1])[None] % count
        return Arcs(count * arcs.sources + copy, arcs.weights)

    junctions = tuple(map(renumbered, graph.junctions))
    return dataclasses.replace(graph, arcs=renumbered(graph.arcs), junctions=junctions)


def farthest(graph: Graph) -> Int[Array, " states"]:
    """For each state, the last state that one of its arcs leads to."""
    layers = [graph.arcs, *graph.junctions]
    firsts = first_nodes(graph)
    last = jnp.zeros(firsts[-1], jnp.int32)
    for i in 0, *range(len(layers) - 1, 0, -1):
        targets = last[firsts[i] : firsts[i + 1]] if i else arange(firsts[1])
        reached = jnp.where(layers[i].weights > -jnp.inf, targets[None], 0)
        last = last.at[layers[i].sources].max(reached)
    return last[: firsts[1]]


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
