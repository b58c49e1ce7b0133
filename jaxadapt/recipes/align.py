"""Time the words and phones of transcribed speech."""

import contextlib
import dataclasses
from pathlib import Path

import soundfile

from ..corpus.inputs import (
    CorpusLike,
    LexiconLike,
    ModelLike,
    as_corpus,
    as_model,
    describe,
    input_paths,
)
from ..corpus.packing import Batch, batches
from ..corpus.transcripts import nothing_usable, prepare
from ..corpus.unknown import report_unknown
from ..errors import Reason, Skipped
from ..io.corpus import Utterance, by_speaker
from ..io.output import file_names, staged
from ..io.timings import format_ctm, write_textgrid
from ..language.segments import Interval, Timed, timings
from ..runtime.progress import Progress, silent, tracked
from ..runtime.threads import parallel_map
from .passes import align
from .screening import Judge


@dataclasses.dataclass(frozen=True)
class Aligned:
    """What `align_corpus` found.

    Attributes:
        utterances: By id, the `words` and `phones` as (start, end, label), in seconds from the
            start of the recording.
        skipped: Why each of the other utterances was not aligned.
        doubted: Those that were timed although their words do not seem to match the speech.
    """

    utterances: dict[str, Timed]
    skipped: Skipped
    doubted: Skipped = dataclasses.field(default_factory=dict)


def _write(utterances: list[Utterance], timed: dict[str, Timed], folder: Path) -> None:
    recordings: dict[str, list[Utterance]] = {}
    for utterance in utterances:
        if utterance.id in timed:
            recordings.setdefault(utterance.recording or utterance.id, []).append(utterance)
    folder.mkdir()
    for name, file in file_names(recordings).items():
        own = recordings[name]
        several = len({utterance.speaker for utterance in own}) > 1
        tiers: dict[str, list[Interval]] = {}
        for utterance in own:
            for tier, intervals in timed[utterance.id]._asdict().items():
                tiers.setdefault(f"{utterance.speaker} - {tier}" if several else tier, []).extend(
                    intervals
                )
        write_textgrid(tiers, soundfile.info(own[0].path).duration, folder / f"{file}.TextGrid")
    for index, tier in enumerate(Timed._fields):
        lines = (
            format_ctm(name, (interval for u in own for interval in timed[u.id][index]))
            for name, own in sorted(recordings.items())
        )
        (folder / f"{tier}.ctm").write_text("".join(lines), "utf-8")


def align_corpus(
    model: ModelLike,
    data: CorpusLike,
    out: str | Path | None = None,
    *,
    lexicon: LexiconLike = None,
    add_words: LexiconLike = None,
    force: bool = False,
    progress: Progress = silent,
) -> Aligned:
    """Find the best path through each transcript.

    Args:
        model: `en-us`, a model folder, or a loaded model.
        data: A corpus in any layout, or utterances from `read_corpus`.
        out: If given, a folder for a TextGrid per recording, `words.ctm` and `phones.ctm`.
        lexicon: Takes the place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        force: Write to `out` though it exists. Other files in it stay.
        progress: Called with a task's name and total after each of its steps.
    """
    utterances, loaded = as_corpus(data), as_model(model, lexicon, add_words)
    inputs = input_paths(model, utterances, data, lexicon, add_words)
    result = Aligned({}, {})
    with staged(Path(out), force, inputs) if out else contextlib.nullcontext() as folder:
        own = (u for group in by_speaker(utterances).values() for u in group)
        speech = tracked(
            prepare(loaded, own, result.skipped), progress, "Aligning", len(utterances)
        )
        judge, timed = Judge(loaded), {}

        def one(batch: Batch) -> Batch:
            return judge.hear(align(loaded.mixtures, batch, best=True))

        for batch in parallel_map(one, batches(speech, loaded.topology), 1):
            for u, network, path in zip(
                batch.utterances, batch.networks, batch.paths(), strict=True
            ):
                timed[u.id] = timings(network, loaded.topology, loaded.frontend, path, u.start)
        for name, why in judge.doubts().items():
            (result.doubted if why.reason is Reason.OTHER_WORDS else result.skipped)[name] = why
        kept = timed.keys() - result.skipped.keys()
        result.utterances.update({u.id: timed[u.id] for u in utterances if u.id in kept})
        if not result.utterances:
            raise nothing_usable(describe(data), result.skipped)
        if folder:
            _write(utterances, result.utterances, folder)
        report_unknown(loaded, utterances, Path(out) if out else None, folder)
    return result
