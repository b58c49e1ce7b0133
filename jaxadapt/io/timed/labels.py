"""Speakers' labels at the starts of lines: `INTERVIEWER:`, `Mary Smith:`, `[SPEAKER_01]:`."""

import collections
import re
from collections.abc import Sequence

_LABEL = re.compile(
    r"(?:>>+|-)?\s*(?:\[([^\[\]:]{1,40})\]\s*:|\[((?i:speaker)[ _]?\w+)\]|"
    r"(?:\*\*)?([^\W\d_][^:!?\"\u201c\[\]*]{0,50}?)\s*(?:[(\[]?\d+(?::\d\d)+[)\]]?)?(?:\*\*)?:"
    r"(?:\*\*)?(?!//|\d))\s*"
)
_HEADING = re.compile(
    r"(chapter|part|book|act|scene|section|volume|title|author|date|time|place|location|duration|"
    r"file|note|source|subject|topic|transcri\w+|language|step|example)\b",
    re.IGNORECASE,
)
_PARTICLES = {"de", "del", "der", "van", "von", "da", "di", "la", "le", "bin", "al"}
_NEARLY_ALL = 0.8

Turn = tuple[str | None, str]  # a speaker, and what they say


def _looks_like_a_name(name: str) -> bool:
    words = [x for x in re.sub(r"\(.*\)", "", name).split() if x not in _PARTICLES]
    return len(words) <= 4 and not any(word[0].islower() for word in words)


def split_turns(texts: Sequence[str]) -> list[list[Turn]]:
    """The turns of each of a transcript's parts. A speaker goes on until the next label.

    One label names nobody, as it may be a heading or be read aloud. The tokeniser deals with it.
    """
    parts = [[(line, _LABEL.match(line)) for line in text.split("\n")] for text in texts]
    found = [label for lines in parts for _, label in lines if label]

    def name(label: re.Match[str]) -> str:
        return " ".join(label[label.lastindex or 0].split())

    counts = collections.Counter(x for x in map(name, found) if not _HEADING.match(x))
    # Zoom labels every cue, with whatever people have called themselves.
    everywhere = len(found) >= _NEARLY_ALL * sum(map(len, parts)) and len(counts) < len(found) / 2
    names = {x: n for x, n in counts.items() if everywhere or _looks_like_a_name(x)}
    opens = bool(parts and (first := parts[0][0][1]) and name(first) in names)
    sure = max(names.values(), default=0) > 1 or (len(names) > 1 and opens)
    if not (sure or sum(map(str.isupper, names)) > 1):
        return [[(None, text)] for text in texts]
    spelt = {x.casefold(): x for x in reversed(names)}
    result, speaker = list[list[Turn]](), None
    for lines in parts:
        turns: list[Turn] = []
        for line, label in lines:
            if label and name(label) in names:
                speaker, line = spelt[name(label).casefold()], line[label.end() :]
            earlier = [turns.pop()[1]] if turns and turns[-1][0] == speaker else []
            turns.append((speaker, "\n".join([*earlier, line]).strip()))
        result.append([turn for turn in turns if turn[1]])
    return result
