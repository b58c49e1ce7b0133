"""Pronunciations, and finding a transcript's words among them."""

import collections
import dataclasses
import functools
import unicodedata
from collections.abc import Callable, Mapping

from ..errors import InputError
from .guessing import Guesser
from .languages import identify
from .tokens import APOSTROPHES, Pronunciation, read_text
from .topology import Topology

_TURKISH = str.maketrans("I\u0130", "\u0131i")  # its two capitals have other small letters
_LETTER = 0.005  # times that a letter occurs, at least, for each word


def _fold(word: str) -> str:
    if word.isascii():
        return word.lower().replace("`", "'")
    return unicodedata.normalize("NFC", word.translate(APOSTROPHES).casefold())


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Lexicon:
    """Words and their pronunciations.

    Attributes:
        entries: Each word's pronunciations, as tuples of phone names.
        probabilities: By word and pronunciation, the numbers that a dictionary of Kaldi's or MFA's
            gives: its probability, that of a pause after it, and the factors for when there is a
            pause before it and when there is none. The last ones may be missing.
    """

    entries: Mapping[str, tuple[Pronunciation, ...]]
    probabilities: Mapping[tuple[str, Pronunciation], tuple[float, ...]] = dataclasses.field(
        default_factory=dict
    )

    def __repr__(self) -> str:
        return f"<Lexicon: {len(self.entries)} words>"

    def __getstate__(self) -> dict:
        """Leave out the caches, since some of them cannot be pickled."""
        return {"entries": self.entries, "probabilities": self.probabilities}

    @functools.cached_property
    def _folded(self) -> dict[str, str]:
        return {_fold(word): word for word in reversed(list(self.entries))}

    def find(self, word: str) -> str | None:
        """The lexicon's spelling of `word`, whatever its letter case or kind of apostrophe."""
        if word in self.entries:
            return word
        found = self._folded.get(_fold(word))
        if found or word.islower():
            return found
        return self._folded.get(_fold(unicodedata.normalize("NFC", word).translate(_TURKISH)))

    @functools.cached_property
    def language(self) -> str | None:
        """The language's code, such as `en` or `fr`, or None if it is not known."""
        return identify(list(self.entries), self.find)

    @property
    def is_english(self) -> bool:
        return self.language == "en"

    @functools.cached_property
    def letters(self) -> str:
        """The punctuation and symbols that its spelling uses as letters, such as `:` for length."""
        words = [] if self.is_english else [x for x in self.entries if x[0] not in "<[{(+!"]
        counts = collections.Counter("".join(words))
        marks = (c for c in counts if unicodedata.category(c)[0] in "PS" and c not in "'-._")
        return "".join(c for c in marks if counts[c] >= max(_LETTER * len(words), 3))

    def tokenize(self, text: str) -> list[str]:
        """The likeliest words of `text`, in the lexicon's spelling. Unknown ones are as written."""
        return [word.text for token in read_text(text, self) for word in token[0].words]

    @functools.cached_property
    def _guesser(self) -> Callable[[str], Pronunciation]:
        entries = {folded: self.entries[word][0] for folded, word in self._folded.items()}
        return functools.cache(Guesser(entries))

    def guess(self, word: str, topology: Topology) -> Pronunciation:
        """Predict a pronunciation by analogy. It is empty if the model lacks one of its phones."""
        phones = self._guesser(_fold(word))
        return phones if all(phone in topology.numbers for phone in phones) else ()

    def phones(self, word: str, topology: Topology) -> list[tuple[int, ...]]:
        """Return the pronunciations of `word` that the model can say, as phone numbers."""
        numbers = topology.numbers
        listed = self.entries[word]
        lacking = set().union(*listed).difference(numbers)
        usable = [
            tuple(numbers[x] for x in phones) for phones in listed if lacking.isdisjoint(phones)
        ]
        if not usable:
            raise InputError(
                f"'{word}' has phones that the model lacks: {' '.join(sorted(lacking))}"
            )
        if tees := set(
            topology.tees
        ):  # A pause may follow any word, so a tee for one adds nothing.
            usable = [
                tuple(x for x in phones if x not in skipped) or phones
                for skipped in (tees & topology.fillers, tees)
                for phones in usable
            ]
        return list(dict.fromkeys(usable))

    def weighted(self, word: str, topology: Topology) -> dict[tuple[int, ...], tuple[float, ...]]:
        """Return the `probabilities` of `word`, by the phone numbers of each pronunciation.

        Of pronunciations that the model cannot tell apart, the likeliest counts.
        """
        keys = ((word, phones) for phones in self.entries.get(word, ()))
        given = sorted(
            (self.probabilities[key], key[1]) for key in keys if key in self.probabilities
        )
        return {tuple(topology.numbers.get(x, -1) for x in phones): row for row, phones in given}

    def extended(self, more: "Lexicon") -> "Lexicon":
        """Add words and pronunciations. A word's new pronunciations come before its old ones."""
        entries = dict(self.entries)
        for word, pronunciations in more.entries.items():
            word = self.find(word) or word
            entries[word] = tuple(dict.fromkeys([*pronunciations, *entries.get(word, ())]))
        added = {(self.find(w) or w, phones): x for (w, phones), x in more.probabilities.items()}
        return Lexicon(entries, {**self.probabilities, **added})

    def __or__(self, other: "Lexicon") -> "Lexicon":
        """Join two lexicons. A word that both have gets only its pronunciations in `other`."""
        return Lexicon(
            {**self.entries, **other.entries}, {**self.probabilities, **other.probabilities}
        )
