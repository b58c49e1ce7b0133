"""Time the words and phones of a corpus."""

import contextlib
import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from ...corpus.cutting import turns_of
from ...corpus.extraction import read_utterances
from ...corpus.inputs import CorpusLike, LexiconLike, ModelLike, as_corpus, describe, input_paths
from ...corpus.transcripts import nothing_usable
from ...corpus.unknown import report_unknown
from ...errors import InputError, Skipped
from ...io.output import staged
from ...io.stale import HEADER
from ...io.store import load, write_native
from ...io.subtitles import WRITERS
from ...io.text import guarding_input
from ...language.segments import Timed, TimedText, joined
from ...methods import Method
from ...runtime.progress import Progress, silent
from ...segment.shifts import Shifts
from .aligner import Aligner
from .corrections import keep_corrections, read_corrected, shift_others
from .files import Check, by_recording, places_to_check, write_checksums, write_timings


@dataclasses.dataclass(frozen=True)
class Aligned:
    """What `align_corpus` found.

    Attributes:
        utterances: By id, the `words` and `phones` as (start, end, label), in seconds from the
            start of the recording.
        skipped: Why each of the other utterances was not aligned.
        doubted: Those that were timed although their words do not seem to match the speech.
        details: By id, the same with confidences, and with what the text or the speech lacks.
        checks: The rows of `check.csv`: the places to listen to, the worst first.
        corrected: The names of the recordings that kept the user's corrections.
        shifts: What was learned from those or was given, and moved the others; or None.
    """

    utterances: dict[str, Timed]
    skipped: Skipped
    doubted: Skipped
    details: dict[str, TimedText]
    checks: list[Check]
    corrected: list[str]
    shifts: Shifts | None


@guarding_input()
def align_corpus(
    model: ModelLike,
    data: CorpusLike,
    out: str | Path | None = None,
    *,
    lexicon: LexiconLike = None,
    add_words: LexiconLike = None,
    adapt: Literal["none", "auto"] | Method = "auto",
    formats: Sequence[Literal["srt", "vtt", "json"]] = (),
    corrected: str | Path | Shifts | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> Aligned:
    """Find where each transcript's words and phones were said.

    Args:
        model: `en-us`, a model's folder or zip, or a loaded model.
        data: A corpus in any layout, or utterances from `read_corpus`.
        out: If given, a folder for a TextGrid per recording, and for CTM and CSV files.
        lexicon: Takes the place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        adapt: With `auto`, a speaker who fits the model poorly is adapted to and aligned again.
            A method takes the place of the transforms that `auto` estimates.
        formats: The kinds of subtitles that `out` gets too, with each recording's own text.
        corrected: A folder with corrected TextGrids of some of the recordings, which may be `out`.
            Those keep their corrections, and the others are shifted likewise. Or the `Shifts` of
            an earlier run, or the folder that they were saved to.
        force: Write to `out` though it exists. Other files in it stay.
        progress: Called with a task's name and total after each of its steps.

    Example:
        ```python
        aligned = align_corpus(model, "recordings", "aligned")
        print(aligned.utterances[corpus[0].id].words)
        ```
    """
    if formats and not (out and WRITERS.keys() >= set(formats)):
        raise InputError(f"formats needs out, and a list of {', '.join(WRITERS)}; got {formats}")
    if isinstance(corrected, str | Path):
        if Path(corrected, HEADER).exists():
            corrected = load(corrected, Shifts)
        else:  # to refuse a bad file now. They are read again, since the user may go on correcting.
            read_corrected(Path(corrected))
    utterances = as_corpus(data)
    if formats:  # The tokens of `cut_recordings` have their places in another text.
        utterances = [dataclasses.replace(u, text=u.text and str(u.text)) for u in utterances]
    aligner = Aligner(model, lexicon=lexicon, add_words=add_words, adapt=adapt)
    inputs = input_paths(model, utterances, data, lexicon, add_words)
    with staged(Path(out), force, inputs) if out else contextlib.nullcontext() as folder:
        found, skipped, doubted = aligner.timings(utterances, read_utterances, progress)
        if not found:
            raise nothing_usable(describe(data), skipped)
        parts = {u.id: [u] if u.id in found else turns_of(u) for u in utterances}
        recordings = by_recording(itertools.chain(*parts.values()), found, aligner.model.frontend)
        if isinstance(corrected, str | Path):
            corrected = keep_corrections(recordings, Path(corrected))
        if corrected:
            found = shift_others(recordings, corrected)
        every = (x for u in utterances for x in (u, *turns_of(u)))
        reasons = {u: skipped[u.id].reason for u in every if u.id in skipped}
        checks = places_to_check(recordings, reasons)
        if out and folder:
            write_timings(recordings, checks, aligner.model.lexicon.find, formats, folder)
            write_checksums(recordings, folder, Path(out))
            if corrected:
                write_native(corrected, folder / "shifts")
        report_unknown(aligner.model, utterances, Path(out) if out else None, folder)
    texts = {name: [found[x.id] for x in own if x.id in found] for name, own in parts.items()}
    details = {name: joined(each) for name, each in texts.items() if each}
    timed = {name: Timed(text.words, text.phones) for name, text in details.items()}
    kept = [x.name for x in recordings.values() if x.corrected]
    return Aligned(timed, skipped, doubted, details, checks, kept, corrected)
