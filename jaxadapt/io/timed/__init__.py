"""A recording's transcript: plain text, or cues with rough times. Either may name speakers."""

import re
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ..text import read_text, split_lines
from .cue import Cue
from .labels import Turn, split_turns
from .records import read_columns, read_whisper
from .subtitles import read_subtitles
from .textgrid import read_textgrid

SLACK = 2.0  # seconds by which the times of cues may be off
SUFFIXES = ".txt", ".lab", ".textgrid", ".srt", ".vtt", ".json"  # of several, the first is used


class Transcript(NamedTuple):
    """It has `cues`, or `text` and the `turns` that labels mark. Other JSON has neither."""

    cues: list[Cue] | None = None
    text: str | None = None
    turns: tuple[Turn, ...] = ()
    tiers: dict[str, bool] | None = None  # of a TextGrid, and whether each was used


def _one_line(text: str) -> str:
    """Join the lines, except before what may be a speaker's label."""
    lines = (line for _, line in split_lines(text))
    return "".join(f"\n{line}" if ":" in line[:40] else f" {line}" for line in lines).strip()


def _labelled(cues: list[Cue]) -> list[Cue]:
    """The cues in order, with the speakers that labels in their texts name."""
    cues = sorted((cue for cue in cues if cue.text.strip()), key=lambda cue: cue[:2])
    if any(cue.speaker for cue in cues):
        return cues
    pairs = zip(cues, split_turns([cue.text for cue in cues]), strict=True)
    return [cue._replace(speaker=who, text=text) for cue, turns in pairs for who, text in turns]


def _read(text: str, suffix: str) -> Transcript:
    if suffix == ".textgrid":
        cues, tiers = read_textgrid(text)
        return Transcript(_labelled(cues), tiers=tiers)
    if suffix in (".srt", ".vtt"):
        return Transcript(_labelled(read_subtitles(text, suffix == ".vtt")))
    if suffix == ".json":
        found = read_whisper(text)
        return Transcript(None if found is None else _labelled(found))
    if suffix == ".txt" and (found := read_columns(text)):
        return Transcript(_labelled(found))
    (turns,) = split_turns(["\n".join(line for _, line in split_lines(text))])
    if not any(speaker for speaker, _ in turns):
        return Transcript(text=_one_line(text))
    named = tuple((speaker, _one_line(words)) for speaker, words in turns)
    return Transcript(text=" ".join(words for _, words in named), turns=named)


def read_transcript(path: Path) -> Transcript:
    text = re.sub(r"\r+\n|\r", "\n", read_text(path))
    try:
        return _read(text, path.suffix.lower())
    except (ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{path}, {error}") from error
