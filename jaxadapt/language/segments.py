"""Reading phones and words off a path through a network."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._checks import check_shape
from ..features.frontend import Frontend
from ..hmm.search import BestPath
from .network import NO_WORD, PAUSE, Network, Source
from .topology import Topology

UNHEARD = "spn"  # the phone of what no pronunciation fits: spoken noise, as Kaldi calls it


class Interval(NamedTuple):
    """A word or phone, timed in seconds from the start of its recording."""

    start: float
    end: float
    label: str


class Timed(NamedTuple):
    """The `words` and `phones` of a path, each an `Interval`. Pauses are the gaps between them."""

    words: list[Interval]
    phones: list[Interval]


def _visits(
    topology: Topology, nodes: Int[np.ndarray, " frames"], entered: Bool[np.ndarray, " frames"]
) -> tuple[Int[np.ndarray, " visits"], Int[np.ndarray, " visits+1"]]:
    """The network's phones that the path goes through, and the frames at their edges."""
    phone, state = np.divmod(nodes, topology.states.shape[1])
    starts = np.flatnonzero(entered & (state == 0))
    return phone[starts], np.append(starts, len(nodes))


def timings(
    network: Network, topology: Topology, frontend: Frontend, path: BestPath, start: float = 0.0
) -> Timed:
    """Of a path through the network's graph, whose first frame is at `start` seconds."""
    states, entered = np.asarray(path.states), np.asarray(path.entered)
    check_shape("path.states", states, "frames")
    if (
        np.isnan(path.log_likelihood)
        or states.max(initial=0) >= topology.states[network.units].size
    ):
        raise ValueError("the path is not one through this graph")
    visited, edges = _visits(topology, states[states >= 0], entered[states >= 0])
    times = (start + edges * (frontend.hop / frontend.sample_rate)).round(6).tolist()
    found = Timed([], [])
    for index, (node, begin, end) in enumerate(zip(visited, times, times[1:], strict=False)):
        if (word := network.starts[node]) == PAUSE:
            continue
        phone = topology.phones[topology.unit_phones[network.units[node]]]
        if network.sources[node] == Source.STAND_IN:
            phone = UNHEARD
            if index and network.starts[visited[index - 1]] == word:  # one more turn of its loop
                begin, word = found.phones.pop().start, NO_WORD
        found.phones.append(Interval(begin, end, phone))
        if word == NO_WORD:
            found.words[-1] = found.words[-1]._replace(end=end)
        else:
            found.words.append(Interval(begin, end, network.words[word]))
    return found


def frame_contexts(
    network: Network, topology: Topology, path: BestPath
) -> Int[np.ndarray, "frames 5"]:
    """Each frame's position in the word, phone, left and right neighbour, and state number."""
    nodes, entered = (
        np.asarray(x)[np.asarray(path.states) >= 0] for x in (path.states, path.entered)
    )
    visited, edges = _visits(topology, nodes, entered)
    phones = topology.unit_phones[network.units[visited]]
    seen = np.array([topology.silence, *map(topology.context, phones), topology.silence])
    begins = network.starts[visited] != NO_WORD
    position = begins + 2 * np.append(begins[1:], True)  # as `Position` numbers them
    rows = np.repeat(np.column_stack([position, phones, seen[:-2], seen[2:]]), np.diff(edges), 0)
    return np.column_stack([rows, nodes % topology.states.shape[1]])
