"""Reading phones and words off a path through a network."""

import bisect
import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._checks import check_shape
from ..features.frontend import Frontend
from ..hmm.search import BestPath
from .network import NO_WORD, PAUSE, Network, Source
from .topology import Topology
from .written import WrittenToken

_SPOKEN_NOISE = "spn"  # Kaldi's label for the phone of a garbage model


class Interval(NamedTuple):
    """A word or phone, timed in seconds from the start of its recording."""

    start: float
    end: float
    label: str


class Timed(NamedTuple):
    """The `words` and `phones` of a path, each an `Interval`. Pauses are the gaps between them."""

    words: list[Interval]
    phones: list[Interval]


@dataclasses.dataclass(frozen=True)
class TimedText:
    """Where a transcript's words are, in seconds from the start of the recording.

    Attributes:
        words: An `Interval` for each word. Pauses are the gaps between them.
        phones: An `Interval` for each phone.
        word_confidence: Each word's confidence, from 0 to 1. A word below 0.5 should be checked.
        phone_confidence: Each phone's confidence.
        untranscribed: Speech that the transcript lacks.
        unspoken: Text that was not found, at about the time where it belongs.
        written: For each word, the `WrittenToken` that it came from. `1984` stands for three words.
    """

    words: list[Interval] = dataclasses.field(default_factory=list)
    phones: list[Interval] = dataclasses.field(default_factory=list)
    word_confidence: list[float] = dataclasses.field(default_factory=list)
    phone_confidence: list[float] = dataclasses.field(default_factory=list)
    untranscribed: list[Interval] = dataclasses.field(default_factory=list)
    unspoken: list[Interval] = dataclasses.field(default_factory=list)
    written: list[WrittenToken] = dataclasses.field(default_factory=list)


def only(text: TimedText, words: Sequence[object]) -> TimedText:
    """Keep the words for which `words` is true, with their phones and the speech after them."""
    starts = [word.start for word in text.words]
    phones, other = (
        [words[max(bisect.bisect(starts, x.start) - 1, 0)] for x in tier]
        for tier in (text.phones, text.untranscribed)
    )
    masks = {"words": words, "word_confidence": words, "written": words}
    masks |= {"phones": phones, "phone_confidence": phones, "untranscribed": other}
    return TimedText(**{k: [*itertools.compress(vars(text)[k], x)] for k, x in masks.items()})


def joined(parts: Iterable[TimedText]) -> TimedText:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return TimedText(*(list(itertools.chain(*column)) for column in columns))


class Visits(NamedTuple):
    """The network's phones that a path goes through, and the frames at their edges."""

    nodes: Int[np.ndarray, " visits"]
    edges: Int[np.ndarray, " visits+1"]


def visits(network: Network, topology: Topology, path: BestPath) -> Visits:
    states = np.asarray(path.states)
    entered = np.asarray(path.entered)
    check_shape("path.states", states, "frames")
    length = topology.states.shape[1]
    if np.isnan(path.log_likelihood) or states.max(initial=0) >= len(network.units) * length:
        raise ValueError("the path is not one through this graph")
    node, state = np.divmod(states[states >= 0], length)
    # In HTK's silence, an arc leads back to the first state from within.
    before = np.roll(state, 1)
    inner = topology.transitions[topology.matrices[network.units[node]], before, 0] > 0
    back = inner & (before > 0) & (np.diff(node, prepend=-1) == 0)
    starts = np.flatnonzero(entered[states >= 0] & (state == 0) & ~back)
    return Visits(node[starts], np.append(starts, len(node)))


def labelled(network: Network, topology: Topology, nodes: Int[np.ndarray, " visits"]) -> Timed:
    """Return the words and phones of a path's nodes, with indices into its edges as their times."""
    found = Timed([], [])
    for index, node in enumerate(nodes.tolist()):
        word = network.starts[node]
        if word == PAUSE:
            continue
        begin: float = index
        phone = topology.phones[topology.unit_phones[network.units[node]]]
        if network.sources[node] == Source.GARBAGE:
            phone = _SPOKEN_NOISE
            if index and network.starts[nodes[index - 1]] == word:  # one more turn of its loop
                begin = found.phones.pop().start
                word = NO_WORD
        found.phones.append(Interval(begin, index + 1, phone))
        if word == NO_WORD:
            found.words[-1] = found.words[-1]._replace(end=index + 1)
        else:
            found.words.append(Interval(begin, index + 1, network.words[word]))
    return found


def in_seconds(
    found: Timed, edges: Float[np.ndarray, " edges"], frontend: Frontend, start: float
) -> Timed:
    """Convert the times of `labelled` to seconds, for speech that begins at `start`.

    All edges but the first and the last are moved by the front end's delay.
    """
    times = start + edges * frontend.period
    times[1:-1] += frontend.delay
    seconds = times.round(6).tolist()
    words, phones = (
        [Interval(seconds[int(first)], seconds[int(stop)], label) for first, stop, label in tier]
        for tier in found
    )
    return Timed(words, phones)


def timings(
    network: Network,
    topology: Topology,
    frontend: Frontend,
    path: BestPath,
    frame_rate: float | None = None,
) -> Timed:
    """Return the timed words and phones of a path through the network's graph."""
    nodes, edges = visits(network, topology, path)
    frames = edges / (frontend.period * frame_rate if frame_rate else 1)
    return in_seconds(labelled(network, topology, nodes), frames, frontend, 0.0)


def chain(network: Network, nodes: Int[np.ndarray, " visits"]) -> Network:
    """Return the network of just these phones, one after another."""
    steps = np.arange(len(nodes) - 1.0)
    return Network(
        network.units[nodes],
        network.starts[nodes],
        network.sources[nodes],
        network.words,
        junctions=0,
        arcs=np.column_stack([steps, steps + 1, 0 * steps]),
        initial={0: 0.0},
        final={len(steps): 0.0},
    )


def frame_contexts(
    network: Network, topology: Topology, path: BestPath
) -> Int[np.ndarray, "frames 5"]:
    """Each frame's position in the word, phone, left and right neighbour, and state number."""
    visited, edges = visits(network, topology, path)
    nodes = np.asarray(path.states)
    phones = topology.unit_phones[network.units[visited]]
    contexts = np.array(
        [topology.silence, *topology.as_contexts(phones.tolist()), topology.silence]
    )
    begins = network.starts[visited] != NO_WORD
    position = begins + 2 * np.append(begins[1:], True)  # as `Position` numbers them
    rows = np.repeat(
        np.column_stack([position, phones, contexts[:-2], contexts[2:]]), np.diff(edges), 0
    )
    return np.column_stack([rows, nodes[nodes >= 0] % topology.states.shape[1]])
