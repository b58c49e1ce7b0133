"""Speakers' labels at the starts of lines: `INTERVIEWER:`, `Mary Smith:`, `[SPEAKER_01]:`."""

import collections
import itertools
import re
from collections.abc import Sequence

TITLE = r"(?i:mrs?|ms|dr|prof|st|sen|rep|gov|rev|hon|sgt|capt|lt|gen|col|det)\.|(?:[^\W\d_]\.)+"
_WORD = r"[^\W\d_][\w\u0300-\u036f.,'\u2019@&-]*"
_BEFORE = rf"(?:{_WORD}(?<!\.)|{TITLE}|#?\d+|[&|]) "  # any other full stop ends the sentence before
_NAME = rf"(?!\d)(?:{_BEFORE}){{0,4}}(?:{_WORD}|#?\d+)(?: \([^()\n]{{1,20}}\))?"
SPEAKER = rf"\[{_NAME}\]|\**{_NAME}\**"
# A name before a colon, or in a column of its own before a sentence.
LABEL = rf"(?:{SPEAKER})(?: ?:(?![\d/])|\t+(?=\S+ ))|\[(?i:speaker)[ _]?\w+\]"
_LINE = re.compile(rf"[>\s-]*({LABEL})")
_NO_NAME = re.compile(
    r"(chapter|part|book|act|scene|section|volume|title|author|date|time|place|location|duration|"
    r"file|note|source|subject|topic|transcri\w+|language|step|example|warning|the|dear|my)\b|"
    r".*\b(said|says|saying|asked|replied|cried|wrote)$",
    re.IGNORECASE,
)
_PARTICLES = {"de", "del", "der", "van", "von", "da", "di", "la", "le", "bin", "al"}
_HEAD = 20  # lines, within which a transcript's first turn begins

Turn = tuple[str | None, str]  # a speaker, and what they say


def speaker_name(label: str) -> str:
    return label.strip("[]*: \t")


def _is_capitalised(name: str) -> bool:
    words = [x for x in re.sub(r"\(.*\)", "", name).split() if x not in _PARTICLES]
    return not any(word[0].islower() for word in words)


def is_name(label: str) -> bool:
    return _is_capitalised(label) and not _NO_NAME.match(speaker_name(label))


def _name(line: str) -> str | None:
    label = _LINE.match(line)
    name = label and speaker_name(label[1])
    return name if name and not _NO_NAME.match(name) else None


def _speakers(names: Sequence[str | None]) -> set[str]:
    """Which of the lines' labels are speakers. Prose has colons too, so they must recur or lead."""
    counts = collections.Counter(filter(None, names))
    everywhere = counts.total() >= 0.8 * len(names)  # as from Zoom, which takes any name
    counts = collections.Counter(
        {x: n for x, n in counts.items() if everywhere or _is_capitalised(x)}
    )
    recurring = {name for name, count in counts.items() if count > 1}
    if names and names[0] in counts and 2 * counts.total() > len(names) and counts.total() > 1:
        return set(counts)
    alternating = len(recurring) > 1 and recurring.intersection(names[:_HEAD])
    if alternating or (recurring and names[0] in counts and len(counts) > 1):
        alike = (x for x in counts if x.isupper() or not any(map(str.isupper, recurring)))
        return recurring.union(alike)
    return recurring.intersection(names[:1])


def split_turns(texts: Sequence[str]) -> list[list[Turn]]:
    """The turns of each of a transcript's parts. A speaker goes on until the next label.

    One label names nobody, as it may be a heading. Labels stay in the text, since they may be read
    aloud.
    """
    parts = [[(line, _name(line)) for line in re.findall(r".+\n*", text)] for text in texts]
    names = _speakers([name for lines in parts for _, name in lines])
    spelt = {name.casefold(): name for name in sorted(names, reverse=True)}
    result = list[list[Turn]]()
    speaker = None
    for lines in parts:
        said: list[Turn] = []
        for line, name in lines:
            if name in names:
                speaker = spelt[name.casefold()]
            said.append((speaker, line))
        runs = itertools.groupby(said, lambda turn: turn[0])
        result.append([(who, "".join(line for _, line in run).strip()) for who, run in runs])
    return result
