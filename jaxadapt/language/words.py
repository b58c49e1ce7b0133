"""The network of words that lead from place to place: a transcript, or a finite-state grammar."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .network import PAUSE, Builder, Network, Ports, Source, add_phone, add_word
from .topology import Topology

_EITHER = math.log(0.5)  # a pause, or none


class Step(NamedTuple):
    """A word that leads from one place to another. With no phones, it is a way on to a later one.

    Attributes:
        source: Where it starts.
        target: Where it ends.
        word: Its spelling.
        ways: Its pronunciations.
        weight: Its log probability.
        stand_ins: If given, `ways` are guesses, and any run of these phones will do instead.
    """

    source: int
    target: int
    word: str
    ways: Sequence[tuple[int, ...]]
    weight: float = 0.0
    stand_ins: Sequence[int] = ()


class _Added(NamedTuple):
    """One way to say a step. `first` and `last` are its edge phones, as contexts."""

    first: int
    last: int
    entries: Ports
    exits: Ports
    weight: float


def _add_step(
    builder: Builder, step: Step, index: int, lefts: set[int], rights: set[int]
) -> list[_Added]:
    topology, added, known = builder.topology, [], len(builder.units)
    for phones in step.ways:
        seen, ports = topology.seen(phones), add_word(builder, phones, lefts, rights, index)
        added.append(_Added(seen[0], seen[-1], *ports, step.weight - math.log(len(step.ways))))
    if step.stand_ins:
        builder.sources |= dict.fromkeys(range(known, len(builder.units)), Source.GUESS)
        nodes = [builder.phone(p, index) for p in step.stand_ins]
        share = -math.log(len(step.stand_ins))
        builder.sources |= dict.fromkeys(nodes, Source.STAND_IN)
        for node in nodes:
            builder.connect([other for other in nodes if other != node], [node], share)
        ports = dict.fromkeys(sorted(lefts), nodes), dict.fromkeys(sorted(rights), nodes)
        added.append(_Added(topology.pause, topology.pause, *ports, step.weight + share))
    return added


def word_network(steps: Sequence[Step], finals: Mapping[int, float], topology: Topology) -> Network:
    """Every way along `steps` from place 0 to one of `finals`, which have log probabilities.

    A word has any of its pronunciations, and there may be a pause at any place. Phones at a word's
    edge take their context from the neighbouring word, or from silence. States are laid out in the
    order of the places.
    """
    builder, silence, edge = Builder(topology), topology.pause, topology.edge
    places = sorted({0, *(place for step in steps for place in step[:2])})
    leaving: dict[int, list[int]] = {place: [] for place in places}
    firsts, lasts = ({place: set[int]() for place in places} for _ in range(2))
    lasts[0].add(edge)
    for place in finals:
        firsts[place].add(edge)
    # For each place, those from which it is reached with nothing said, and at what cost.
    behind = {place: {place: 0.0} for place in places}
    for index, (source, target, _, ways, weight, stand_ins) in enumerate(steps):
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

    pauses, starts = {}, []
    # The last phones of words, by their place, that phone as a context, and the context expected.
    endings: dict[tuple[int, int, int], list[int]] = defaultdict(list)
    for place in places:
        around = lasts[place] or {edge}, rights[place] or {edge}
        pauses[place] = add_phone(builder, topology.pause_unit, *around, PAUSE)
        lefts = {silence}.union(*(lasts[earlier] for earlier in behind[place]))
        for index in leaving[place]:
            target = steps[index].target
            for way in _add_step(builder, steps[index], index, lefts, rights[target] | {silence}):
                starts += [(earlier, way, way.weight + x) for earlier, x in behind[place].items()]
                for right, nodes in way.exits.items():
                    endings[target, way.last, right] += nodes

    builder.initial |= dict.fromkeys(pauses[0][0][edge], _EITHER if steps else 0.0)
    for place, way, weight in starts:
        for left, nodes in way.entries.items():
            builder.connect(endings[place, left, way.first], nodes, weight + _EITHER)
        builder.connect(pauses[place][1][way.first], way.entries[silence], weight)
        if place == 0:
            builder.initial |= dict.fromkeys(way.entries[edge], weight + _EITHER)
    ends = {p: x + weight for end, weight in finals.items() for p, x in behind[end].items()}
    for place, (entries, exits) in pauses.items():
        for last, nodes in entries.items():
            builder.connect(endings[place, last, silence], nodes, _EITHER)
            if place in ends:
                builder.final |= dict.fromkeys(endings[place, last, edge], ends[place] + _EITHER)
        if place in ends:
            builder.final |= dict.fromkeys(exits[edge], ends[place])
    return builder.network(tuple(step.word for step in steps))
