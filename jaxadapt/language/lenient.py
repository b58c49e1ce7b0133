"""The graph of a text that may lack some of the speech, and have words that were never said.

A phone is one state. Before each word are three more: a pause, speech that the text lacks, and a
lane along which words are passed over. Costs are in the units of `recipes.matching.phone_fits`.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from ..hmm.graph import Graph
from .arcs import Shape, arrange, pad_graph

_SHAPE = Shape(2048, 3, ((16, 512),))
_LONGEST = 256  # phones of one token that count
_GAP, _SKIP, _ABRUPT = 6.0, 4.0, 2.0  # to begin either; and more where no pause comes between
_STRIDES, _HOP, _PER_WORD = (1, 2, 3, 4, 8, 16, 32, 64, 128, 256), 0.1, 0.02


class Role(enum.IntEnum):
    """What a state is for. The last three emit by as many columns after those of the phones."""

    WORD = -1
    PAUSE = 0
    GAP = 1
    SKIP = 2


class Lenient(NamedTuple):
    """The graph of as many words as fit, and each state's role and word: its own, or the next."""

    graph: Graph
    roles: Int[np.ndarray, " states"]
    words: Int[np.ndarray, " states"]


def lenient_graph(
    ways: Sequence[Sequence[int]], phones: int, open_start: bool, ending: bool, open_end: bool
) -> Lenient:
    """With an open start or end, other speech there costs nothing.

    Args:
        ways: Each word's phones.
        phones: How many the model has.
        open_start: Whether the speech may begin anywhere before the first word.
        ending: Whether the speech ends here, so that words which are left count as passed over.
        open_end: Whether it may go on after the last word.
    """
    sizes = np.cumsum([3 + min(len(way), _LONGEST) for way in ways[: _SHAPE.states // 4]])
    count = int(np.searchsorted(sizes, _SHAPE.states - 3, "right"))
    pause = np.append(0, sizes[:count])
    gap, skip, first, last = pause + 1, pause + 2, pause[:-1] + 3, pause[1:] - 1
    extra = [phones + role for role in (Role.PAUSE, Role.GAP, Role.SKIP)]
    emissions = np.array([*(x for way in ways[:count] for x in (*extra, *way[:_LONGEST])), *extra])
    roles, states = np.maximum(emissions - phones, Role.WORD), len(emissions)

    opening = np.full(count + 1, _GAP)
    opening[[0, -1]] = _GAP * (not open_start), _GAP * (not (open_end and count == len(ways)))
    inner = np.setdiff1d(np.flatnonzero(roles == Role.WORD), last)
    # A word's end reaches the next pause, word, gap and lane; and so on.
    arcs: list[tuple[Any, Any, Any]]
    arcs = [(inner, inner + 1, 0.0), (last, pause[1:], 0.0), (last[:-1], first[1:], 0.0)]
    arcs += [(pause[:-1], first, 0.0), (gap[:-1], first, _ABRUPT), (gap, pause, 0.0)]
    arcs += [(pause, gap, opening), (last, gap[1:], opening[1:] + _ABRUPT)]
    arcs += [(skip, pause, 0.0), (skip, gap, opening)]
    arcs += [(x[:-1], skip[1:], _SKIP) for x in (pause, gap)] + [(last[:-1], skip[2:], _SKIP)]
    arcs += [(skip[:-n], skip[n:], _HOP + _PER_WORD * n) for n in _STRIDES]
    sources, targets, costs = (
        np.concatenate(x) for x in zip(*(np.broadcast_arrays(*a) for a in arcs), strict=True)
    )
    *junctions, table = arrange(
        sources, targets, -costs.astype(np.float32), states, _SHAPE.width, _SHAPE.junctions[0][0]
    )
    initial = np.full(states, -np.inf, np.float32)
    final = np.full(states, -_SKIP * ending, np.float32)
    initial[[0, 1, 3]] = 0, -opening[0], 0
    final[last[-1] :] = 0
    graph = Graph(emissions.astype(np.int32), initial, final, 0 * final, table, tuple(junctions))
    return Lenient(pad_graph(graph, _SHAPE), roles, np.cumsum(roles == Role.PAUSE) - 1)
