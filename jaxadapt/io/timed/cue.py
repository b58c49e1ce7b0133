"""The cue, which every kind of timed transcript is read into."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

# A number as people and programs write it: with a decimal comma, or an exponent.
NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
TIME = rf"(?:\d+:){{0,2}}{NUMBER}"


class Cue(NamedTuple):
    """Some words, about when they were said, and by whom if the transcript says."""

    start: float
    end: float  # infinity is the end of the recording
    text: str
    speaker: str | None = None
    tier: int = 0


class Malformed(ValueError):
    def __init__(self, line: int, why: str) -> None:
        super().__init__(f"line {line}: {why}")


def seconds(time: str) -> float:
    """Parse seconds, `minutes:seconds` or `hours:minutes:seconds`."""
    parts = reversed(time.replace(",", ".").split(":"))
    return sum(float(part) * 60**place for place, part in enumerate(parts))


def matches(pattern: str, text: str) -> Iterator[tuple[int, re.Match[str]]]:
    """Each match of a pattern, with the number of the line on which it starts."""
    line = 1
    reached = 0
    for match in re.finditer(pattern, text, re.MULTILINE):
        line += text.count("\n", reached, match.start())
        reached = match.start()
        yield line, match


def checked(cue: Cue, line: int) -> Cue:
    """Refuse a cue whose times are impossible. A start just before 0 is a rounding error."""
    if not (cue.start > -1e-3 and cue.start <= cue.end < math.inf):
        raise Malformed(line, f"'{cue.text[:40]}' runs from {cue.start} to {cue.end} s")
    return cue._replace(start=max(cue.start, 0.0))
