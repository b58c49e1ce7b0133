"""SRT and WebVTT. Every line is accounted for, so a file is read whole or refused."""

import html
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from .cue import TIME, Cue, Malformed, checked, seconds

_TIMING = re.compile(rf"({TIME})\s*-->\s*({TIME})(?:\s.*)?")
_BROKEN = re.compile(
    r"-?\d+:[\w:.,]+\s*[-\u2013\u2014]+\s*>.*|.*-->\s*\d+:\d.*|\d+:\d\d:\d\d[.,]\d+[\s-]*"
)
_ASIDE = re.compile(r"(WEBVTT|NOTE|STYLE|REGION)\b")
_MARKUP = re.compile(r"<(?:/?(?:[biucv]|font|lang|ruby|rt|span)\b|\d)[^<>]*>|\{\\[^{}]*\}", re.I)
_HIGHLIGHT = re.compile(r"<([buc]|font|span)\b|<\d", re.IGNORECASE)
_VOICE = re.compile(r"<v(?:\.\S*)?\s([^<>]*)>")
_AT_ONCE = 0.05  # seconds


class _Shown(NamedTuple):
    """A cue with its markup, and the voice and plain text of each of its lines."""

    cue: Cue
    lines: list[tuple[str | None, str]]

    @property
    def words(self) -> list[str]:
        return [word for _, line in self.lines for word in line.split()]


def _cues(text: str, vtt: bool) -> Iterator[Cue]:
    lines = [line.strip() for line in text.split("\n")]
    timings = {number: x for number, line in enumerate(lines) if (x := _TIMING.fullmatch(line))}
    starts = [*timings, len(lines)]
    for number, line in enumerate(lines):
        if number not in timings and _BROKEN.fullmatch(line):
            raise Malformed(number + 1, f"'{line[:60]}' is not 'start --> end'")

    def body(first: int, stop: int) -> Iterator[tuple[int, str]]:
        """Without the next cue's number or name, and without WebVTT's other blocks."""
        alone = stop - 2 > first and not lines[stop - 2]
        named = stop in timings and (lines[stop - 1].isdecimal() or (vtt and alone))
        numbered = enumerate(lines[first : stop - (named and stop > first)], first + 1)
        for _, group in itertools.groupby(numbered, lambda item: bool(item[1])):
            (number, line), *_ = block = list(group)
            aside = vtt and _ASIDE.match(line) and (number > first + 1 or not first)
            if line.isdecimal() and number > first + 1 and stop not in timings:
                raise Malformed(number, "the file is cut short after this cue's number")
            yield from block if line and not aside else ()

    for number, line in body(0, starts[0]):
        raise Malformed(number, f"'{line[:40]}' has no times before it")
    for start, stop in itertools.pairwise(starts):
        words = "\n".join(line for _, line in body(start + 1, stop))
        if not words and stop == len(lines) and not text.endswith("\n"):
            raise Malformed(start + 1, "the file is cut short after these times")
        yield checked(Cue(seconds(timings[start][1]), seconds(timings[start][2]), words), start + 1)


def _shown(cue: Cue) -> _Shown:
    parts = [None, *_VOICE.split(cue.text)]
    lines = (
        (voice and html.unescape(voice).strip(), line.strip())
        for voice, text in zip(parts[::2], parts[1::2], strict=True)
        for line in _MARKUP.sub("", text or "").split("\n")
    )
    return _Shown(cue, [line for line in lines if line[1]])


def _repeated(last: _Shown, this: _Shown, rolling: bool, growing: bool) -> int:
    """How many words this cue shows again. People do repeat themselves, so it takes a sign."""
    if this.cue.start - last.cue.end >= _AT_ONCE:
        return 0
    words = this.words
    breaks = [*itertools.accumulate(len(x.split()) for _, x in this.lines)]
    for first in range(len(last.lines)):
        if (tail := last._replace(lines=last.lines[first:]).words) != words[: len(tail)]:
            continue
        if len(tail) < len(words):
            return len(tail) * (growing or (rolling and len(tail) in breaks and words[0][0] != "-"))
        highlighted = this.cue.text != last.cue.text and bool(
            _HIGHLIGHT.search(this.cue.text + last.cue.text)
        )
        brief = min(x.cue.end - x.cue.start for x in (last, this)) < _AT_ONCE
        return len(tail) * (highlighted or brief or growing)
    return 0


def read_subtitles(text: str, vtt: bool) -> list[Cue]:
    """Captions that roll, grow or highlight their words show them again, and these count once."""
    shown = [x for x in map(_shown, _cues(text, vtt)) if x.lines]
    pairs = list(itertools.pairwise(shown))
    grown, rolled = (
        sum(0 < _repeated(a, b, True, growing) < len(b.words) for a, b in pairs)
        for growing in (True, False)
    )
    habits = (vtt or 3 * rolled >= len(pairs), grown > max(1, len(pairs) / 3))
    cues = list[Cue]()
    for last, this in zip([None, *shown], shown, strict=False):
        old = _repeated(last, this, *habits) if last else 0
        lines = []
        for voice, line in this.lines:
            lines += [(voice, " ".join(words))] if (words := line.split()[max(old, 0) :]) else []
            old -= len(line.split())
        if not lines:
            cues[-1] = cues[-1]._replace(end=max(cues[-1].end, this.cue.end))
        for voice, run in itertools.groupby(lines, lambda line: line[0]):
            cues.append(this.cue._replace(text="\n".join(x for _, x in run), speaker=voice))
    return cues
