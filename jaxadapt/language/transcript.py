"""The network of one transcript."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

from ..errors import InputError, notify
from .lexicon import Lexicon
from .network import Network
from .tokens import Kind, Token, Word
from .topology import Topology
from .words import WordArc, word_network
from .written import PINNED, WrittenToken

MISSING = "not in the lexicon: "


def _source(word: Word, lexicon: Lexicon) -> Lexicon:
    return Lexicon({word.text: tuple(word.derived)}) if word.derived else lexicon


def pronounce(word: Word, lexicon: Lexicon, topology: Topology) -> list[tuple[int, ...]]:
    """Return a word's pronunciations: none if it is unknown, or has phones that the model lacks."""
    if word.kind is not Kind.KNOWN:
        return []
    try:
        return _source(word, lexicon).phones(word.text, topology)
    except InputError as error:
        if word.derived and PINNED.search(word.written.text):
            raise InputError(
                f"{word.written.utterance or 'the text'}: in {word.written.text}, {error}. "
                f"Put spaces between the phones, which may be: {' '.join(topology.phones)}"
            ) from error
        if not word.derived:
            notify(f"{error}; it is taken for an unknown word")
        return []


def _guessed(word: Word, lexicon: Lexicon, topology: Topology) -> list[tuple[int, ...]]:
    guess = lexicon.guess(word.text, topology) if word.kind is Kind.UNKNOWN else ()
    return [tuple(topology.numbers[phone] for phone in guess)] if guess else []


def likeliest_phones(
    words: Iterable[Word], lexicon: Lexicon, topology: Topology
) -> tuple[int, ...]:
    """Return the phones of some words, leaving out marks and unpredictable words."""
    each = (pronounce(w, lexicon, topology) or _guessed(w, lexicon, topology) for w in words)
    return tuple(phone for options in each if options for phone in options[0])


def unknown_words(tokens: Sequence[Token], lexicon: Lexicon, topology: Topology) -> list[str]:
    words = (word for token in tokens for word in token[0].words)
    return list(dict.fromkeys(w.text for w in words if not pronounce(w, lexicon, topology)))


def require_known(tokens: Sequence[Token], lexicon: Lexicon, topology: Topology) -> None:
    words = [word for token in tokens for word in token[0].words]
    if missing := dict.fromkeys(word.text for word in words if word.kind is Kind.UNKNOWN):
        raise InputError(MISSING + " ".join(missing))
    for word in words:
        _source(word, lexicon).phones(word.text, topology)


def transcript_network(
    tokens: Sequence[Token], lexicon: Lexicon, topology: Topology, garbage: Sequence[int] = ()
) -> Network:
    """Build the network of every reading of a text.

    An OOV word gets a predicted pronunciation, and a garbage model that loops over `garbage`.
    """

    def word_arc(source: int, target: int, word: Word, weight: float) -> WordArc:
        if known := pronounce(word, lexicon, topology):
            given = lexicon.weighted(word.text, topology)
            return WordArc(source, target, word.text, known, weight, probabilities=given)
        guessed = _guessed(word, lexicon, topology)
        return WordArc(source, target, word.text, guessed, weight, garbage)

    arcs = []
    written = []
    place = 0
    for token in tokens:
        # Rival readings are interleaved, so that each stays near the others in a search's window.
        inner = sorted(
            (index / len(words), number)
            for number, (words, _) in enumerate(token)
            for index in range(1, len(words))
        )
        last = place + len(inner) + 1
        for number, (words, weight) in enumerate(token):
            own = (x for x, (_, owner) in enumerate(inner, place + 1) if owner == number)
            route = itertools.pairwise([place, *own, last])
            if not words:
                arcs.append(WordArc(place, last, "", (), weight))
                written.append(WrittenToken())
            for (source, target), word in zip(route, words, strict=False):
                arcs.append(word_arc(source, target, word, weight if source == place else 0.0))
                written.append(word.written)
        place = last
    return dataclasses.replace(word_network(arcs, {place: 0.0}, topology), written=written)


def fewest_frames(tokens: Sequence[Token], lexicon: Lexicon, topology: Topology) -> int:
    """The length of the shortest path through the transcript."""

    def phones(word: Word) -> int:
        return min(map(len, pronounce(word, lexicon, topology)), default=1)

    total = sum(min(sum(map(phones, words)) for words, _ in token) for token in tokens)
    return topology.fewest_frames * max(total, 1)
