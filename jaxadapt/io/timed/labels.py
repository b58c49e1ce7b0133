"""Speakers' labels at the starts of lines: `INTERVIEWER:`, `Mary Smith:`, `[SPEAKER_01]:`."""

import collections
import itertools
import re
from collections.abc import Sequence

_STAMP = r"[(\[]?\d+(?::\d\d)+(?:[.,]\d+)?[)\]]?"
_NAME = r"[^\W\d_][^:!?\"\u201c\[\]*]{0,50}?"
_LABEL = re.compile(
    rf"(?:>>+|-)?\s*(?:{_STAMP}\s*)?(?:"
    rf"\[({_NAME})\]\s*(?::|{_STAMP}$)|\[((?i:speaker)[ _]?\w+)\]|"
    rf"({_NAME})\s{{2,}}{_STAMP}$|"  # as Otter and Teams write it, on a line of its own
    rf"(?:\*\*)?({_NAME})\s*(?:{_STAMP})?(?:\*\*)?(?!(?<=\d):\d):(?:\*\*)?(?!//)"
    r")\s*"
)
_NO_NAME = re.compile(
    r"(chapter|part|book|act|scene|section|volume|title|author|date|time|place|location|duration|"
    r"file|note|source|subject|topic|transcri\w+|language|step|example|warning|the|dear|my)\b|"
    r".*\b(said|says|saying|asked|replied|cried|wrote)$",
    re.IGNORECASE,
)
_PARTICLES = {"de", "del", "der", "van", "von", "da", "di", "la", "le", "bin", "al"}
_HEAD = 20  # lines, within which a transcript's first turn begins

Turn = tuple[str | None, str]  # a speaker, and what they say


def _name(label: re.Match[str] | None) -> str | None:
    name = label and " ".join(label[label.lastindex or 0].split())
    return name if name and len(name.split()) <= 5 and not _NO_NAME.match(name) else None


def _is_capitalised(name: str) -> bool:
    words = [x for x in re.sub(r"\(.*\)", "", name).split() if x not in _PARTICLES]
    return not any(word[0].islower() for word in words)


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

    One label names nobody, as it may be a heading or be read aloud. The tokeniser deals with it.
    """
    parts = [[(line, _LABEL.match(line)) for line in text.split("\n")] for text in texts]
    if not (names := _speakers([_name(label) for lines in parts for _, label in lines])):
        return [[(None, text)] for text in texts]
    spelt = {name.casefold(): name for name in sorted(names, reverse=True)}
    result = list[list[Turn]]()
    speaker = None
    for lines in parts:
        said: list[Turn] = []
        for line, label in lines:
            if label and (name := _name(label)) in names:
                speaker = spelt[str(name).casefold()]
                line = line[label.end() :]
            if line:
                said.append((speaker, line))
        runs = itertools.groupby(said, lambda turn: turn[0])
        result.append([(who, "\n".join(line for _, line in run)) for who, run in runs])
    return result
