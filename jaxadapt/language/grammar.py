"""Networks for recognition: bigrams of words with cross-word contexts, and loops of phones."""

import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from .network import PAUSE, Builder, Network, Ports, add_word, inner_units
from .ngram import END, START, Bigram
from .topology import Topology

_NO_HISTORY = ""  # no bigram lists it, so a word after it has its unigram's probability
_FEW = 64  # words; an arc for each pair of so few costs less than the junctions for backing off


class Language(NamedTuple):
    """A weighted bigram. A word scores `weight * log P(word | word before) - penalty`."""

    bigram: Bigram
    pronunciations: Mapping[str, Sequence[tuple[int, ...]]]
    weight: float
    penalty: float

    def scaled(self, log_probability: float) -> float:
        return self.weight * log_probability if log_probability > -math.inf else -math.inf

    def word_score(self, history: str, word: str) -> float:
        return self.scaled(self.bigram.log_probability(history, word)) - self.penalty

    def backoff_score(self, history: str) -> float:
        return self.scaled(self.bigram.backoffs.get(history, 0.0))

    def end_score(self, history: str) -> float:
        return self.scaled(self.bigram.log_probability(history, END))


class _WordPorts(NamedTuple):
    """One pronunciation in the network. `first` and `last` are its edge phones, as contexts."""

    word: str
    first: int
    last: int
    entries: Ports
    exits: Ports


def _contexts_by_node(ports: Ports) -> dict[int, tuple[int, ...]]:
    contexts: dict[int, tuple[int, ...]] = defaultdict(tuple)
    for context, nodes in ports.items():
        for node in nodes:
            contexts[node] += (context,)
    return contexts


def bigram_network(language: Language, topology: Topology) -> Network:
    """Build the network of any sequence of the words, with a pause allowed around each.

    A pause costs nothing, and does not hide the word before it.
    """
    bigram = language.bigram
    builder = Builder(topology)
    silence = topology.pause
    listed = [
        (index, word, phones, topology.as_contexts(phones))
        for index, (word, pronunciations) in enumerate(language.pronunciations.items())
        for phones in pronunciations
    ]
    rights = {silence, *(contexts[0] for *_, contexts in listed)}
    lefts = {silence, *(contexts[-1] for *_, contexts in listed)}
    by_word = defaultdict(list)
    by_first_phone = defaultdict(list)
    for index, word, phones, contexts in listed:
        ports = add_word(builder, phones, lefts, rights, index)
        item = _WordPorts(word, contexts[0], contexts[-1], *ports)
        by_word[word].append(item)
        by_first_phone[item.first].append(item)

    # Backing off goes through a junction for each pair of phones that meet. Word edges that serve
    # the same contexts share one more junction, so an edge phone needs only one arc.
    between = functools.cache(lambda left, right: builder.junction())

    @functools.cache
    def leaving(last: int, rights: tuple[int, ...]) -> int:
        junction = builder.junction()
        builder.connect([junction], [between(last, right) for right in rights])
        return junction

    @functools.cache
    def entering(lefts: tuple[int, ...], first: int) -> int:
        junction = builder.junction()
        builder.connect([between(left, first) for left in lefts], [junction])
        return junction

    few = len(by_word) <= _FEW
    for item in itertools.chain(*by_word.values()):
        if not few:
            weight = language.word_score(_NO_HISTORY, item.word)
            for node, served in _contexts_by_node(item.entries).items():
                builder.connect([entering(served, item.first)], [node], weight)
        builder.start(item.entries[silence], language.word_score(START, item.word))

    def leave(history: str, last: int, exits: Ports) -> None:
        followers = {w: p for w, p in bigram.followers.get(history, {}).items() if w in by_word}
        # Where backing off would beat a listed bigram, the search would take it. Those words, and
        # all that start with the same phone, get arcs of their own instead.
        beaten = [word for word, p in followers.items() if p < bigram.backed_off(history, word)]
        closed = rights if few else {item.first for word in beaten for item in by_word[word]}
        direct = [item for word in followers for item in by_word[word] if item.first not in closed]
        direct += [item for first in sorted(closed) for item in by_first_phone[first]]
        for item in direct:
            weight = language.word_score(history, item.word)
            builder.connect(exits[item.first], item.entries[last], weight)
        others = {right: nodes for right, nodes in exits.items() if right not in closed}
        for node, served in _contexts_by_node(others).items():
            builder.connect([node], [leaving(last, served)], language.backoff_score(history))
        builder.end(exits[silence], language.end_score(history))

    @functools.cache
    def pause_after(history: str) -> int:
        node = builder.phone(topology.silence, PAUSE)
        leave(history, silence, {right: [node] for right in rights})
        return node

    builder.start([pause_after(START)])
    for word, items in by_word.items():
        # Words that list no followers share one pause, as if they had no history.
        history = word if bigram.followers.get(word) else _NO_HISTORY
        weight = 0.0 if history else language.backoff_score(word)
        for item in items:
            leave(word, item.last, item.exits)
            builder.connect(item.exits[silence], [pause_after(history)], weight)
    return builder.network(language.pronunciations)


