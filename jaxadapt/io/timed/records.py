"""Transcripts with a record for each utterance: FAVE's columns, and Whisper's JSON."""

import json
import re
from typing import Any

from ..tables import cells, whole_rows
from ..text import split_lines
from .cue import TIME, Cue, Malformed, checked, seconds

_TIME = re.compile(TIME)
_LISTS = "segments", "transcription", "chunks"  # of Whisper, whisper.cpp and Transformers
_WINDOW = 30.0  # seconds; Whisper gives no end to a segment that runs past its window


def _span(times: list[float]) -> tuple[int, int]:
    """The columns of the start and the end. ELAN adds a duration, and may give times twice."""
    if len(times) in (4, 6) and abs(times[0] - times[1]) < 2e-3 < abs(times[2] - times[1]):
        return 0, 2
    if len(times) == 3 and abs(times[1] - times[0] - times[2]) < 2e-3:
        return 0, 1
    return len(times) - 2, len(times) - 1


def _cue(row: list[str]) -> Cue | None:
    """FAVE has a speaker's code and name before the times. ELAN's and Audacity's have fewer."""
    timely = [bool(_TIME.fullmatch(cell)) for cell in row]
    first = next((i for i in range(3) if timely[i : i + 2] == [True, True]), None)
    if first is None:
        return None
    stop = next((i for i in range(first, len(row)) if not timely[i]), max(len(row) - 1, first + 2))
    start, end = (first + i for i in _span(list(map(seconds, row[first:stop]))))
    speaker = next(filter(None, reversed(row[:start])), None)
    return Cue(seconds(row[start]), seconds(row[end]), " ".join(row[stop:]), speaker)


def read_columns(text: str) -> list[Cue] | None:
    """The cues of a table, or None if the text is a plain transcript."""
    lines = list(whole_rows(split_lines(text)))
    for mark in "\t;,":
        rows = [(number, line, _cue(cells(line, mark))) for number, line in lines]
        if rows and rows[0][1].count(mark) > 1 and not re.search(r"\d", rows[0][1]):
            del rows[0]  # the columns' names
        timed = [cue for *_, cue in rows if cue]
        # A list of numbers that were read aloud also has commas.
        named = len(timed) > 1 and all(x.speaker and re.search(r"[^\W\d]", x.text) for x in timed)
        if 2 * len(timed) >= max(len(rows), 1) and (named or mark == "\t"):
            break
    else:
        return None
    for number, line, cue in rows:
        if not cue:
            raise Malformed(number, f"'{line[:40]}' lacks the start and end that other lines have")
    return [checked(cue, number) for number, _, cue in rows if cue]


def _segment(entry: dict[str, Any]) -> Cue:
    if "offsets" in entry:
        start, end = (entry["offsets"][x] / 1000 for x in ("from", "to"))
    else:
        start, end = entry.get("timestamp") or (entry["start"], entry["end"])
    speaker = entry.get("speaker")
    end = start + _WINDOW if end is None else end
    return Cue(
        float(start), float(end), entry["text"].strip(), None if speaker is None else str(speaker)
    )


def read_whisper(text: str) -> list[Cue] | None:
    """The cues, or None if the text is JSON of another kind."""
    try:
        found = json.loads(text)
    except json.JSONDecodeError as error:
        raise Malformed(error.lineno, f"is not JSON, or is cut short ({error.msg})") from error
    if isinstance(found, dict):
        entries = next((found[name] for name in _LISTS if isinstance(found.get(name), list)), None)
    else:
        first = found[0] if found and isinstance(found, list) else None
        entries = found if isinstance(first, dict) and {"start", "text"} <= first.keys() else None
    if entries is None:
        return None
    cues = []
    for number, entry in enumerate(entries, 1):
        try:
            cues.append(checked(_segment(entry), 1))
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise ValueError(f"segment {number}: needs a text, a start and a later end") from error
    return cues
