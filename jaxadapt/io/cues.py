"""Transcripts with rough times: Praat TextGrids, SRT and WebVTT."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .text import decode, read_bytes

SLACK = 2.0  # seconds by which their times may be off
_AT_ONCE = 0.05  # seconds
_OUR_TIERS = re.compile(r"(?:(.*) - )?(words|phones|confidence)")


class Cue(NamedTuple):
    start: float
    end: float
    text: str
    speaker: str | None = None


def _textgrid(text: str) -> Iterator[Cue]:
    """A tier is a speaker, but for those that an aligner has written."""
    from praatio.utilities.textgrid_io import parseTextgridStr

    tiers = parseTextgridStr(text)["tiers"]
    if "TextGrid" not in text[:200] or not tiers:
        raise ValueError("it has no tiers")
    for tier in tiers:
        ours = _OUR_TIERS.fullmatch(tier["name"])
        if tier["class"] == "IntervalTier" and (not ours or ours[2] == "words"):
            speaker = ours[1] if ours else tier["name"].strip()
            yield from (Cue(float(a), float(b), label, speaker) for a, b, label in tier["entries"])


def _srt(text: str) -> Iterator[Cue]:
    import srt

    for cue in srt.parse(text):
        words = re.sub(r"\{\\[^{}]*\}", "", cue.content)  # placement, as in {\an8}
        yield Cue(cue.start.total_seconds(), cue.end.total_seconds(), words)


def _vtt(text: str) -> Iterator[Cue]:
    import webvtt

    def seconds(time: str) -> float:
        return sum(float(part) * 60**i for i, part in enumerate(reversed(time.split(":"))))

    cues = webvtt.from_string(text.strip()).captions
    if len(cues) != (count := len(re.findall(r"(?m)^\s*\d[\d:.,]*\s*-->", text))):
        raise ValueError(f"only {len(cues)} of its {count} cues are well formed")
    shown: list[str] = []
    until = -math.inf
    for cue in cues:
        start, end, voice, turns = seconds(cue.start), seconds(cue.end), None, []
        for part in re.split(r"(<v[ .][^<>]*>|\n)", cue.raw_text):
            if tag := re.fullmatch(r"<v(?:\.\S*)? ([^<>]*)>", part):
                voice = tag[1].strip()
            elif line := re.sub(r"<[^<>]*>", "", part).strip():
                turns.append((voice, line))
        lines = [line for _, line in turns]
        # Rolling captions repeat the line above, which was said only once.
        rolled = lines[:1] == shown[-1:] and start - until < _AT_ONCE
        if rolled and (len(lines) > 1 or end - start < _AT_ONCE):
            turns = turns[1:]
        for voice, run in itertools.groupby(turns, lambda turn: turn[0]):
            yield Cue(start, end, "\n".join(line for _, line in run), voice)
        shown, until = lines, end


READERS = {".textgrid": _textgrid, ".srt": _srt, ".vtt": _vtt}


def read_cues(path: Path) -> list[Cue]:
    text = re.sub(r"\r+\n|\r", "\n", decode(read_bytes(path), path))
    try:
        cues = [cue for cue in READERS[path.suffix.lower()](text) if cue.text.strip()]
    except Exception as error:  # each library has errors of its own, and lets others through
        raise InputError(
            f"{path}: not a whole {path.suffix[1:]} file ({str(error)[:200]})"
        ) from error
    for cue in cues:
        if not 0 <= cue.start <= cue.end < math.inf:
            raise InputError(f"{path}: '{cue.text[:40]}' runs from {cue.start} to {cue.end} s")
    return sorted(cues, key=lambda cue: cue[:2])
