"""What every kind of timed transcript is read into."""

import math
from typing import NamedTuple

# A number as people and programs write it: with a decimal comma, or an exponent.
NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
TIME = rf"(?:\d+:){{0,2}}{NUMBER}"


class Cue(NamedTuple):
    """Some words, about when they were said, and by whom if the transcript says."""

    start: float
    end: float
    text: str
    speaker: str | None = None


class Malformed(ValueError):
    def __init__(self, line: int, why: str) -> None:
        super().__init__(f"line {line}: {why}")


def seconds(time: str) -> float:
    """From seconds, `minutes:seconds` or `hours:minutes:seconds`."""
    parts = reversed(time.replace(",", ".").split(":"))
    return sum(float(part) * 60**place for place, part in enumerate(parts))


def checked(cue: Cue, line: int) -> Cue:
    """A start just before 0 is a rounding error."""
    if not (cue.start > -1e-3 and cue.start <= cue.end < math.inf):
        raise Malformed(line, f"'{cue.text[:40]}' runs from {cue.start} to {cue.end} s")
    return cue._replace(start=max(cue.start, 0.0))
