"""The network of a graph of words: a transcript, or a finite-state grammar."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .network import PAUSE, Builder, Network, Ports, Source, add_phone, add_word
from .topology import Topology

_EITHER = math.log(0.5)  # a pause, or none
_LEAST = 0.01  # of a pronunciation's probability, as in MFA
# Kaldi multiplies scores and self-loops by 0.1, and a choice among other arcs by 1.
CHOICE = 10.0


class WordArc(NamedTuple):
    """A word between two places. With no phones, it is an epsilon arc to a later place.

    Attributes:
        source: The place where it starts.
        target: The place where it ends.
        word: Its spelling.
        pronunciations: The phone numbers of its pronunciations.
        weight: Its log probability.
        garbage: If given, the pronunciations are only predicted, and a garbage model that loops
            over these phones competes with them.
        probabilities: The pronunciations' probabilities, as `Lexicon.weighted` gives them.
    """

    source: int
    target: int
    word: str
    pronunciations: Sequence[tuple[int, ...]]
    weight: float = 0.0
    garbage: Sequence[int] = ()
    probabilities: Mapping[tuple[int, ...], tuple[float, ...]] = {}


class _WordNodes(NamedTuple):
    """One pronunciation in the network. `first` and `last` are its edge phones, as contexts."""

    first: int
    last: int
    entries: Ports
    exits: Ports
    weight: float
    pause: float  # the probability of a pause after it
    after_pause: float = 0.0  # what is added to the weight if a pause comes before it
    after_word: float = 0.0  # and if a word does
    openers: Sequence[int] = ()  # the phones behind the entries, if those are a junction


def _scaled(factor: float) -> float:
    return CHOICE * math.log(factor) if factor > 0 else -math.inf


def _pause_weight(probability: float) -> float:
    """Return the weight of a pause, or of no pause. Even odds have their true weight."""
    return _EITHER + _scaled(2 * probability)


def _add_pronunciations(
    builder: Builder, arc: WordArc, index: int, lefts: set[int], rights: set[int]
) -> list[_WordNodes]:
    topology = builder.topology
    usual_pause = topology.pauses[0]
    added = []
    builder.source = Source.GUESS if arc.garbage else Source.LEXICON
    for phones in arc.pronunciations:
        contexts = topology.as_contexts(phones)
        ports = add_word(builder, phones, lefts, rights, index)
        probability, *given = arc.probabilities.get(phones) or [1.0]
        # As in MFA, a 0 in the columns for pauses says nothing.
        pause, quiet, spoken = (
            x or y for x, y in itertools.zip_longest(given, [usual_pause, 1, 1])
        )
        weight = arc.weight - math.log(len(arc.pronunciations)) + _scaled(max(probability, _LEAST))
        before = _scaled(quiet), _scaled(spoken)
        added.append(_WordNodes(contexts[0], contexts[-1], *ports, weight, pause, *before))
    if arc.garbage:
        builder.source = Source.GARBAGE
        nodes = [builder.phone(phone, index) for phone in arc.garbage]
        share = -math.log(len(nodes))
        # With a junction for each phone, a few OOV words in a row would overfill a lattice.
        junction = [builder.junction()]
        builder.connect(nodes, junction, share)
        builder.connect(junction, nodes)
        ports = dict.fromkeys(sorted(lefts), junction), dict.fromkeys(sorted(rights), nodes)
        edge = topology.pause
        added.append(_WordNodes(edge, edge, *ports, arc.weight + share, usual_pause, openers=nodes))
    builder.source = Source.LEXICON
    return added


def word_network(
    arcs: Sequence[WordArc], finals: Mapping[int, float], topology: Topology
) -> Network:
    """Build the network of all paths from place 0 to one of `finals`, which are weighted.

    A word has any of its pronunciations, and there may be a pause at any place. Phones at a word's
    edge take their context from the neighbouring word, or from silence. States are laid out in the
    order of the places.
    """
    builder = Builder(topology)
    silence = topology.pause
    edge = topology.edge
    places = sorted({0, *(place for arc in arcs for place in arc[:2])})
    leaving = defaultdict(list)
    firsts = defaultdict(set)  # the contexts that the words which leave a place begin with
    lasts = defaultdict(set)  # and those that the words which reach it end with
    lasts[0].add(edge)
    for place in finals:
        firsts[place].add(edge)
    # For each place, those from which it is reached with nothing said, and at what cost.
    behind = {place: {place: 0.0} for place in places}
    for index, (source, target, _, pronunciations, weight, garbage, _) in enumerate(arcs):
        if pronunciations or garbage:
            leaving[source].append(index)
        else:
            behind[target] |= {place: cost + weight for place, cost in behind[source].items()}
        for contexts in map(topology.as_contexts, pronunciations):
            firsts[source].add(contexts[0])
            lasts[target].add(contexts[-1])
        if garbage:
            firsts[source].add(silence)
            lasts[target].add(silence)
    rights: dict[int, set[int]] = defaultdict(set)
    for place in places:
        for earlier in behind[place]:
            rights[earlier] |= firsts[place]

    pause_entries = {}
    pause_exits = {}
    starts = []
    # The last phones of words, by their place, that phone as a context, and the context expected;
    # and then by the probability of a pause after them.
    endings: dict[tuple[int, int, int], dict[float, list[int]]] = defaultdict(dict)
    for place in places:
        around = lasts[place] or {edge}, rights[place] or {edge}
        pause_entries[place], pause_exits[place] = add_phone(
            builder, topology.pause_unit, *around, PAUSE
        )
        lefts = {silence}.union(*(lasts[earlier] for earlier in behind[place]))
        for index in leaving[place]:
            target = arcs[index].target
            following = rights[target] | {silence}
            for item in _add_pronunciations(builder, arcs[index], index, lefts, following):
                starts += [(earlier, item, item.weight + x) for earlier, x in behind[place].items()]
                for right, nodes in item.exits.items():
                    endings[target, item.last, right].setdefault(item.pause, []).extend(nodes)

    _, opening, with_pause, without_pause = topology.pauses
    builder.start(pause_entries[0][edge], _pause_weight(opening) if arcs else 0.0)
    for place, item, weight in starts:
        onward = weight + item.after_word
        for left, nodes in item.entries.items():
            for pause, sources in endings[place, left, item.first].items():
                builder.connect(sources, nodes, onward + _pause_weight(1 - pause))
        builder.connect(
            pause_exits[place][item.first], item.entries[silence], weight + item.after_pause
        )
        if place == 0:
            openers = item.openers or item.entries[edge]
            builder.start(openers, onward + _pause_weight(1 - opening))
    for place, entries in pause_entries.items():
        for last, nodes in entries.items():
            for pause, sources in endings[place, last, silence].items():
                builder.connect(sources, nodes, _pause_weight(pause))
    ends = {p: x + weight for end, weight in finals.items() for p, x in behind[end].items()}
    for place, weight in ends.items():
        for last in pause_entries[place]:
            for pause, sources in endings[place, last, edge].items():
                builder.end(sources, weight + _pause_weight(1 - pause) + _scaled(without_pause))
        builder.end(pause_exits[place][edge], weight + _scaled(with_pause))
    return builder.network(arc.word for arc in arcs)
