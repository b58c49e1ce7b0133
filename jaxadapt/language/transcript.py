"""The network of one transcript."""

import itertools
from collections.abc import Iterator, Sequence

from ..errors import InputError, notify
from .lexicon import Lexicon
from .network import Network
from .tokens import Kind, Token, Word
from .topology import Topology
from .words import Step, word_network

MISSING = "not in the lexicon: "


def _source(word: Word, lexicon: Lexicon) -> Lexicon:
    return Lexicon({word.text: tuple(word.derived)}) if word.derived else lexicon


def pronounce(word: Word, lexicon: Lexicon, topology: Topology) -> list[tuple[int, ...]]:
    """Empty if the word is unknown, or has phones that the model lacks."""
    if word.kind is not Kind.KNOWN:
        return []
    try:
        return _source(word, lexicon).phones(word.text, topology)
    except InputError as error:
        if not word.derived:
            notify(f"{error}; it is taken for an unknown word")
        return []


def _guessed(word: Word, lexicon: Lexicon, topology: Topology) -> list[tuple[int, ...]]:
    guess = lexicon.guess(word.text, topology) if word.kind is Kind.UNKNOWN else ()
    return [tuple(topology.numbers[phone] for phone in guess)] if guess else []


def likeliest_phones(token: Token, lexicon: Lexicon, topology: Topology) -> tuple[int, ...]:
    """Empty for a mark, and for a word that cannot even be guessed."""
    ways = (
        pronounce(w, lexicon, topology) or _guessed(w, lexicon, topology) for w in token[0].words
    )
    return tuple(phone for options in ways if options for phone in options[0])


def unknown_words(tokens: Sequence[Token], lexicon: Lexicon, topology: Topology) -> list[str]:
    words = (word for token in tokens for word in token[0].words)
    return list(dict.fromkeys(w.text for w in words if not pronounce(w, lexicon, topology)))


def require_known(tokens: Sequence[Token], lexicon: Lexicon, topology: Topology) -> None:
    words = [word for token in tokens for word in token[0].words]
    if missing := dict.fromkeys(word.text for word in words if word.kind is Kind.UNKNOWN):
        raise InputError(MISSING + " ".join(missing))
    for word in words:
        _source(word, lexicon).phones(word.text, topology)


def _steps(
    tokens: Sequence[Token], lexicon: Lexicon, topology: Topology, stand_ins: Sequence[int]
) -> Iterator[Step]:
    def step(source: int, target: int, word: Word, weight: float) -> Step:
        if ways := pronounce(word, lexicon, topology):
            given = lexicon.weighted(word.text, topology)
            return Step(source, target, word.text, ways, weight, probabilities=given)
        ways = _guessed(word, lexicon, topology)
        return Step(source, target, word.text, ways, weight, stand_ins)

    place = 0
    for token in tokens:
        # Rival readings are interleaved, so that each stays near the others in a search's window.
        inner = sorted(
            (index / len(words), number, index)
            for number, (words, _) in enumerate(token)
            for index in range(1, len(words))
        )
        places = {key[1:]: place + 1 + rank for rank, key in enumerate(inner)}
        last = place + len(inner) + 1
        for number, (words, weight) in enumerate(token):
            route = [place, *(places[number, index] for index in range(1, len(words))), last]
            if not words:
                yield Step(place, last, "", (), weight)
            for (source, target), word in zip(itertools.pairwise(route), words, strict=False):
                yield step(source, target, word, weight * (source == place))
        place = last


def transcript_network(
    tokens: Sequence[Token], lexicon: Lexicon, topology: Topology, stand_ins: Sequence[int] = ()
) -> Network:
    """Every way to say the text. What the lexicon lacks is a guess, or a loop of `stand_ins`."""
    steps = list(_steps(tokens, lexicon, topology, stand_ins))
    return word_network(steps, {max((step.target for step in steps), default=0): 0.0}, topology)


def fewest_frames(tokens: Sequence[Token], lexicon: Lexicon, topology: Topology) -> int:
    """The length of the shortest path through the transcript."""

    def phones(word: Word) -> int:
        return min(map(len, pronounce(word, lexicon, topology)), default=1)

    total = sum(min(sum(map(phones, words)) for words, _ in token) for token in tokens)
    return topology.fewest_frames * max(total, 1)
