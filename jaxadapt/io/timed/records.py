"""Transcripts with a record for each utterance: tables such as FAVE's, and Whisper's JSON."""

import collections
import itertools
import json
import re
from typing import Any

from ..tables import SPEAKERS, TEXTS, cells, column_name, is_total, whole_rows
from ..text import DAMAGE, split_lines
from .cue import TIME, Cue, Malformed, checked, seconds
from .textgrid import Tier

_TIME = re.compile(TIME)
_COLUMNS = SPEAKERS, ["start", "begin"], ["end", "stop"], TEXTS
_UNIT = re.compile(r"_(time|m?s|secs?|seconds)$")  # in the name of a column
_SLOWEST = 20  # seconds to a word; slower times are in milliseconds
_WINDOW = 30.0  # seconds; Whisper gives no end to a segment that runs past its window


def _span(times: list[float]) -> tuple[int, int]:
    """The columns of the start and the end. ELAN adds a duration, and may give several forms."""
    same = (abs(x - times[0]) < 2e-3 or abs(x - 1000 * times[0]) < 0.01 for x in times)
    forms = len(list(itertools.takewhile(bool, same)))
    if forms > 1 and len(times) in (2 * forms, 3 * forms):
        return 0, forms
    if len(times) == 3 and abs(times[1] - times[0] - times[2]) < 2e-3:
        return 0, 1
    return len(times) - 2, len(times) - 1


def _cue(line: str, mark: str, header: list[str]) -> tuple[str, Cue] | None:
    """A row's tier and cue. FAVE and ELAN have a tier and a speaker's name before the times."""
    row = cells(line, mark)
    names = (_UNIT.sub("", column_name(cell)) for cell in header)
    named = dict(zip(names, row, strict=False))
    speaker, *rest = (next((named[x] for x in kind if x in named), None) for kind in _COLUMNS)
    if None not in rest and len(row) == len(header):
        row = [cell or "" for cell in ("", speaker, *rest)]
    timely = [bool(_TIME.fullmatch(cell)) for cell in row]
    first = next((i for i in range(3) if timely[i : i + 2] == [True, True]), None)
    if first is None:
        return None
    stop = next((i for i in range(first, len(row)) if not timely[i]), max(len(row) - 1, first + 2))
    start, end = (first + i for i in _span(list(map(seconds, row[first:stop]))))
    tier, speaker = [*row[:start], "", ""][:2]
    if header and header[0].startswith("Begin Time - "):  # ELAN may give each tier a column
        stop = next((i for i in range(stop, len(row)) if row[i]), stop)
        tier = "".join(header[stop : stop + 1])
    # Later cells are notes, unless only a comma in the text parts them from it.
    text = "".join(row[stop : stop + 1])
    for cell in row[stop + 1 :]:
        if (longer := f"{text}{mark} {cell}") in line:
            text = longer
    return tier, Cue(seconds(row[start]), seconds(row[end]), text, speaker or None)


def read_columns(text: str) -> list[Tier]:
    """The tiers of a table, or none if the text is a plain transcript."""
    text = text.replace("\t\n", '\t""\n')  # or an empty last cell would go with the white space
    lines = [x for x in whole_rows(split_lines(text)) if not is_total(x[1])]
    top = lines[0][1] if lines else ""
    for mark in "\t;,":
        headed = top.count(mark) > 1 and not re.search(r"\d", top)
        header = cells(top, mark) if headed else []
        rows = [(number, line, _cue(line, mark, header)) for number, line in lines[headed:]]
        timed = [found for *_, found in rows if found]
        # A list of numbers that were read aloud also has commas.
        named = len(timed) > 1 and all(x and re.search(r"[^\W\d]", y.text) for x, y in timed)
        if 2 * len(timed) >= max(len(rows), 1) and (
            named or mark == "\t" or "text" in map(str.lower, header)
        ):
            break
    else:
        return []
    length = sum(cue.end - cue.start for _, cue in timed if cue.text)
    unit = 1000 if length > _SLOWEST * sum(len(cue.text.split()) for _, cue in timed) else 1
    tiers = collections.defaultdict(list)
    for number, line, found in rows:
        if not found:
            raise Malformed(number, f"'{line[:40]}' lacks the start and end that other lines have")
        name, cue = found
        tiers[name].append(
            checked(cue._replace(start=cue.start / unit, end=cue.end / unit), number)
        )
    return list(map(Tier, tiers, tiers.values()))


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
    match found:
        # These are of Whisper, whisper.cpp and Transformers.
        case {"segments": [*entries]} | {"transcription": [*entries]} | {"chunks": [*entries]}:
            pass
        case [{"start": _, "text": _}, *_]:
            entries = found
        case _:
            return None
    cues = []
    for number, entry in enumerate(entries, 1):
        try:
            cues.append(checked(_segment(entry), 1))
        except DAMAGE as error:
            raise ValueError(f"segment {number}: needs a text, a start and a later end") from error
    return cues
