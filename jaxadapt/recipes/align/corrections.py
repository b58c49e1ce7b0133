"""TextGrids that the user has corrected: keeping them, and moving the other recordings likewise."""

import difflib
import filecmp
import re
from pathlib import Path

from ...errors import InputError, notify
from ...io.corpus import composed, files_under
from ...io.text import guarding_input, parsing, read_text
from ...io.timed.textgrid import read_textgrid
from ...language.segments import Interval, TimedText, joined, only
from ...language.written import WrittenToken
from ...segment.shifts import Shifts, learn_shifts
from .files import CHECKSUMS, Recordings, Tiers, checksum


def _folded(stem: str) -> str:
    """One form for the names that some file systems take for one file."""
    return composed(stem).casefold()


def _read_tiers(path: Path) -> Tiers:
    tiers = Tiers()
    with parsing(path):
        for name, cues in read_textgrid(read_text(path)):
            if name in tiers:
                raise InputError(f"{path}: has two tiers called '{name}'; rename one")
            # A space in a label would shift the columns of a CTM file.
            tiers[name] = [Interval(x.start, x.end, "_".join(x.text.split())) for x in cues]
    return tiers


@guarding_input()  # apart from the job's, which may replace the files that are not corrections
def read_corrected(folder: Path) -> dict[Path, Tiers]:
    """The TextGrids under a folder, but for those that are still as `align` wrote them."""
    files = files_under(folder)
    grids = [x for x in files if x.suffix.lower() == ".textgrid"]
    if not grids:
        raise InputError(f"{folder}: is not a folder of TextGrids, or of saved shifts")
    untouched = "".join(read_text(x) for x in files if x.name == CHECKSUMS)
    return {x: _read_tiers(x) for x in grids if checksum(x) not in untouched}


def _kept(
    parts: dict[str, TimedText], words: list[Interval], phones: list[Interval]
) -> dict[str, TimedText]:
    """One speaker's utterances with the given tiers. A word that was added has no written token."""
    found = joined(parts.values())
    # Before each of the words that were found, and at their end, the utterance that was reached.
    reached = [*parts][:1] + [name for name, text in parts.items() for _ in text.words]
    old, new = ([x.label for x in tier] for tier in (found.words, words))
    written = []
    owners = []
    for _, first, stop, start, end in difflib.SequenceMatcher(None, old, new, False).get_opcodes():
        for place in range(first, first + end - start):
            written.append(found.written[place] if place < stop else WrittenToken())
            owners.append(reached[min(place + 1, stop)])
    whole = TimedText(words, phones, [1.0] * len(words), [1.0] * len(phones), written=written)
    return {name: only(whole, [x == name for x in owners]) for name in parts}


def keep_corrections(recordings: Recordings, folder: Path) -> Shifts:
    """Put the folder's corrections in place of the recordings' times, and learn from them."""
    # When Praat saves a file, it offers a name with underscores for spaces and dots.
    named = {_folded(re.sub("[ .]", "_", stem)): x for stem, x in recordings.items()}
    named |= {_folded(stem): x for stem, x in recordings.items()}
    pairs = []
    for path, tiers in read_corrected(folder).items():
        parts = path.with_suffix("").parts
        stems = (_folded("_".join(parts[first:])) for first in range(len(parts)))
        recording = next(filter(None, map(named.get, stems)), None)
        if not recording:
            notify(f"{path}: matches no recording that was aligned, and is not used")
        elif recording.corrected:
            if not filecmp.cmp(recording.corrected, path, shallow=False):
                raise InputError(f"{path}: differs from {recording.corrected}; keep only one")
        elif tiers != recording.tiers():
            recording.corrected = path
            for speaker, found in recording.speakers().items():
                with parsing(path, "needs each speaker's tiers of words and phones"):
                    words, phones = (tiers[recording.tier(speaker, x)] for x in ("words", "phones"))
                    recording.parts[speaker] = _kept(recording.parts[speaker], words, phones)
                pairs.append((found.phones, phones))
    return learn_shifts(pairs)


def shift_others(recordings: Recordings, shifts: Shifts) -> dict[str, TimedText]:
    """Shift the recordings that were not corrected, and return all utterances' timings by id."""
    timed = dict[str, TimedText]()
    for recording in recordings.values():
        for own in recording.parts.values():
            if not recording.corrected:
                own.update(zip(own, shifts.apply(own.values(), recording.seconds), strict=True))
            timed |= own
    return timed
