"""The network of everything that a bigram of words or phones allows, with cross-word contexts."""

import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from .network import PAUSE, Builder, Network, Ports, add_word, inner_units
from .ngram import END, START, Bigram
from .topology import Topology

_FEW = 64  # words; an arc for each pair of so few costs less than the junctions for backing off


class Language(NamedTuple):
    """A word scores `weight * log P(word | word before) - penalty`."""

    bigram: Bigram
    pronunciations: Mapping[str, Sequence[tuple[int, ...]]]
    weight: float
    penalty: float

    def scaled(self, log_probability: float) -> float:
        return self.weight * log_probability if log_probability > -math.inf else -math.inf


class _Spoken(NamedTuple):
    """One pronunciation in the network. `first` and `last` are its edge phones, as contexts."""

    word: str
    first: int
    last: int
    entries: Ports
    exits: Ports


def _edges(topology: Topology, phones: tuple[int, ...]) -> tuple[int, int]:
    seen = topology.seen(phones)
    return seen[0], seen[-1]


def _by_node(ports: Ports) -> dict[int, tuple[int, ...]]:
    contexts: dict[int, tuple[int, ...]] = {}
    for context, nodes in ports.items():
        for node in nodes:
            contexts[node] = (*contexts.get(node, ()), context)
    return contexts


class _Backoff:
    """The way from any word to any other: a junction for each pair of phones that meet.

    Word edges that serve the same set of contexts reach those junctions through a shared one, so
    each edge phone needs one arc and not one for every context.
    """

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self.between = functools.cache(lambda left, right: builder.junction())
        self.leaving = functools.cache(self._leaving)
        self.entering = functools.cache(self._entering)

    def _leaving(self, last: int, rights: tuple[int, ...]) -> int:
        hub = self.builder.junction()
        self.builder.connect([hub], [self.between(last, right) for right in rights])
        return hub

    def _entering(self, lefts: tuple[int, ...], first: int) -> int:
        hub = self.builder.junction()
        self.builder.connect([self.between(left, first) for left in lefts], [hub])
        return hub


def bigram_network(language: Language, topology: Topology) -> Network:
    """Any sequence of the words, with a pause allowed around each.

    A pause costs nothing, and does not hide the word before it.
    """
    bigram, pronunciations, _, insertion_penalty = language
    scaled = language.scaled
    builder = Builder(topology)
    silence = topology.pause
    edges = [_edges(topology, phones) for ways in pronunciations.values() for phones in ways]
    rights, lefts = ({silence, *phones} for phones in zip(*edges, strict=True))
    spoken: dict[str, list[_Spoken]] = {}
    starting: dict[int, list[_Spoken]] = {right: [] for right in rights}
    for index, (word, variants) in enumerate(pronunciations.items()):
        for phones in variants:
            first, last = _edges(topology, phones)
            item = _Spoken(word, first, last, *add_word(builder, phones, lefts, rights, index))
            spoken.setdefault(word, []).append(item)
            starting[first].append(item)

    def onward(history: str, word: str) -> float:
        return scaled(bigram.log_probability(history, word)) - insertion_penalty

    backoff = _Backoff(builder)
    few = len(pronunciations) <= _FEW
    for item in (item for items in spoken.values() for item in items):
        weight = scaled(bigram.unigrams[item.word]) - insertion_penalty
        for node, contexts in () if few else _by_node(item.entries).items():
            builder.connect([backoff.entering(contexts, item.first)], [node], weight)
        builder.initial |= dict.fromkeys(item.entries[silence], onward(START, item.word))

    def leave(history: str, last: int, exits: Ports) -> None:
        listed = {w: p for w, p in bigram.followers.get(history, {}).items() if w in spoken}
        # Where backing off would beat a listed bigram, the search would take it. Those words, and
        # all that start with the same phone, get arcs of their own instead.
        beaten = [word for word, p in listed.items() if p < bigram.backed_off(history, word)]
        closed = rights if few else {item.first for word in beaten for item in spoken[word]}
        direct = [item for word in listed for item in spoken[word] if item.first not in closed]
        for item in [*direct, *(item for first in sorted(closed) for item in starting[first])]:
            builder.connect(exits[item.first], item.entries[last], onward(history, item.word))
        weight = scaled(bigram.backoffs.get(history, 0.0))
        for node, contexts in _by_node({r: n for r, n in exits.items() if r not in closed}).items():
            builder.connect([node], [backoff.leaving(last, contexts)], weight)
        builder.final |= dict.fromkeys(exits[silence], scaled(bigram.log_probability(history, END)))

    @functools.cache
    def pause_after(history: str) -> int:
        node = builder.phone(topology.silence, PAUSE)
        leave(history, silence, {right: [node] for right in rights})
        return node

    builder.initial[pause_after(START)] = 0.0
    for word, items in spoken.items():
        # Words that list no followers share one pause, as if they had no history.
        history = word if bigram.followers.get(word) else ""
        weight = 0.0 if history else scaled(bigram.backoffs.get(word, 0.0))
        for item in items:
            leave(word, item.last, item.exits)
            builder.connect(item.exits[silence], [pause_after(history)], weight)
    return builder.network(tuple(pronunciations))


