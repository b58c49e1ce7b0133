"""Writing cues as SRT, as WebVTT and as WhisperX's JSON."""

import html
import json
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pysubs2.formats.subrip import SubripFormat

from .text import printable

_TICK = 0.001  # seconds
# SRT has no escapes, so an invisible word joiner breaks up what would be a tag, a code or a time.
_SRT_SYNTAX = re.compile(r"<(?=[^<>]*>)|\{(?=\\|\w:)|\\(?=[Nnh])|--(?=>)")


class Shown(NamedTuple):
    """A written token in a cue."""

    space: str  # before it: nothing, a space or a line break
    word: str
    start: float
    end: float
    score: float  # 0 if it was not found
    speaker: str


Cue = Sequence[Shown]


def plain_text(cue: Cue) -> str:
    return "".join(token.space + token.word for token in cue).lstrip()


def _clock(seconds: float, point: str = ".") -> str:
    return SubripFormat.ms_to_timestamp(round(1000 * seconds)).replace(",", point)


def _span(cue: Cue) -> tuple[float, float]:
    start = cue[0].start
    return start, max(cue[-1].end, start + 2 * _TICK)


def _srt(cues: Sequence[Cue]) -> Iterator[str]:
    for number, cue in enumerate(cues, 1):
        start, end = (_clock(x, ",") for x in _span(cue))
        text = _SRT_SYNTAX.sub("\\g<0>\u2060", plain_text(cue))
        yield f"{number}\n{start} --> {end}\n{text}\n\n"


def _vtt(cues: Sequence[Cue]) -> Iterator[str]:
    has_voices = len({cue[0].speaker for cue in cues}) > 1
    yield "WEBVTT\n\n"
    for cue in cues:
        reached, end = _span(cue)
        voice = None
        parts = []
        for space, word, start, _, _, speaker in cue:
            parts.append(space)
            if has_voices and speaker != voice:
                parts.append(f"<v {html.escape(printable(speaker), False)}>")
            # Each time must lie after the one before, and inside the cue.
            if (time := max(start, reached + _TICK)) < end - _TICK / 2:
                parts.append(f"<{_clock(time)}>")
                reached = time
            parts.append(html.escape(word, False))
            voice = speaker
        yield "{} --> {}\n{}\n\n".format(*map(_clock, _span(cue)), "".join(parts).lstrip())


def _json(cues: Sequence[Cue]) -> Iterator[str]:
    segments = []
    for cue in cues:
        start, end = _span(cue)
        words = [dict(zip(Shown._fields[1:], token[1:], strict=True)) for token in cue]
        segment = {"start": start, "end": round(end, 3), "text": plain_text(cue)}
        segments.append(segment | {"words": words, "speaker": cue[0].speaker})
    yield json.dumps({"segments": segments}, ensure_ascii=False, indent=1)


WRITERS = {"srt": _srt, "vtt": _vtt, "json": _json}
