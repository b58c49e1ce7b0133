"""Networks of phones, and their expansion into graphs of states."""

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..hmm.graph import Graph
from .arcs import JUNCTION_WIDTH, arrange
from .topology import Position, Topology
from .written import WrittenToken

NO_WORD = -1
PAUSE = -2


class Source(enum.IntEnum):
    """Where a phone of a network comes from. Only the lexicon's phones add to the statistics."""

    LEXICON = 0
    GUESS = 1
    GARBAGE = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """Phones joined by arcs, with the labels that turn a path back into phones and words.

    Phones are numbered from 0 up, and junctions from -1 down.

    Attributes:
        units: Each phone's unit in the topology.
        starts: For a phone that begins a word, its index in `words`; else `NO_WORD` or `PAUSE`.
        sources: Each phone's `Source`.
        words: The words' spellings.
        junctions: The number of junctions.
        arcs: The source, target and log probability of each arc.
        initial: The log probability of starting at a phone, for those where a path can.
        final: Likewise, that of ending after a phone.
        written: For a transcript, the written token of each of `words`.
    """

    units: Int[np.ndarray, " phones"]
    starts: Int[np.ndarray, " phones"]
    sources: Int[np.ndarray, " phones"]
    words: tuple[str, ...]
    junctions: int
    arcs: Float[np.ndarray, "arcs 3"]
    initial: Mapping[int, float]
    final: Mapping[int, float]
    written: Sequence[WrittenToken] = ()