def sketch_network(language: Language, topology: Topology) -> Network:
    """Approximate `bigram_network` at a twentieth of its size, to shortlist words by.

    Phones at a word's edge have no contexts, and any word may be reached by backing off.
    """
    builder = Builder(topology)
    entries = defaultdict(list)
    anywhere = builder.junction()
    after = {word: builder.junction() for word in [START, *language.pronunciations]}

    def add_pause(history: str, before: list[int]) -> int:
        pause = builder.phone(topology.silence, PAUSE)
        builder.connect(before, [pause])
        builder.connect([*before, pause], [after[history]])
        builder.end([*before, pause], language.end_score(history))
        return pause

    builder.start([add_pause(START, [])])
    for index, (word, pronunciations) in enumerate(language.pronunciations.items()):
        lasts = []
        for phones in pronunciations:
            units = [phones[0], *inner_units(topology, phones), phones[-1]][: len(phones)]
            nodes = [builder.phone(units[0], index), *map(builder.phone, units[1:])]
            builder.arcs += [(*pair, 0.0) for pair in itertools.pairwise(nodes)]
            entries[word].append(nodes[0])
            lasts.append(nodes[-1])
        add_pause(word, lasts)
        builder.connect([anywhere], entries[word], language.word_score(_NO_HISTORY, word))
        builder.start(entries[word], language.word_score(START, word))
    for history, junction in after.items():
        builder.connect([junction], [anywhere], language.backoff_score(history))
        for word in language.bigram.followers.get(history, ()):
            builder.connect([junction], entries[word], language.word_score(history, word))
    return builder.network(language.pronunciations)


def phone_loop(topology: Topology) -> Network:
    """Build a loop of phones with no contexts, which can take the place of a transcript."""
    builder = Builder(topology)
    nodes = [builder.phone(phone, phone) for phone in range(len(topology.phones))]
    weight = -math.log(len(nodes))
    junction = builder.junction()
    builder.connect(nodes, [junction])
    builder.connect([junction], nodes, weight)
    builder.start(nodes, weight)
    builder.end(nodes)
    return builder.network(topology.phones)


def _pairs(network: Network) -> Iterator[tuple[int | None, int | None]]:
    """Yield the units that follow one another in a network, with None for its start and its end."""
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
    """Lay networks over one another, with one node for all the units that have the same HMM."""
    builder = Builder(topology)
    nodes: dict[tuple, int] = {}

    @functools.cache
    def node(unit: int | None) -> int | None:
        if unit is None:
            return None
        key = topology.matrices[unit], *topology.states[unit]
        if key not in nodes:
            nodes[key] = builder.phone(unit, topology.unit_phones[unit])
        return nodes[key]

    counts = Counter((node(a), node(b)) for network in networks for a, b in _pairs(network))
    totals = Counter(source for source, _ in counts.elements())
    for (source, target), count in counts.items():
        weight = math.log(count / totals[source])
        if source is not None and target is not None:
            builder.arcs.append((source, target, weight))
        elif target is not None:
            builder.initial[target] = weight
        elif source is not None:
            builder.final[source] = weight
    return builder.network(topology.phones)
