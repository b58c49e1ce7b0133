"""Time the words and phones of a corpus."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from ...corpus.cutting import turns_of
from ...corpus.extraction import read_utterances, recording_seconds
from ...corpus.inputs import CorpusLike, LexiconLike, ModelLike, as_corpus, describe, input_paths
from ...corpus.transcripts import nothing_usable
from ...corpus.unknown import report_unknown
from ...errors import InputError, Skipped
from ...io.output import staged
from ...io.subtitles import WRITERS
from ...io.text import guarding_input
from ...language.segments import Timed, TimedText, joined
from ...methods import Method
from ...runtime.progress import Progress, silent
from .aligner import Aligner
from .files import Check, places_to_check, write_subtitles, write_timings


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
    """

    utterances: dict[str, Timed]
    skipped: Skipped
    doubted: Skipped = dataclasses.field(default_factory=dict)
    details: dict[str, TimedText] = dataclasses.field(default_factory=dict)
    checks: list[Check] = dataclasses.field(default_factory=list)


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
    utterances = as_corpus(data)
    if formats:  # The tokens of `cut_recordings` have their places in another text.
        utterances = [dataclasses.replace(u, text=u.text and str(u.text)) for u in utterances]
    aligner = Aligner(model, lexicon=lexicon, add_words=add_words, adapt=adapt)
    inputs = input_paths(model, utterances, data, lexicon, add_words)
    with staged(Path(out), force, inputs) if out else contextlib.nullcontext() as folder:
        found, skipped, doubted = aligner.timings(utterances, read_utterances, progress)
        if not found:
            raise nothing_usable(describe(data), skipped)
        by_id = {u.id: text for u, text in found.items()}
        parts = {u.id: [u] if u.id in by_id else turns_of(u) for u in utterances}
        every = (x for u in utterances for x in (u, *turns_of(u)))
        checks = places_to_check(found, {u: skipped[u.id].reason for u in every if u.id in skipped})
        if folder:
            last = {u.recording or u.id: u for u in sorted(found, key=lambda u: u.start)}
            seconds = {k: recording_seconds(u, aligner.model.frontend) for k, u in last.items()}
            write_timings(found, seconds, checks, folder)
        if folder and formats:
            turns = (turn for own in parts.values() for turn in own)
            write_subtitles(turns, found, seconds, aligner.model.lexicon.find, formats, folder)
        report_unknown(aligner.model, utterances, Path(out) if out else None, folder)
    texts = {name: [by_id[x.id] for x in own if x.id in by_id] for name, own in parts.items()}
    details = {name: joined(each) for name, each in texts.items() if each}
    timed = {name: Timed(text.words, text.phones) for name, text in details.items()}
    return Aligned(timed, skipped, doubted, details, checks)