def expand(networks: Sequence[Network], topology: Topology) -> Graph:
    """Expand networks, side by side, into a graph. Phone `n` has the `n`-th run of states.

    Expanding several at once costs little more than expanding one.
    """
    units = np.concatenate([network.units for network in networks])
    count = len(units)
    length = topology.states.shape[1]
    with np.errstate(divide="ignore"):
        inside = np.log(topology.transitions[topology.matrices[units]])
    firsts = np.cumsum([(0, 0), *((len(n.units), n.junctions) for n in networks[:-1])], 0)
    shifts = np.repeat(firsts, [len(network.arcs) for network in networks], 0)
    arcs = np.concatenate([network.arcs for network in networks])
    ends = arcs[:, :2].astype(np.intp)
    weight = arcs[:, 2]
    # A phone stands for its first state, and the junctions follow the states.
    nodes = np.where(
        ends < 0, count * length - 1 - ends + shifts[:, 1:], (ends + shifts[:, :1]) * length
    )
    source, target = nodes.T
    spoken = ends[:, 0] >= 0

    groups = [(source[~spoken], target[~spoken], weight[~spoken])]
    for i in np.flatnonzero(topology.allowed[:, -1]):
        leaving = inside[source[spoken] // length, i, -1]
        groups.append((source[spoken] + i, target[spoken], weight[spoken] + leaving))
    inner = topology.allowed[:, :-1] & ~np.eye(length, dtype=bool)
    first = length * np.arange(count)
    groups += [(first + i, first + j, inside[:, i, j]) for i, j in np.argwhere(inner)]
    sources, targets, weights = map(np.concatenate, zip(*groups, strict=True))
    real = weights > -np.inf
    # The table holds a spoken phone's arcs. Silence may have more, which go through junctions.
    usual = topology.spoken_arcs[:, :-1] & inner
    width = max(1, usual.sum(0).max())
    *junctions, into_states = arrange(
        sources[real],
        targets[real],
        weights[real].astype(np.float32),
        count * length,
        width,
        JUNCTION_WIDTH,
    )
    initial, final = np.full((2, count, length), -np.inf, np.float32)
    for network, offset in zip(networks, firsts[:, 0].tolist(), strict=True):
        for phone, value in network.initial.items():
            initial[offset + phone, 0] = value
        for phone, value in network.final.items():
            final[offset + phone] = value
    final += inside[:, :, -1]
    emissions = topology.states[units].ravel()
    loops = inside.diagonal(0, 1, 2).ravel()
    onsets = np.arange(len(loops)) % length == 0
    teaches = np.concatenate([n.sources == Source.LEXICON for n in networks]).repeat(length)
    return Graph(
        emissions,
        initial.ravel(),
        final.ravel(),
        loops,
        into_states,
        tuple(junctions),
        onsets,
        teaches,
    )


class Builder:
    """Collects the phones, junctions and arcs of a `Network`."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.phones: list[tuple[int, int, Source]] = []
        self.source = Source.LEXICON  # of the phones that are added next
        self.arcs: list[tuple[int, int, float]] = []
        self.initial: dict[int, float] = {}
        self.final: dict[int, float] = {}
        self.junctions = 0

    def phone(self, unit: int, starts: int = NO_WORD) -> int:
        self.phones.append((unit, starts, self.source))
        return len(self.phones) - 1

    def junction(self) -> int:
        self.junctions += 1
        return -self.junctions

    def connect(self, sources: Sequence[int], targets: Sequence[int], weight: float = 0.0) -> None:
        """Add an arc from each source to each target, through a junction if that saves many."""
        if weight == -math.inf:
            return
        if len(sources) > 4 and len(targets) > 4:
            junction = self.junction()
            self.connect(sources, [junction])
            sources = [junction]
        self.arcs += itertools.product(sources, targets, [weight])

    def start(self, phones: Iterable[int], weight: float = 0.0) -> None:
        self.initial |= dict.fromkeys(phones, weight)

    def end(self, phones: Iterable[int], weight: float = 0.0) -> None:
        self.final |= dict.fromkeys(phones, weight)

    def network(self, words: Iterable[str]) -> Network:
        units, starts, sources = np.array(self.phones, np.int32).T
        arcs = np.fromiter(itertools.chain.from_iterable(self.arcs), float).reshape(-1, 3)
        return Network(
            units, starts, sources, tuple(words), self.junctions, arcs, self.initial, self.final
        )


# For each phone that may be next to a word, the nodes by which the word is entered or left.
Ports = dict[int, list[int]]


def inner_units(topology: Topology, phones: tuple[int, ...]) -> list[int]:
    """Return the units of a word's phones, without the first and the last."""
    contexts = topology.as_contexts(phones)
    triples = zip(phones[1:], contexts, contexts[2:], strict=False)
    return [topology.unit(Position.INTERNAL, *triple) for triple in triples]


def add_phone(
    builder: Builder,
    unit: Callable[[int, int], int],
    lefts: set[int],
    rights: set[int],
    starts: int,
) -> tuple[Ports, Ports]:
    """Add the copies of one phone, whose `unit` depends on its left and right neighbour.

    Returns:
        The copies by left context, and by right context.
    """
    entries: Ports = {}
    exits: Ports = {right: [] for right in sorted(rights)}
    # Left contexts share copies only if they agree for every right one, or paths would cross.
    shared: dict[tuple[int, ...], list[int]] = {}
    for left in sorted(lefts):
        row = tuple(unit(left, right) for right in exits)
        if row not in shared:
            copies = {number: builder.phone(number, starts) for number in dict.fromkeys(row)}
            shared[row] = list(copies.values())
            for right, number in zip(exits, row, strict=True):
                exits[right].append(copies[number])
        entries[left] = shared[row]
    return entries, exits


def add_word(
    builder: Builder, phones: tuple[int, ...], lefts: set[int], rights: set[int], word: int
) -> tuple[Ports, Ports]:
    """Add one pronunciation, with its edge phones copied for the given neighbours.

    Contexts that give the same unit share a copy.

    Returns:
        The first phones by left context, and the last phones by right context.
    """
    topology = builder.topology

    def add(position: Position, phone: int, *rest: Any) -> tuple[Ports, Ports]:
        return add_phone(builder, functools.partial(topology.unit, position, phone), *rest)

    if len(phones) == 1:
        return add(Position.SINGLE, phones[0], lefts, rights, word)
    contexts = topology.as_contexts(phones)
    entries, firsts = add(Position.BEGIN, phones[0], lefts, {contexts[1]}, word)
    inner = [[builder.phone(unit)] for unit in inner_units(topology, phones)]
    lasts, exits = add(Position.END, phones[-1], {contexts[-2]}, rights, NO_WORD)
    for before, after in itertools.pairwise([*firsts.values(), *inner, *lasts.values()]):
        builder.connect(before, after)
    return entries, exits
