"""A recording's transcript: plain text, or cues with rough times. Either may name speakers."""

import re
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ...language.labels import SPEAKER, Turn, is_name, split_turns
from ..text import DAMAGE, read_text
from .cue import TIME, Cue, Malformed, matches
from .documents import read_chat, read_elan, read_markdown, read_word
from .records import read_columns, read_whisper
from .stamps import read_stamps
from .subtitles import SUBTITLES, read_subtitles
from .textgrid import Tier, read_textgrid, spoken_cues

SLACK = 2.0  # seconds by which the times of cues are at first taken to be off
TEXTS = ".txt", ".lab", ".textgrid", ".srt", ".vtt"
# Of several, the first is used. Those that follow `TEXTS` may be something else than a transcript.
SUFFIXES = *TEXTS, ".json", ".eaf", ".cha", ".tsv", ".csv", ".docx", ".md"

_NAME_LINE = re.compile(rf"({SPEAKER})(?<![.,])\n+(.*)", re.DOTALL)
# The lines that Otter, Teams and Meet add.
_NOTICE = re.compile(
    r"^(Transcribed by \S*otter\.ai"
    r"|(?!(I|We|You|S?[Hh]e|They) )([A-Z(]\S* ){1,5}(started|stopped) transcription"
    r"|Transcription ended after [\d:]+)$",
    re.MULTILINE,
)
_CHAT = re.compile(r"\s*(@(UTF8|Begin)\b|@(Font|Languages|Participants|PID):|\*[A-Z\d]{3}:\t)")
# It opens with its source's name, and may have times below each annotation.
_ELAN_TRADITIONAL = (
    r"\A\s*file:.*\.eaf *$"
    rf"|^(?:\d+[ \t]+)?TC[ \t]+{TIME} - {TIME} *$"
    rf"|(?<=.\n)\d*[ \t]+\d+:{TIME} - {TIME} *$(?=\n\s*\n|\s*\Z)"
)


class Transcript(NamedTuple):
    """It has `cues`, or `text` and the `turns` that labels mark. Other data has neither."""

    cues: list[Cue] | None = None
    text: str | None = None
    turns: tuple[Turn, ...] = ()
    tiers: dict[str, bool] | None = None  # and whether each was used
    is_prose: bool = False  # the cues are only single words, or what lies between time stamps


def _headed(cues: list[Cue]) -> list[Cue]:
    """Teams, Word and Premiere give the first line of every cue to its speaker's name."""
    named = []
    for cue in cues:
        found = _NAME_LINE.fullmatch(cue.text)
        if found and is_name(found[1]):
            cue = cue._replace(speaker=found[1], text=found[2])
        elif cue.end and cue.text:  # a title has no time
            return cues
        named.append(cue)
    # Captions may be in capitals throughout, and a lone cue may open with a heading.
    return named if sum(not is_name(cue.text) for cue in named) > 1 else cues


def _timed(cues: list[Cue]) -> Transcript:
    """The cues in order, with the speakers that their texts name."""
    cues = sorted((cue for cue in cues if cue.text.strip()), key=lambda cue: cue.start)
    if any(cue.speaker for cue in cues):
        return Transcript(cues)
    pairs = zip(cues, split_turns([cue.text for cue in cues]), strict=True)
    return Transcript([x._replace(speaker=who, text=text) for x, own in pairs for who, text in own])


def _tiered(tiers: list[Tier]) -> Transcript:
    cues, used = spoken_cues(tiers)
    return _timed(cues)._replace(tiers=used, is_prose=not any(" " in cue.text for cue in cues))


def _chat(text: str) -> Transcript:
    cues = read_chat(text)
    if all(cue.end for cue in cues):
        return _timed(cues)
    turns = tuple((cue.speaker, cue.text) for cue in cues)
    return Transcript(text="\n".join(cue.text for cue in cues), turns=turns)


def _text(text: str) -> Transcript:
    """Text of no stated format is known by its content."""
    if _CHAT.match(text):
        return _chat(text)
    for line, _ in matches(_ELAN_TRADITIONAL, text):
        raise Malformed(
            line,
            "this is ELAN's traditional transcript, which does not tell speech from the names of "
            "tiers or from translations; use the .eaf file in its place, or tab-delimited text",
        )
    if SUBTITLES.match(text):
        return _timed(_headed(read_subtitles(text, "WEBVTT" in text)))
    if tiers := read_columns(text):
        return _tiered(tiers)
    text = "\n".join(map(str.strip, text.split("\n")))
    text = _NOTICE.sub("", text).strip()
    if cues := read_stamps(text):
        return _timed(_headed(cues))._replace(is_prose=True)
    (turns,) = split_turns([text])
    return Transcript(text=text, turns=tuple(turns) if any(who for who, _ in turns) else ())


def _read(path: Path, suffix: str) -> Transcript:
    text = read_word(path) if suffix == ".docx" else re.sub(r"\r+\n|\r", "\n", read_text(path))
    match suffix:
        case ".textgrid":
            return _tiered(list(read_textgrid(text)))
        case ".eaf":
            return _tiered(read_elan(text))
        case ".srt" | ".vtt":
            return _timed(read_subtitles(text, suffix == ".vtt"))
        case ".json":
            return Transcript() if (found := read_whisper(text)) is None else _timed(found)
        case ".tsv" | ".csv":
            return _tiered(tiers) if (tiers := read_columns(text)) else Transcript()
        case ".cha":
            return _chat(text)
    return _text(read_markdown(text) if suffix == ".md" else text)


def read_transcript(path: Path) -> Transcript:
    try:
        return _read(path, path.suffix.lower())
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{path}, {error}") from error
