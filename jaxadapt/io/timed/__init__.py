"""A recording's transcript: plain text, or cues with rough times. Either may name speakers."""

import re
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ..text import decode, read_bytes, split_lines
from .cue import Cue
from .labels import Turn, split_turns
from .records import read_columns, read_whisper
from .subtitles import read_subtitles
from .textgrid import read_textgrid

SLACK = 2.0  # seconds by which their times may be off
SUFFIXES = ".txt", ".lab", ".textgrid", ".srt", ".vtt", ".json"  # of several, the first is used


class Transcript(NamedTuple):
    """`cues`; or `text`, with its `turns` if it has labels; or neither, if it is other JSON."""

    cues: list[Cue] | None = None
    text: str | None = None
    turns: tuple[Turn, ...] = ()
    tiers: dict[str, bool] | None = None  # of a TextGrid, and whether each was used


def _one_line(text: str) -> str:
    """A line break matters only before a speaker's label."""
    return "".join(" \n"[":" in line[:40]] + line for _, line in split_lines(text)).strip()


def _labelled(cues: list[Cue]) -> list[Cue]:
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
        return (
            Transcript() if (found := read_whisper(text)) is None else Transcript(_labelled(found))
        )
    if suffix == ".txt" and (found := read_columns(text)) is not None:
        return Transcript(_labelled(found))
    (turns,) = split_turns(["\n".join(line for _, line in split_lines(text))])
    named = tuple((who, _one_line(x)) for who, x in turns) if any(x[0] for x in turns) else ()
    return Transcript(text=" ".join(x for _, x in named) or _one_line(text), turns=named)


def read_transcript(path: Path) -> Transcript:
    text = re.sub(r"\r+\n|\r", "\n", decode(read_bytes(path), path))
    try:
        return _read(text, path.suffix.lower())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}, {error}") from error