def sketch_network(language: Language, topology: Topology) -> Network:
    """About the same as `bigram_network` at a twentieth of its size, to pick words by.

    Phones at a word's edge have no contexts, and any word may be reached by backing off.
    """
    bigram, pronunciations, _, insertion_penalty = language
    scaled = language.scaled
    builder = Builder(topology)
    entries = {word: list[int]() for word in pronunciations}
    anywhere = builder.junction()
    hubs = {word: builder.junction() for word in [START, *pronunciations]}

    def add_pause(history: str, before: list[int]) -> int:
        pause = builder.phone(topology.silence, PAUSE)
        builder.connect(before, [pause])
        builder.connect([*before, pause], [hubs[history]])
        ending = scaled(bigram.log_probability(history, END))
        builder.final |= dict.fromkeys([*before, pause], ending)
        return pause

    builder.initial[add_pause(START, [])] = 0.0
    for index, (word, ways) in enumerate(pronunciations.items()):
        lasts = []
        for phones in ways:
            units = [phones[0], *inner_units(topology, phones), phones[-1]][: len(phones)]
            nodes = [builder.phone(units[0], index), *map(builder.phone, units[1:])]
            builder.arcs += [(*pair, 0.0) for pair in itertools.pairwise(nodes)]
            entries[word].append(nodes[0])
            lasts.append(nodes[-1])
        add_pause(word, lasts)
        builder.connect(
            [anywhere], entries[word], scaled(bigram.unigrams[word]) - insertion_penalty
        )
        first = scaled(bigram.log_probability(START, word)) - insertion_penalty
        builder.initial |= dict.fromkeys(entries[word], first)
    for history, hub in hubs.items():
        builder.connect([hub], [anywhere], scaled(bigram.backoffs.get(history, 0.0)))
        for word, value in bigram.followers.get(history, {}).items():
            builder.connect([hub], entries.get(word, ()), scaled(value) - insertion_penalty)
    return builder.network(tuple(pronunciations))


def phone_loop(topology: Topology) -> Network:
    """Any sequence of phones, with no contexts: a small stand-in for a missing transcript."""
    builder = Builder(topology)
    count = len(topology.phones)
    nodes = [builder.phone(phone, phone) for phone in range(count)]
    hub = builder.junction()
    builder.connect(nodes, [hub])
    builder.connect([hub], nodes, -math.log(count))
    builder.initial = dict.fromkeys(nodes, -math.log(count))
    builder.final = dict.fromkeys(nodes, 0.0)
    return builder.network(topology.phones)


def _pairs(network: Network) -> Iterator[tuple[int | None, int | None]]:
    """The units that follow one another in a transcript, with None for its start and its end."""
    arcs = network.arcs[:, :2].astype(int).tolist()
    units = network.units.tolist()
    onward = defaultdict(list)
    for source, target in arcs:
        onward[source].append(target)

    def phones(node: int) -> list[int]:
        return [node] if node >= 0 else [x for later in onward[node] for x in phones(later)]

    yield from ((units[a], units[x]) for a, b in arcs if a >= 0 for x in phones(b))
    yield from ((None, units[node]) for node in network.initial)
    yield from ((units[node], None) for node in network.final)


def phone_bigram(networks: Iterable[Network], topology: Topology) -> Network:
    """The networks laid over one another, with one node for all the units that sound alike."""
    builder = Builder(topology)
    nodes = dict[tuple, int]()

    @functools.cache
    def node(unit: int | None) -> int | None:
        if unit is None:
            return None
        key = topology.matrices[unit], *topology.states[unit]
        if key not in nodes:
            nodes[key] = builder.phone(unit, topology.unit_phones[unit])
        return nodes[key]

    counts = Counter((node(a), node(b)) for network in networks for a, b in _pairs(network))
    totals = Counter[int | None]()
    for (source, _), count in counts.items():
        totals[source] += count
    for (source, target), count in counts.items():
        weight = math.log(count / totals[source])
        if source is not None and target is not None:
            builder.arcs.append((source, target, weight))
        elif target is not None:
            builder.initial[target] = weight
        elif source is not None:
            builder.final[source] = weight
    return builder.network(topology.phones)
