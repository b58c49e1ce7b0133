"""Pronunciations, and finding a transcript's words among them."""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence

from ..errors import InputError
from .topology import Topology

Pronunciation = tuple[str, ...]

# Every graph allows silence at both ends and between words, so these say nothing more.
PAUSES = frozenset({"<s>", "</s>", "<sil>"})
_APOSTROPHES = str.maketrans(dict.fromkeys("\u2018\u2019\u02bc`\u00b4", "'"))
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")


def base_word(word: str) -> str:
    """`word(2)` is a second pronunciation of `word`."""
    return _VARIANT.sub("", word) if word.endswith(")") else word


def _fold(word: str) -> str:
    if word.isascii():
        return word.lower().replace("`", "'")
    return unicodedata.normalize("NFC", word.translate(_APOSTROPHES)).casefold()


def _split(token: str, keep: str) -> list[str]:
    """Cut at punctuation other than `keep`."""
    marks = (c not in keep and unicodedata.category(c)[0] == "P" for c in token)
    return "".join(" " if mark else c for c, mark in zip(token, marks, strict=True)).split()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Lexicon:
    """Words and their pronunciations, each a tuple of phone names."""

    entries: Mapping[str, tuple[Pronunciation, ...]]

    def __repr__(self) -> str:
        return f"<Lexicon: {len(self.entries)} words>"

    @functools.cached_property
    def _folded(self) -> dict[str, str]:
        return {_fold(word): word for word in reversed(list(self.entries))}

    def find(self, word: str) -> str | None:
        """The lexicon's spelling of `word`, whatever its letter case or kind of apostrophe."""
        return word if word in self.entries else self._folded.get(_fold(word))

    def tokenize(self, text: str) -> list[str]:
        """The words of `text` in the lexicon's spelling. Unknown words are kept, as written."""
        tokens = map(base_word, text.translate(_APOSTROPHES).split())
        return [word for t in tokens if t.lower() not in PAUSES for word in self._words(t)]

    def _words(self, token: str, keep: Sequence[str] = ("'-._[]", "'-_", "'")) -> list[str]:
        """Give up punctuation in stages, since a lexicon may list `a.m.`, `x-ray` or `'em`."""
        if found := self.find(token):
            return [found]
        if keep:
            return [w for part in _split(token, keep[0]) for w in self._words(part, keep[1:])]
        bare = token.strip("'")
        return [self.find(bare) or bare] if bare else []

    def phones(self, word: str, topology: Topology) -> list[tuple[int, ...]]:
        """The pronunciations of `word` that the model can say, as phone numbers."""
        numbers, usable, unknown = topology.numbers, [], set[str]()
        for pronunciation in self.entries[word]:
            try:
                usable.append(tuple([numbers[phone] for phone in pronunciation]))
            except KeyError:
                unknown.update(phone for phone in pronunciation if phone not in numbers)
        if not usable:
            raise InputError(
                f"'{word}' has phones that the model lacks: {' '.join(sorted(unknown))}"
            )
        return list(dict.fromkeys(usable))

    def __or__(self, other: "Lexicon") -> "Lexicon":
        """Both lexicons' words. Where they share one, `other` has the say."""
        return Lexicon({**self.entries, **other.entries})
