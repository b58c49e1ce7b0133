"""SRT and WebVTT, read by pysubs2.

It passes over what it does not understand, so faults are refused before it sees the text.
"""

import html
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from pysubs2 import SSAFile
from pysubs2.formats.subrip import SubripFormat

from ..text import split_lines
from .cue import TIME, Cue, Malformed, checked, matches, seconds

_TIMING = rf"{TIME}[ \t]*-->[ \t]*{TIME}(?:[ \t].*)?$"
SUBTITLES = re.compile(rf"\s*(?:WEBVTT|(?:\d+ *\n *)?{TIME} *--> *{TIME}\s*\n)")
_LIKE_TIMING = (
    r"-?\d+:[\w:.,]+[ \t]*[-\u2013\u2014]+[ \t]*>.*|.*-->[ \t]*\d+:\d.*|"
    r"\d+:\d\d:\d\d[.,]\d+[ \t-]*"
)
_FAULTS = {
    rf"^(?!{_TIMING})(?:{_LIKE_TIMING})$": "'{}' is not 'start --> end'",
    rf"(?<=\n\n)\d+$(?=\s*\Z)|^{_TIMING}\Z": "the file is cut short after '{}'",
}
# WebVTT's header, its other blocks, and the names of its cues.
_NOT_SPOKEN = re.compile(
    rf"(?:\A\n*|(?<=\n\n))(?:(?:WEBVTT|NOTE|STYLE|REGION)\b.*(?:\n(?!{_TIMING}).+)*"
    rf"|(?!{_TIMING}).+(?=\n{_TIMING}))",
    re.MULTILINE,
)
_MARKUP = re.compile(
    r"<r[tp]\b.*?(?=</r[tpu]|$)|<(?:/?(?:[biucv]|font|lang|ruby|r[bpt]|span)\b|\d)[^<>]*>|\{\\[^{}]*\}",
    re.IGNORECASE,
)
_HIGHLIGHT = re.compile(r"<([buc]|font|span)\b|<\d", re.IGNORECASE)
_VOICE = re.compile(r"<v(?:\.\S*)?\s([^<>]*)>")
_AT_ONCE = 0.05  # seconds


class _Format(SubripFormat):
    """Only the times beside an arrow count. pysubs2 would take WebVTT's word times for a cue's."""

    TIMESTAMP = re.compile(rf"^{TIME}(?=[ \t]*-->)|(?<=-->)[ \t]*{TIME}(?!\S)")

    @staticmethod
    def timestamp_to_ms(time: Any) -> int:
        return round(1000 * seconds(time))


class _Caption(NamedTuple):
    """A cue with its markup, and the voice and plain text of each of its lines."""

    cue: Cue
    lines: list[tuple[str | None, str]]

    def words(self, first_line: int = 0) -> list[str]:
        return [word for _, line in self.lines[first_line:] for word in line.split()]


def _cues(text: str, vtt: bool) -> Iterator[Cue]:
    text = "\n".join(line.strip() for line in text.split("\n"))
    for pattern, problem in _FAULTS.items():
        for line, fault in matches(pattern, text):
            raise Malformed(line, problem.format(fault[0][:60]))
    if vtt:
        text = _NOT_SPOKEN.sub(lambda block: "\n" * block[0].count("\n"), text)
    # Only a cue's number or its times may come first.
    for line, first in itertools.islice(matches(rf"^(\d+\n)?({_TIMING})|^.+", text), 1):
        if not first[2]:
            raise Malformed(line, f"'{first[0][:40]}' has no times before it")
    # pysubs2 drops a number that ends a cue's text, so every cue is followed by one to drop.
    numbered = re.sub(rf"(?m)^(?:\d+\n)?({_TIMING})|\Z", r"\n\n0\n\1", text)
    events = SSAFile()
    _Format.from_file(events, io.StringIO(numbered), "srt", keep_html_tags=True)
    for (line, _), event in zip(matches(f"^{_TIMING}", text), events, strict=True):
        words = event.text.replace(r"\N", "\n")
        yield checked(Cue(event.start / 1000, event.end / 1000, words), line)


def _caption(cue: Cue) -> _Caption:
    parts = [None, *_VOICE.split(cue.text)]
    lines = [
        (voice and html.unescape(voice).strip(), line)
        for voice, text in zip(parts[::2], parts[1::2], strict=True)
        for _, line in split_lines(html.unescape(_MARKUP.sub("", text or "")))
    ]
    return _Caption(cue, lines)


def _repeated(last: _Caption, this: _Caption, rolling: bool, growing: bool) -> int:
    """How many words this caption shows again.

    People do repeat themselves, so the captions must also roll, grow, flash or highlight a word.
    """
    if this.cue.start - last.cue.end >= _AT_ONCE:
        return 0
    words = this.words()
    tails = map(last.words, range(len(last.lines)))
    count = next((len(tail) for tail in tails if tail == words[: len(tail)]), 0)
    if count < len(words):
        line_ends = itertools.accumulate(len(line.split()) for _, line in this.lines)
        again = rolling and count in line_ends and words[0][0] != "-"
    else:
        marked = _HIGHLIGHT.search(this.cue.text + last.cue.text)
        brief = min(x.cue.end - x.cue.start for x in (last, this)) < _AT_ONCE
        again = brief or bool(marked and this.cue.text != last.cue.text)
    return count if again or growing else 0


def read_subtitles(text: str, vtt: bool) -> list[Cue]:
    """Captions that roll, grow or highlight their words show them again, and these count once."""
    captions = [x for x in map(_caption, _cues(text, vtt)) if x.lines]
    pairs = list(itertools.pairwise(captions))

    def continuations(growing: bool) -> int:
        return sum(0 < _repeated(a, b, True, growing) < len(b.words()) for a, b in pairs)

    rolling = vtt or 3 * continuations(growing=False) >= len(pairs)
    growing = continuations(growing=True) > max(1, len(pairs) / 3)
    repeats = [0, *(_repeated(last, this, rolling, growing) for last, this in pairs)]
    cues = list[Cue]()
    for (cue, lines), repeated in zip(captions, repeats, strict=False):
        new_lines = []
        for voice, line in lines:
            words = line.split()
            if words[repeated:]:
                new_lines.append((voice, " ".join(words[repeated:])))
            repeated = max(repeated - len(words), 0)
        if not new_lines:
            cues[-1] = cues[-1]._replace(end=max(cues[-1].end, cue.end))
        for voice, run in itertools.groupby(new_lines, lambda line: line[0]):
            cues.append(cue._replace(text="\n".join(line for _, line in run), speaker=voice))
    return cues
