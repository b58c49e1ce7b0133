"""Praat's TextGrids, long and short. Each count in the file is checked, so nothing is dropped."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .cue import NUMBER, Cue, Malformed, checked, seconds

# To Praat, a file is its strings and its free-standing numbers, and all else is comment.
_ITEM = re.compile(rf'"((?:[^"]|"")*)"(?!")|![^\n]*|(?<![^\s=])({NUMBER})(?!\S)|(")')
_WORDS = re.compile(r"(?:(.*?)\s*[-_@]\s*)?(?:words?|ort-mau)", re.IGNORECASE)
_NAMELESS = re.compile(
    r"utt(erance)?s?|texts?|transcri(pt|ption|pts)|sentences?|speech|ortho?(graph(y|ic))?|ort|"
    r"phrases?|turns?|segments?|ipus?|default|",
    re.IGNORECASE,
)
_OTHER = re.compile(
    r"(?<![^\W_])(notes?|comments?|remarks?|transl\w*|gloss\w*|phon(e|es|eme|emes|etic|etics)?|ipa|"
    r"mau|kan|syllables?|tones?|tobi|prosody|pos|morph\w*|gestures?|noises?|events?|background|"
    r"style|topics?|tasks?|misc|confidence)(?![^\W\d_])",
    re.IGNORECASE,
)


class Tier(NamedTuple):
    name: str
    cues: list[Cue]


class _Items:
    def __init__(self, text: str) -> None:
        self.text, self.line, self._reached = text, 1, 0
        self._items = (x for x in _ITEM.finditer(text) if x.lastindex)

    def _next(self, group: int, what: str) -> str:
        item = next(self._items, None)
        place = item.start() if item else len(self.text.rstrip())
        self.line, self._reached = self.line + self.text.count("\n", self._reached, place), place
        if not item or item[3]:
            raise Malformed(self.line, f"the file is cut short, where {what} should be")
        if item[group] is None:
            raise Malformed(self.line, f"has {item[0][:40]} where {what} should be")
        return item[group]

    def string(self, what: str) -> str:
        return self._next(1, what).replace('""', '"')

    def number(self, what: str) -> float:
        return seconds(self._next(2, what))

    def count(self, what: str) -> range:
        """It follows the times of the whole."""
        self.number("the start"), self.number("the end")
        return range(int(min(self.number(f"the number of {what}"), len(self.text))))

    def close(self) -> None:
        if item := next(self._items, None):
            line = 1 + self.text.count("\n", 0, item.start())
            raise Malformed(line, "has more intervals or tiers than it says; correct the size")


def _tiers(text: str) -> Iterator[Tier]:
    items = _Items(text)
    if "ooTextFile" not in items.string("the file type") or items.string("its class") != "TextGrid":
        raise Malformed(items.line, "is not a TextGrid saved as text")
    for _ in items.count("tiers"):
        kind, name, cues = items.string("a tier's class"), items.string("its name"), []
        for _ in items.count("intervals"):
            times = [items.number("a time") for _ in range(1 + (kind == "IntervalTier"))]
            if (label := items.string("a text")).strip() and times[1:]:
                cues.append(checked(Cue(times[0], times[1], label), items.line))
        yield Tier(name.strip(), cues)
    items.close()


def _speaker(tier: Tier) -> str | None:
    """MFA and we call a speaker's tier of words `Ann - words`."""
    name = words[1] if (words := _WORDS.fullmatch(tier.name)) else tier.name
    return None if _NAMELESS.fullmatch(name or "") else name


def _spoken(tiers: Sequence[Tier]) -> Iterator[Tier]:
    """A tier with another's very times only comments on it, as a translation does."""
    seen = set()
    for tier in tiers:
        times = tuple(cue[:2] for cue in tier.cues)
        if times and not _OTHER.search(tier.name) and (len(times) < 3 or times not in seen):
            seen.add(times)
            yield tier


def read_textgrid(text: str) -> tuple[list[Cue], dict[str, bool]]:
    """Also whether each tier was used. Tiers of words count only if there are no others."""
    spoken = list(_spoken(tiers := list(_tiers(text))))
    used = [tier for tier in spoken if not _WORDS.fullmatch(tier.name)] or spoken
    cues = [cue._replace(speaker=_speaker(tier)) for tier in used for cue in tier.cues]
    return cues, {tier.name: tier in used for tier in tiers if tier.cues}
