"""The network of a transcript, or of any finite-state grammar."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..errors import InputError
from .lexicon import Lexicon
from .network import PAUSE, Builder, Network, add_word
from .topology import Topology

MISSING = "not in the lexicon: "
_EITHER = math.log(0.5)  # a pause, or none


class Step(NamedTuple):
    """A word that leads from one place in a text to another."""

    source: int
    target: int
    word: str
    ways: Sequence[tuple[int, ...]]  # its pronunciations
    weight: float = 0.0  # a log probability


def pronounce(
    words: Sequence[str], lexicon: Lexicon, topology: Topology
) -> list[list[tuple[int, ...]]]:
    if missing := [word for word in dict.fromkeys(words) if word not in lexicon.entries]:
        raise InputError(MISSING + " ".join(missing))
    return [lexicon.phones(word, topology) for word in words]


def fewest_frames(words: Sequence[str], lexicon: Lexicon, topology: Topology) -> int:
    """The length of the shortest path through the transcript."""
    phones = sum(min(map(len, variants)) for variants in pronounce(words, lexicon, topology))
    return topology.fewest_frames * max(phones, 1)


def word_network(steps: Sequence[Step], finals: Mapping[int, float], topology: Topology) -> Network:
    """Every way along `steps` from place 0 to one of `finals`, which have log probabilities.

    A word has any of its pronunciations, and there may be a pause at any place. Phones at a word's
    edge take their context from the neighbouring word, or from silence. States are laid out in the
    order of the places.
    """
    builder, silence = Builder(topology), topology.silence
    leaving: dict[int, list[int]] = defaultdict(list)
    firsts, lasts = (defaultdict[int, set[int]](lambda: {silence}) for _ in range(2))
    for index, step in enumerate(steps):
        leaving[step.source].append(index)
        firsts[step.source].update(topology.context(phones[0]) for phones in step.ways)
        lasts[step.target].update(topology.context(phones[-1]) for phones in step.ways)

    pauses, starts = {}, []
    # The last phones of words, by their place, that phone as a context, and the context expected.
    endings: dict[tuple[int, int, int], list[int]] = defaultdict(list)
    for place in sorted({0, *firsts, *lasts}):
        pauses[place] = builder.phone(silence, PAUSE)
        for index in leaving[place]:
            _, target, _, ways, weight = steps[index]
            for phones in ways:
                entries, exits = add_word(builder, phones, lasts[place], firsts[target], index)
                first, last = topology.context(phones[0]), topology.context(phones[-1])
                starts.append((place, first, entries, weight - math.log(len(ways))))
                for right, nodes in exits.items():
                    endings[target, last, right] += nodes

    builder.initial[pauses[0]] = _EITHER if steps else 0.0
    for place, first, entries, share in starts:
        for left, nodes in entries.items():
            builder.connect(endings[place, left, first], nodes, share + _EITHER)
        builder.connect([pauses[place]], entries[silence], share)
        if place == 0:
            builder.initial |= dict.fromkeys(entries[silence], share + _EITHER)
    for place, pause in pauses.items():
        resting = [node for last in sorted(lasts[place]) for node in endings[place, last, silence]]
        builder.connect(resting, [pause], _EITHER)
        if place in finals:
            builder.final |= dict.fromkeys(resting, finals[place] + _EITHER)
            builder.final[pause] = finals[place]
    return builder.network(tuple(step.word for step in steps))


def transcript_network(words: Sequence[str], lexicon: Lexicon, topology: Topology) -> Network:
    """Every way to say `words`."""
    spoken = zip(words, pronounce(words, lexicon, topology), strict=True)
    steps = [Step(place, place + 1, *pair) for place, pair in enumerate(spoken)]
    return word_network(steps, {len(steps): 0.0}, topology)
