"""The network of words that lead from place to place: a transcript, or a finite-state grammar."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .network import PAUSE, Builder, Network, Ports, Source, add_word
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
        edges = topology.context(phones[0]), topology.context(phones[-1])
        ports = add_word(builder, phones, lefts, rights, index)
        added.append(_Added(*edges, *ports, step.weight - math.log(len(step.ways))))
    if step.stand_ins:
        builder.sources |= dict.fromkeys(range(known, len(builder.units)), Source.GUESS)
        nodes, share = (
            [builder.phone(p, index) for p in step.stand_ins],
            -math.log(len(step.stand_ins)),
        )
        builder.sources |= dict.fromkeys(nodes, Source.STAND_IN)
        for node in nodes:
            builder.connect([other for other in nodes if other != node], [node], share)
        ports = dict.fromkeys(sorted(lefts), nodes), dict.fromkeys(sorted(rights), nodes)
        added.append(_Added(topology.silence, topology.silence, *ports, step.weight + share))
    return added


def word_network(steps: Sequence[Step], finals: Mapping[int, float], topology: Topology) -> Network:
    """Every way along `steps` from place 0 to one of `finals`, which have log probabilities.

    A word has any of its pronunciations, and there may be a pause at any place. Phones at a word's
    edge take their context from the neighbouring word, or from silence. States are laid out in the
    order of the places.
    """
    builder, silence = Builder(topology), topology.silence
    places = sorted({0, *(place for step in steps for place in step[:2])})
    leaving: dict[int, list[int]] = {place: [] for place in places}
    firsts, lasts = ({place: {silence} for place in places} for _ in range(2))
    # For each place, those from which it is reached with nothing said, and at what cost.
    behind = {place: {place: 0.0} for place in places}
    for index, (source, target, _, ways, weight, stand_ins) in enumerate(steps):
        if ways or stand_ins:
            leaving[source].append(index)
        else:
            behind[target] |= {place: cost + weight for place, cost in behind[source].items()}
        firsts[source].update(topology.context(phones[0]) for phones in ways)
        lasts[target].update(topology.context(phones[-1]) for phones in ways)
    rights = {place: set(own) for place, own in firsts.items()}
    for place in places:
        for earlier in behind[place]:
            rights[earlier] |= firsts[place]

    pauses, starts = {}, []
    # The last phones of words, by their place, that phone as a context, and the context expected.
    endings: dict[tuple[int, int, int], list[int]] = defaultdict(list)
    for place in places:
        pauses[place] = builder.phone(silence, PAUSE)
        lefts = set.union(*(lasts[earlier] for earlier in behind[place]))
        for index in leaving[place]:
            target = steps[index].target
            for way in _add_step(builder, steps[index], index, lefts, rights[target]):
                starts += [(earlier, way, way.weight + x) for earlier, x in behind[place].items()]
                for right, nodes in way.exits.items():
                    endings[target, way.last, right] += nodes

    builder.initial[pauses[0]] = _EITHER if steps else 0.0
    for place, way, weight in starts:
        for left, nodes in way.entries.items():
            builder.connect(endings[place, left, way.first], nodes, weight + _EITHER)
        builder.connect([pauses[place]], way.entries[silence], weight)
        if place == 0:
            builder.initial |= dict.fromkeys(way.entries[silence], weight + _EITHER)
    ends = {p: x + weight for end, weight in finals.items() for p, x in behind[end].items()}
    for place, pause in pauses.items():
        resting = [node for last in sorted(lasts[place]) for node in endings[place, last, silence]]
        builder.connect(resting, [pause], _EITHER)
        if place in ends:
            builder.final |= dict.fromkeys(resting, ends[place] + _EITHER) | {pause: ends[place]}
    return builder.network(tuple(step.word for step in steps))
