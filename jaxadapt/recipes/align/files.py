"""What `align` writes."""

import collections
import dataclasses
import hashlib
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ...corpus.extraction import recording_seconds
from ...features.frontend import Frontend
from ...io.corpus import Utterance
from ...io.output import file_names
from ...io.subtitles import WRITERS
from ...io.text import printable, read_bytes
from ...io.timings import format_ctm, write_csv, write_textgrid
from ...language.segments import Interval, TimedText, joined
from ...language.spelling import Find
from .cues import cues_of

CHECKSUMS = "uncorrected.sha256"  # of the TextGrids that hold only our own times

_UNTRANSCRIBED = "speech with no text"
_IN_DOUBT = "word in doubt"

Tiers = dict[str, list[Interval]]


class Check(NamedTuple):
    """A place that should be listened to."""

    recording: str
    speaker: str
    label: str
    start: float
    end: float
    confidence: float
    problem: str


@dataclasses.dataclass
class TimedRecording:
    """The timings of one recording's utterances."""

    name: str
    seconds: float
    utterances: list[Utterance]  # in order, whether they were timed or not
    parts: dict[str, dict[str, TimedText]]  # by speaker in the input's order, and then by id
    corrected: Path | None = None  # the user's TextGrid

    def speakers(self) -> dict[str, TimedText]:
        return {speaker: joined(own.values()) for speaker, own in self.parts.items()}

    def tier(self, speaker: str, kind: str) -> str:
        return f"{speaker} - {kind}" if len(self.parts) > 1 else kind

    def tiers(self) -> Tiers:
        tiers = Tiers()
        last = Tiers()
        for speaker, text in self.speakers().items():
            tiers[self.tier(speaker, "words")] = text.words
            tiers[self.tier(speaker, "phones")] = text.phones
            last[self.tier(speaker, "confidence")] = [
                *(x._replace(label=f"{sure:.2f}") for x, sure, _ in _words(text)),
                *(x._replace(label=_UNTRANSCRIBED) for x in text.untranscribed),
            ]
        return tiers | last


Recordings = dict[str, TimedRecording]  # by the stem of their files' names


def by_recording(
    utterances: Iterable[Utterance], timed: Mapping[str, TimedText], frontend: Frontend
) -> Recordings:
    """The recordings of which any utterance was `timed`, in the order of their names."""
    groups = collections.defaultdict(list)
    for u in sorted(utterances, key=lambda u: (u.start, u.id)):
        groups[u.recording or u.id].append(u)
    found = Recordings()
    for name, own in sorted(groups.items()):
        if aligned := [u for u in own if u.id in timed]:
            found[name] = TimedRecording(name, recording_seconds(aligned[-1], frontend), own, {})
            for u in sorted(aligned, key=lambda u: u.tier):
                found[name].parts.setdefault(u.speaker, {})[u.id] = timed[u.id]
    return {stem: found[name] for name, stem in file_names(found).items()}


def _words(text: TimedText) -> Iterator[tuple]:
    written = (" ".join(token.text.split()) for token in text.written)
    return zip(text.words, text.word_confidence, written, strict=True)


def _phones(text: TimedText) -> Iterator[tuple]:
    return zip(text.phones, text.phone_confidence, strict=True)


def _doubts(text: TimedText) -> Iterator[tuple]:
    yield from ((x, 0.0, _UNTRANSCRIBED) for x in text.untranscribed)
    yield from ((x, 0.0, "text not found") for x in text.unspoken)
    yield from ((x, sure, _IN_DOUBT) for x, sure, _ in _words(text) if sure < 0.5)


def _rows(recordings: Recordings, entries: Callable) -> list[tuple]:
    """A table's rows. `entries` gives a `TimedText`'s intervals, each with its further columns."""
    return [
        (recording.name, speaker, label, start, end, *rest)
        for recording in recordings.values()
        for speaker, text in recording.speakers().items()
        for (start, end, label), *rest in entries(text)
    ]


def places_to_check(recordings: Recordings, skipped: Mapping[Utterance, str]) -> list[Check]:
    """List the places to check, the worst first: what either side lacks, then words in doubt."""
    found = [Check(*row) for row in _rows(recordings, _doubts)]
    found += [
        Check(u.recording or u.id, u.speaker, "", u.start, u.end or u.start, 0.0, f"skipped: {why}")
        for u, why in skipped.items()
    ]
    return sorted(found, key=lambda x: (x.confidence, x.problem == _IN_DOUBT, x.start - x.end))


def checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def write_checksums(recordings: Recordings, folder: Path, out: Path) -> None:
    """List the uncorrected TextGrids in `folder`, and those that an earlier run leaves in `out`."""
    earlier = out / CHECKSUMS
    text = earlier.read_text("utf-8", "replace") if earlier.is_file() else ""
    digests = {name: digest for digest, name in re.findall(r"(\w{64})  (.+)", text)}
    for stem, recording in recordings.items():
        path = folder / f"{stem}.TextGrid"
        name = printable(path.name)
        digests.pop(name, None)
        if not recording.corrected:
            digests[name] = checksum(path)
    lines = (f"{digest}  {name}\n" for name, digest in digests.items())
    (folder / CHECKSUMS).write_text("".join(lines), "utf-8")


def write_timings(
    recordings: Recordings, checks: list[Check], find: Find, formats: Sequence[str], folder: Path
) -> None:
    folder.mkdir()
    for stem, recording in recordings.items():
        path = folder / f"{stem}.TextGrid"
        if recording.corrected:  # with whatever else the user has put in it
            path.write_bytes(read_bytes(recording.corrected))
        else:
            write_textgrid(recording.tiers(), recording.seconds, path)
        if formats:
            timed = joined(recording.speakers().values())
            cues = cues_of(recording.utterances, timed, find, recording.seconds)
            for kind in formats:
                path.with_suffix(f".{kind}").write_text("".join(WRITERS[kind](cues)), "utf-8")
    for tier, entries, last in ("words", _words, ["written"]), ("phones", _phones, []):
        rows = sorted(_rows(recordings, entries), key=operator.itemgetter(0, 3, 4))
        lines = (format_ctm(name, [Interval(a, b, label)]) for name, _, label, a, b, *_ in rows)
        (folder / f"{tier}.ctm").write_text("".join(lines), "utf-8")
        write_csv([*Check._fields[:-1], *last], rows, folder / f"{tier}.csv")
    write_csv(Check._fields, checks, folder / "check.csv")
