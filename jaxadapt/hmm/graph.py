"""Hidden Markov models as sparse arrays."""

import itertools
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from .._batched import Batched

# Graphs are built in NumPy and searched in JAX, so the leaves are arrays of either kind.
Array = Any


class Arcs(eqx.Module):
    """The arcs into a layer of nodes: column `n` lists those into node `n`.

    Weights are log probabilities, and an unused slot has weight `-inf`. If `pattern` is `full`,
    slot `i` comes from node `i`, so the sources need not be looked up. A `narrow` table has its
    slots taken one by one, which an accelerator does in one kernel.
    """

    sources: Int[Array, "width nodes"]
    weights: Float[Array, "width nodes"]
    pattern: Literal["full", "narrow"] | None = eqx.field(static=True, default=None)


class Graph(Batched):
    """The states of an HMM and the arcs between them. Build one with `make_graph`.

    A state emits one frame. A junction emits nothing: it gathers many arcs, so that the tables
    stay narrow. Nodes are numbered with the states first and then each layer of junctions, and
    an arc into a junction comes from a state or an earlier layer.

    Attributes:
        emissions: For each state, the column of the scores that it emits by.
        initial: The log probability of starting in each state.
        final: The log probability of ending after each state.
        loops: The log probability of staying in each state.
        arcs: The other arcs into the states.
        junctions: The arcs into each layer of junctions.
        onsets: The states that begin a phone, where the 3-D search may change its warp. None
            means all of them.
        teaches: False for states that stand in for an unknown word or a noise. `accumulate_speech`
            leaves their frames out; for `accumulate`, multiply the occupancy by this.
    """

    _single_rank = "loops", 1

    emissions: Int[Array, " states"]
    initial: Float[Array, " states"]
    final: Float[Array, " states"]
    loops: Float[Array, " states"]
    arcs: Arcs
    junctions: tuple[Arcs, ...] = ()
    onsets: Bool[Array, " states"] | None = None
    teaches: Bool[Array, " states"] | None = None


def first_nodes(graph: Graph) -> list[int]:
    """The first node of the states and of each layer of junctions, and then the count of nodes."""
    sizes = (layer.sources.shape[1] for layer in (graph.arcs, *graph.junctions))
    return list(itertools.accumulate(sizes, initial=0))


def junction_layers(graph: Graph) -> list[tuple[Arcs, slice]]:
    """Each layer of junctions, with the numbers of its nodes."""
    pairs = itertools.pairwise(first_nodes(graph)[1:])
    return [(layer, slice(*pair)) for layer, pair in zip(graph.junctions, pairs, strict=True)]


def scaled(graph: Graph, scale: Float[Array, ""]) -> Graph:
    """The graph with every log probability multiplied by a positive `scale`."""

    def times(x: Array) -> Array:
        possible = x > -jnp.inf  # the others would put NaN into the derivative in `scale`
        return jnp.where(possible, jnp.where(possible, x, 0) * scale.astype(x.dtype), x)

    return jax.tree.map(lambda x: times(x) if x.dtype.kind == "f" else x, graph)


class WarpRule(eqx.Module):
    """How a path may move among candidate warps, in the 3-D search.

    Attributes:
        step: The most candidates that one change may move by. 0 keeps the warp constant.
        everywhere: Whether any frame may change the warp, or only one that enters a phone.
        penalty: What a change costs for each candidate that it moves by, in natural log units.
    """

    step: int = eqx.field(static=True, default=1)
    everywhere: bool = eqx.field(static=True, default=False)
    penalty: Float[Array, ""] = 0.0

    def __check_init__(self) -> None:
        if not 0 <= self.step <= 127:
            raise ValueError(f"the step must be from 0 to 127, not {self.step}")
