"""Praat's TextGrids, long and short. Each count in the file is checked, so nothing is dropped."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .cue import NUMBER, Cue, Malformed, checked, seconds

# To Praat, a file is its strings and its free-standing numbers, and all else is comment.
_ITEM = re.compile(rf'"((?:[^"]|"")*)"(?!")|![^\n]*|(?<![^\s=])({NUMBER})(?!\S)|(")')
_WORDS = r"words?|ort-mau"
_SPEECH = (
    r"utt(?:erance)?s?|texts?|tx|transcri(?:pt|ption|pts)|sentences?|speech|ortho?(?:graph(?:y|ic))?|"
    r"ort|phrases?|turns?|ipus?|default"
)
_OTHER = (
    r"notes?|comments?|remarks?|transl\w*|gloss\w*|phon(?:e|es|eme|emes|etic|etics)?|ipa|(?-i:MAU)|"
    r"vowels?|segments?|syllables?|(?-i:tone)|tones|tobi|prosody|pos|morph\w*|gestures?|noises?|"
    r"events?|background|style|topics?|misc|confidence|ref|ft|ge|mb"
)
_COMMENT = re.compile(r"(notes?|comments?|transl\w*|gloss\w*)(?![^\W\d_])", re.IGNORECASE)


class Tier(NamedTuple):
    name: str
    cues: list[Cue]


class _Items:
    def __init__(self, text: str) -> None:
        self.text = text
        self.line = 1
        self._reached = 0
        self._items = (x for x in _ITEM.finditer(text) if x.lastindex)

    def _next(self, group: int, what: str) -> str:
        item = next(self._items, None)
        place = item.start() if item else len(self.text.rstrip())
        self.line = self.line + self.text.count("\n", self._reached, place)
        self._reached = place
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
        kind = items.string("a tier's class")
        name = items.string("its name")
        cues = []
        for _ in items.count("intervals"):
            times = [items.number("a time") for _ in range(1 + (kind == "IntervalTier"))]
            if (label := items.string("a text")).strip() and times[1:]:
                cues.append(checked(Cue(times[0], times[1], label), items.line))
        yield Tier(name.strip(), cues)
    items.close()


def _role(name: str) -> tuple[str | None, str]:
    """A tier's speaker and kind, from a name such as `Ann`, `Ann - words` or ELAN's `tx@Ann`."""
    for kind, pattern in {"words": _WORDS, "other": _OTHER, "speech": _SPEECH}.items():
        forms = rf"(?:{pattern})(?:@(.*))?|(.*?)[\s_-]+(?:{pattern})"
        if found := re.fullmatch(forms, name, re.IGNORECASE):
            return found[1] or found[2], kind
    return name or None, "other" if _COMMENT.match(name) else "speech"


def _spoken(tiers: Sequence[Tier]) -> Iterator[Tier]:
    """A tier with another's very times only comments on it, as a translation does.

    A tier of words counts only if its speaker has no other.
    """
    seen = set()
    roles = [_role(tier.name) for tier in tiers]
    speakers = {who for who, kind in roles if kind == "speech"}
    for tier, (who, kind) in zip(tiers, roles, strict=True):
        times = tuple(cue[:2] for cue in tier.cues)
        covered = who in speakers or (speakers and (who is None or None in speakers))
        if (kind == "speech" or (kind == "words" and not covered)) and (
            len(times) < 3 or times not in seen
        ):
            seen.add(times)
            yield tier


def read_textgrid(text: str) -> tuple[list[Cue], dict[str, bool]]:
    """Also whether each tier was used. An only tier is, whatever its name."""
    tiers = [tier for tier in _tiers(text) if tier.cues]
    used = tiers if len(tiers) == 1 else list(_spoken(tiers))
    cues = [cue._replace(speaker=_role(tier.name)[0]) for tier in used for cue in tier.cues]
    return cues, {tier.name: tier in used for tier in tiers}
