"""Adapt a model to every speaker of a corpus."""

import dataclasses
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from jax.sharding import Mesh

from ...corpus.cutting import speakers_of, usable_pieces
from ...corpus.extraction import Audio, Recording, corpus_features, read_utterances
from ...corpus.groups import GroupMethod, for_groups, grouped, turns
from ...corpus.inputs import (
    CorpusLike,
    LexiconLike,
    ModelLike,
    as_corpus,
    as_model,
    check_cache,
    describe,
    input_paths,
)
from ...corpus.passes import as_speaker
from ...corpus.pauses import cut_at_pauses
from ...corpus.stream import screened_group
from ...corpus.transcripts import Transcribed, nothing_usable, with_networks
from ...corpus.unknown import NAME, find_unknown, joined_unknown, name_unknown
from ...errors import InputError, Reason, Skip, Skipped, counted, notify
from ...io.corpus import Utterance, by_speaker
from ...io.models import write_like_source
from ...io.output import file_names
from ...io.text import guarding_input
from ...methods import make_method
from ...methods.speaker import Adapted, Method, Speaker
from ...model import Model
from ...options.adapt import AdaptOptions
from ...options.bank import SelectionOptions
from ...options.checks import build, field_names, pick, refuse
from ...options.keywords import AdaptKeywords
from ...options.search import SearchOptions
from ...runtime.cluster import Cluster
from ...runtime.progress import Progress, silent, tracked
from ...runtime.threads import parallel_map
from ..ahead import compile_ahead
from ..bank.selection import NO_SPEECH, Bank
from .hypotheses import FirstPass, Transcriber
from .report import SpeakerReport, merge_reports, outcome, write_report

_KEPT = "none (no usable speech, so the earlier model stays)"


@dataclasses.dataclass
class _Heard:
    """What has been read of one speaker."""

    start: Model  # the one to adapt, which a bank may have made
    chosen: dict[str, float] | None  # the bank's speakers that it was made of
    speech: Iterable[Transcribed]
    skipped: Skipped
    audio: Sequence[Audio] = ()  # what the bank heard


def _write_model(
    model: Model,
    name: str,
    speaker: Speaker,
    result: Adapted,
    method: Method,
    options: AdaptOptions,
    folder: Path,
) -> None:
    adapted = model.adapted(result.mixtures)
    fmllr = dict[str, Any]()
    if model.normalized and adapted is not model:
        # These mixtures are for speech that fMLLR has normalised, so they are adapted on such.
        moved = make_method(model, "fmllr")(speaker)
        normalized = method(moved.speaker.unaligned().aligned(moved.mixtures)).mixtures
        adapted = dataclasses.replace(adapted, normalized=normalized)
        fmllr = {name: moved.feature_transform}
    alone = options.method == "mllr" and not options.bank and adapted is not model
    write_like_source(adapted, folder, result.transform if alone else None, fmllr)


def _adapt_speakers(
    heard: Mapping[str, _Heard], method: GroupMethod
) -> Iterator[tuple[str, Speaker, Adapted]]:
    """Each speaker's name, their speech as the test of transcripts left it, and the result."""
    model = next(iter(heard.values())).start
    for names, rows in grouped({name: x.speech for name, x in heard.items()}, model.topology):
        starts = [heard[name].start.mixtures for name in names]
        found, doubts = screened_group(model, starts, rows)
        speakers = dict(zip(names, map(as_speaker, starts, found), strict=True))
        usable = {name: speaker for name, speaker in speakers.items() if speaker.frames}
        results = dict(zip(usable, method(list(usable.values())), strict=True))
        for (name, speaker), own in zip(speakers.items(), found, strict=True):
            ids = {u.id for batch in own for u in batch.utterances}
            heard[name].skipped |= {x: doubts[x] for x in ids & doubts.keys()}
            yield name, speaker, results.get(name) or Adapted(speaker.mixtures, speaker)


def _audible(bank: Bank, utterances: Iterable[Utterance], skipped: Skipped) -> list[Recording]:
    recordings = list(read_utterances(utterances, bank.start.frontend.sample_rate, skipped))
    skipped |= {
        u.id: Skip(Reason.NO_SPEECH, f"{u.path}: {NO_SPEECH}")
        for u, audio in recordings
        if not bank.hears(audio)
    }
    return [pair for pair in recordings if pair[0].id not in skipped]


def _open_bank(model: Model, options: AdaptOptions) -> Bank | None:
    bank = Bank(model, options.bank, **pick(options, SelectionOptions)) if options.bank else None
    if bank and model.origin and not bank.start.origin:
        notify(
            f"{options.bank}: {model.origin.toolkit} cannot subtract noise, "
            "so the models are in our own format"
        )
    return bank


