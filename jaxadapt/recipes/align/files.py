"""What `align` writes."""

import collections
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ...io.corpus import Utterance
from ...io.output import file_names
from ...io.subtitles import WRITERS
from ...io.timings import format_ctm, write_csv, write_textgrid
from ...language.segments import Interval, TimedText, joined
from ...language.spelling import Find
from .cues import cues_of

CHECKS = "check.csv"

_UNTRANSCRIBED = "speech with no text"


class Check(NamedTuple):
    """A place that should be listened to."""

    recording: str
    speaker: str
    label: str
    start: float
    end: float
    confidence: float
    problem: str


def _by_recording(timed: Mapping[Utterance, TimedText]) -> dict[str, dict[str, TimedText]]:
    """Join the utterances' timings by recording, and then by speaker in the input's order."""
    parts: dict[str, dict[str, list[TimedText]]] = {}
    for u in sorted(timed, key=lambda u: (u.recording or u.id, u.tier, u.start, u.id)):
        parts.setdefault(u.recording or u.id, {}).setdefault(u.speaker, []).append(timed[u])
    return {name: {who: joined(x) for who, x in texts.items()} for name, texts in parts.items()}


def places_to_check(
    timed: Mapping[Utterance, TimedText], skipped: Mapping[Utterance, str]
) -> list[Check]:
    """List the places to check, the worst first: what either side lacks, then words in doubt."""

    def places(text: TimedText) -> Iterator[tuple[Interval, float, str]]:
        yield from ((x, 0.0, _UNTRANSCRIBED) for x in text.untranscribed)
        yield from ((x, 0.0, "text not found") for x in text.unspoken)
        pairs = zip(text.words, text.word_confidence, strict=True)
        yield from ((x, sure, "word in doubt") for x, sure in pairs if sure < 0.5)

    found = [
        Check(name, speaker, label, start, end, sure, problem)
        for name, speakers in _by_recording(timed).items()
        for speaker, text in speakers.items()
        for (start, end, label), sure, problem in places(text)
    ]
    found += [
        Check(u.recording or u.id, u.speaker, "", u.start, u.end or u.start, 0.0, f"skipped: {why}")
        for u, why in skipped.items()
    ]
    return sorted(
        found, key=lambda x: (x.confidence, x.problem == "word in doubt", x.start - x.end)
    )


def _tiers(speakers: Mapping[str, TimedText]) -> dict[str, list[Interval]]:
    tiers: dict[str, list[Interval]] = {}
    last = {}
    for speaker, text in speakers.items():
        prefix = f"{speaker} - " if len(speakers) > 1 else ""
        pairs = zip(text.words, text.word_confidence, strict=True)
        tiers |= {f"{prefix}words": text.words, f"{prefix}phones": text.phones}
        last[f"{prefix}confidence"] = [
            *(x._replace(label=f"{sure:.2f}") for x, sure in pairs),
            *(x._replace(label=_UNTRANSCRIBED) for x in text.untranscribed),
        ]
    return tiers | last


def write_subtitles(
    utterances: Iterable[Utterance],
    timed: Mapping[Utterance, TimedText],
    seconds: Mapping[str, float],
    find: Find,
    formats: Sequence[str],
    folder: Path,
) -> None:
    """Utterances that were not `timed` are written too, unless none of their recording's was."""
    texts = collections.defaultdict[str, dict](dict)
    by_id = {u.id: text for u, text in timed.items()}
    for u in sorted(utterances, key=lambda u: (u.start, u.id)):
        texts[u.recording or u.id][u] = by_id.get(u.id, TimedText())
    for name, file in file_names(seconds).items():
        cues = cues_of(texts[name], find, seconds[name])
        for kind in formats:
            (folder / f"{file}.{kind}").write_text("".join(WRITERS[kind](cues)), "utf-8")


def write_timings(
    timed: Mapping[Utterance, TimedText],
    seconds: Mapping[str, float],
    checks: list[Check],
    folder: Path,
) -> None:
    """`seconds` has the length of each recording."""
    recordings = _by_recording(timed)
    folder.mkdir()
    for name, file in file_names(recordings).items():
        write_textgrid(_tiers(recordings[name]), seconds[name], folder / f"{file}.TextGrid")
    for tier, last in ("word", ["written"]), ("phone", []):
        lines = []
        rows = []
        for name, speakers in recordings.items():
            own = list[tuple]()
            for speaker, text in speakers.items():
                columns = [getattr(text, f"{tier}s"), getattr(text, f"{tier}_confidence")]
                if last:
                    columns.append([" ".join(token.text.split()) for token in text.written])
                own += ((x, speaker, *rest) for x, *rest in zip(*columns, strict=True))
            own.sort()
            lines.append(format_ctm(name, (interval for interval, *_ in own)))
            rows += [(name, who, label, a, b, *rest) for (a, b, label), who, *rest in own]
        (folder / f"{tier}s.ctm").write_text("".join(lines), "utf-8")
        write_csv([*Check._fields[:-1], *last], rows, folder / f"{tier}s.csv")
    write_csv(Check._fields, checks, folder / CHECKS)
