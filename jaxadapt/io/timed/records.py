"""Transcripts with a record for each utterance: FAVE's columns, and Whisper's JSON."""

import json
import re
from typing import Any

from ..text import split_lines
from .cue import NUMBER, Cue, Malformed, checked, seconds

_TIME = rf"(?:\d+:){{0,2}}{NUMBER}"
# FAVE has a speaker's code and name before the times. ELAN's and Audacity's exports have fewer.
_ROW = re.compile(rf"((?:[^\t]*\t){{0,2}}?) *({_TIME}) *\t *({_TIME}) *(?:\t(.*))?")
_LISTS = "segments", "transcription", "chunks"  # of Whisper, whisper.cpp and Transformers


def read_columns(text: str) -> list[Cue] | None:
    """None if it is a plain transcript."""
    rows = [(number, line, _ROW.fullmatch(line)) for number, line in split_lines(text)]
    if rows and not rows[0][2] and rows[0][1].count("\t") > 1 and not re.search(r"\d", rows[0][1]):
        del rows[0]  # the columns' names
    if 2 * sum(bool(row and row[4]) for *_, row in rows) < max(len(rows), 1):
        return None
    cues = []
    for number, line, row in rows:
        if not row:
            raise Malformed(number, f"'{line[:40]}' lacks the start and end that other lines have")
        names = [name.strip('" ') for name in row[1].split("\t") if name.strip('" ')]
        cue = Cue(seconds(row[2]), seconds(row[3]), row[4] or "", names[-1] if names else None)
        cues.append(checked(cue, number))
    return cues


def _segment(entry: dict[str, Any], following: float) -> Cue:
    if "offsets" in entry:
        start, end = (entry["offsets"][x] / 1000 for x in ("from", "to"))
    else:
        start, end = entry.get("timestamp") or (entry["start"], entry["end"])
    speaker, end = entry.get("speaker"), start + following if end is None else end
    return Cue(float(start), float(end), entry["text"].strip(), speaker and str(speaker))


def read_whisper(text: str) -> list[Cue] | None:
    """None if it is JSON of another kind."""
    try:
        found = json.loads(text)
    except json.JSONDecodeError as error:
        raise Malformed(error.lineno, f"is not JSON, or is cut short ({error.msg})") from error
    lists = [found.get(name) for name in _LISTS] if isinstance(found, dict) else []
    if (entries := next((x for x in lists if isinstance(x, list)), None)) is None:
        return None
    cues = []
    for number, entry in enumerate(entries, 1):
        try:
            cues.append(checked(_segment(entry, following=30.0), 1))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"segment {number}: needs a text, a start and a later end") from error
    return cues