@guarding_input()
def adapt_model(
    model: ModelLike,
    data: CorpusLike,
    out: str | Path,
    *,
    lexicon: LexiconLike = None,
    add_words: LexiconLike = None,
    first_pass: FirstPass | None = None,
    cache: str | Path | None = None,
    mesh: Mesh | None = None,
    force: bool = False,
    progress: Progress = silent,
    **options: Unpack[AdaptKeywords],
) -> dict[str, SpeakerReport]:
    """Write an adapted model for each speaker to `out/<speaker>`, and `out/report.json`.

    Args:
        model: `en-us`, a model's folder or zip, or a loaded model.
        data: A corpus in any layout, or utterances from `read_corpus`.
        out: The folder to make. It appears only when the whole run has succeeded.
        lexicon: Takes the place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        first_pass: Any function from samples to words. If given, adaptation is unsupervised, and
            its hypothesis takes the place of the transcripts.
        cache: A folder in which features are kept for later runs.
        mesh: The devices that share the speakers. By default all those of all processes.
        force: Write to `out` though it exists. Other files in it stay.
        progress: Called with a task's name and total after each of its steps.
        **options: The fields of `AdaptOptions`, such as `method` and `max_utterances`.

    Returns:
        The report, by speaker.
    """
    settings = build(AdaptOptions, options)
    utterances = as_corpus(data)
    if first_pass:
        refuse(settings, field_names(SearchOptions), "has no effect with a first_pass")
        if settings.bank and settings.method == "none":
            raise InputError("a first_pass has no effect with --bank and --method none")
    if cache and settings.bank and settings.method == "none":
        raise InputError("--cache has no effect with --bank and --method none")
    loaded = as_model(model, lexicon, add_words)
    inputs = input_paths(model, utterances, data, lexicon, add_words, settings.lm, settings.bank)
    check_cache(cache, out, force)
    cluster = Cluster(mesh)
    with cluster.staged(Path(out), force, inputs) as root:
        bank = _open_bank(loaded, settings)
        if not (alone := bank and settings.method == "none"):
            loaded.require_lexicon()
            compile_ahead(loaded)
        untold = alone or first_pass or settings.unsupervised
        speakers = by_speaker(utterances) if untold else speakers_of(loaded, utterances)
        speakers = {name: group[: settings.max_utterances] for name, group in speakers.items()}
        folders = file_names(speakers, ["report.json", NAME])
        names = cluster.share(speakers)
        total = sum(len(speakers[name]) for name in names)
        method = make_method(loaded, settings.method, **settings.for_method())
        transcribe = None
        if not alone and (first_pass or settings.unsupervised):
            transcribe = Transcriber(bank.start if bank else loaded, settings, first_pass)

        for_group = for_groups(method)

        def read(name: str) -> _Heard:
            speech: Iterable[Utterance] = tracked(speakers[name], progress, "Reading", total)
            start = loaded
            chosen = None
            audio = list[Audio]()
            skipped = Skipped()
            if not (alone or transcribe):
                speech = sorted(usable_pieces(loaded, speech, skipped), key=lambda u: u.id)
            elif transcribe and not first_pass:
                speech = cut_at_pauses(speech)
            if bank:
                recordings = _audible(bank, speech, skipped)
                speech = [u for u, _ in recordings]
                audio = [x for _, x in recordings]
                start, chosen = bank(audio) if audio else (bank.start, None)
            if alone:
                return _Heard(start, chosen, (), skipped, audio)
            items = corpus_features(start.frontend, speech, skipped, cache)
            if transcribe:
                return _Heard(start, chosen, transcribe(start, list(items), skipped), skipped)
            return _Heard(start, chosen, with_networks(start, items, skipped), skipped)

        def report(name: str, heard: _Heard, used: int, *fields: Any) -> SpeakerReport:
            folder = root / folders[name]
            chosen = heard.chosen
            progress("Adapting", len(names))
            unknown = {} if alone or transcribe else find_unknown(loaded, speakers[name])
            reasons = dict(sorted(heard.skipped.items()))
            report = SpeakerReport(folder.name, used, reasons, *fields, chosen, unknown)  # type: ignore[call-arg]
            if not used and (Path(out) / folder.name).is_dir():
                shutil.rmtree(folder)
                folder.with_name(f"{folder.name}.zip").unlink(missing_ok=True)
                return dataclasses.replace(report, applied=_KEPT, chosen=None)
            if not chosen:
                return report
            applied = f"bank ({counted(len(chosen), 'speaker')})" + (
                "" if alone else f", {report.applied}"
            )
            return dataclasses.replace(report, applied=applied)

        def from_bank(name: str, heard: _Heard) -> SpeakerReport:
            """This needs no transcripts, and so has no likelihoods to report."""
            write_like_source(heard.start, root / folders[name])
            seconds = sum(map(len, heard.audio)) / heard.start.frontend.sample_rate
            return report(name, heard, len(heard.audio), seconds, None, None, "none", None)

        def some(names: Sequence[str]) -> dict[str, SpeakerReport]:
            heard = dict(zip(names, parallel_map(read, names), strict=True))
            if alone:
                return {name: from_bank(name, x) for name, x in heard.items()}
            reports = {}
            for name, speaker, result in _adapt_speakers(heard, for_group):
                start = heard[name].start
                _write_model(start, name, speaker, result, method, settings, root / folders[name])
                fields = outcome(start, speaker, result, settings)
                reports[name] = report(name, heard[name], int(speaker.utterances), *fields)
            return reports

        done = cluster.map(some, turns(names, len(cluster.devices)))
        reports = merge_reports(cluster, {name: x for part in done for name, x in part.items()})
        if not any(report.used for report in reports.values()):
            skipped = {k: v for report in reports.values() for k, v in report.skipped.items()}
            raise nothing_usable(describe(data), skipped)
        if cluster.leads:
            write_report(settings, reports, root / "report.json")
            unknown = joined_unknown(
                x for report in reports.values() for x in report.unknown.items()
            )
            name_unknown(loaded, unknown, Path(out), root)
    return reports
