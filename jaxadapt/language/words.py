"""The network of words that lead from place to place: a transcript, or a finite-state grammar."""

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


class Step(NamedTuple):
    """A word that leads from one place to another. With no phones, it is a way on to a later one.

    Attributes:
        source: Where it starts.
        target: Where it ends.
        word: Its spelling.
        ways: Its pronunciations.
        weight: Its log probability.
        stand_ins: If given, `ways` are guesses, and any run of these phones will do instead.
        probabilities: As `Lexicon.weighted` gives them.
    """

    source: int
    target: int
    word: str
    ways: Sequence[tuple[int, ...]]
    weight: float = 0.0
    stand_ins: Sequence[int] = ()
    probabilities: Mapping[tuple[int, ...], tuple[float, ...]] = {}


class _Added(NamedTuple):
    """One way to say a step. `first` and `last` are its edge phones, as contexts."""

    first: int
    last: int
    entries: Ports
    exits: Ports
    weight: float
    pause: float  # the probability of one after it
    after_pause: float = 0.0  # what is added to the weight if there is one before it
    after_word: float = 0.0
    openers: Sequence[int] = ()  # the phones behind the entries, if those are a junction


def _scaled(factor: float) -> float:
    return CHOICE * math.log(factor) if factor > 0 else -math.inf


def _chance(probability: float) -> float:
    """The weight of a pause, or of none. Even odds have their true weight."""
    return _EITHER + _scaled(2 * probability)


def _add_step(
    builder: Builder, step: Step, index: int, lefts: set[int], rights: set[int]
) -> list[_Added]:
    topology = builder.topology
    added = []
    known = len(builder.units)
    for phones in step.ways:
        seen = topology.seen(phones)
        ports = add_word(builder, phones, lefts, rights, index)
        given = step.probabilities.get(phones, ())
        usual = (1.0, topology.pauses[0], 1.0, 1.0)
        # As in MFA, a 0 in the columns for pauses says nothing.
        pause, quiet, spoken = (x or y for x, y in itertools.zip_longest(given[1:], usual[1:]))
        weight = step.weight - math.log(len(step.ways)) + _scaled(max((given or usual)[0], _LEAST))
        before = _scaled(quiet), _scaled(spoken)
        added.append(_Added(seen[0], seen[-1], *ports, weight, pause, *before))
    if step.stand_ins:
        builder.sources |= dict.fromkeys(range(known, len(builder.units)), Source.GUESS)
        nodes = [builder.phone(p, index) for p in step.stand_ins]
        share = -math.log(len(step.stand_ins))
        builder.sources |= dict.fromkeys(nodes, Source.STAND_IN)
        # With a junction for each phone, a few OOV words in a row would overfill a lattice.
        builder.connect(nodes, hub := [builder.junction()], share)
        builder.connect(hub, nodes)
        ports = dict.fromkeys(sorted(lefts), hub), dict.fromkeys(sorted(rights), nodes)
        weight = step.weight + share
        pause = topology.pause
        added.append(_Added(pause, pause, *ports, weight, topology.pauses[0], openers=nodes))
    return added


def word_network(steps: Sequence[Step], finals: Mapping[int, float], topology: Topology) -> Network:
    """Every way along `steps` from place 0 to one of `finals`, which have log probabilities.

    A word has any of its pronunciations, and there may be a pause at any place. Phones at a word's
    edge take their context from the neighbouring word, or from silence. States are laid out in the
    order of the places.
    """
    builder = Builder(topology)
    silence = topology.pause
    edge = topology.edge
    places = sorted({0, *(place for step in steps for place in step[:2])})
    leaving: dict[int, list[int]] = {place: [] for place in places}
    firsts, lasts = ({place: set[int]() for place in places} for _ in range(2))
    lasts[0].add(edge)
    for place in finals:
        firsts[place].add(edge)
    # For each place, those from which it is reached with nothing said, and at what cost.
    behind = {place: {place: 0.0} for place in places}
    for index, (source, target, _, ways, weight, stand_ins, _) in enumerate(steps):
        if ways or stand_ins:
            leaving[source].append(index)
        else:
            behind[target] |= {place: cost + weight for place, cost in behind[source].items()}
        for seen in [*map(topology.seen, ways), *[[silence]] * bool(stand_ins)]:
            firsts[source].add(seen[0])
            lasts[target].add(seen[-1])
    rights = {place: set(phones) for place, phones in firsts.items()}
    for place in places:
        for earlier in behind[place]:
            rights[earlier] |= firsts[place]

    pauses = {}
    starts = []
    # The last phones of words, by their place, that phone as a context, and the context expected;
    # and then by the probability of a pause after them.
    endings: dict[tuple[int, int, int], dict[float, list[int]]] = defaultdict(dict)
    for place in places:
        around = lasts[place] or {edge}, rights[place] or {edge}
        pauses[place] = add_phone(builder, topology.pause_unit, *around, PAUSE)
        lefts = {silence}.union(*(lasts[earlier] for earlier in behind[place]))
        for index in leaving[place]:
            target = steps[index].target
            for way in _add_step(builder, steps[index], index, lefts, rights[target] | {silence}):
                starts += [(earlier, way, way.weight + x) for earlier, x in behind[place].items()]
                for right, nodes in way.exits.items():
                    endings[target, way.last, right].setdefault(way.pause, []).extend(nodes)

    _, opening, *closing = topology.pauses
    builder.initial |= dict.fromkeys(pauses[0][0][edge], _chance(opening) if steps else 0.0)
    for place, way, weight in starts:
        onward = weight + way.after_word
        for left, nodes in way.entries.items():
            for pause, sources in endings[place, left, way.first].items():
                builder.connect(sources, nodes, onward + _chance(1 - pause))
        builder.connect(pauses[place][1][way.first], way.entries[silence], weight + way.after_pause)
        if place == 0:
            openers = way.openers or way.entries[edge]
            builder.initial |= dict.fromkeys(openers, onward + _chance(1 - opening))
    ends = {p: x + weight for end, weight in finals.items() for p, x in behind[end].items()}
    with_pause, without = map(_scaled, closing)
    for place, (entries, exits) in pauses.items():
        for last, nodes in entries.items():
            for pause, sources in endings[place, last, silence].items():
                builder.connect(sources, nodes, _chance(pause))
            for pause, sources in endings[place, last, edge].items() if place in ends else ():
                builder.final |= dict.fromkeys(sources, ends[place] + _chance(1 - pause) + without)
        if place in ends:
            builder.final |= dict.fromkeys(exits[edge], ends[place] + with_pause)
    return builder.network(tuple(step.word for step in steps))
