"""Adapt a model to every speaker of a corpus."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Unpack

from jax.sharding import Mesh

from ...corpus.extraction import Recording, corpus_features, read_utterances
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
from ...corpus.pauses import cut_at_pauses
from ...corpus.transcripts import Transcribed, nothing_usable, with_networks
from ...corpus.unknown import NAME, find_unknown, joined_unknown, name_unknown
from ...errors import InputError, Reason, Skip, Skipped, notify
from ...io.corpus import Utterance, by_speaker
from ...io.models import write_like_source
from ...io.output import file_names
from ...model import Model
from ...runtime.cluster import Cluster
from ...runtime.progress import Progress, silent, tracked
from ..bank.options import SelectionOptions
from ..bank.selection import NO_SPEECH, Bank
from ..checks import build, field_names, pick, refuse
from ..cutting import usable_pieces
from ..keywords import AdaptKeywords
from ..passes import compile_ahead
from ..recognize.options import SearchOptions
from .listening import FirstPass, Listener
from .methods import Adapter
from .options import AdaptOptions
from .report import SpeakerReport, merge_reports, write_report
from .speaker import Speaker, through


def _adapt_speaker(
    model: Model, speech: Iterable[Transcribed], skipped: Skipped, adapter: Adapter, folder: Path
) -> SpeakerReport:
    speaker = Speaker(model, speech, skipped)
    adapted = adapter(speaker)
    result, fmllr = model.adapted(adapted.mixtures), {}
    if model.normalized and result is not model:
        # These mixtures are for speech that fMLLR has normalised, so they are adapted on such.
        transform = speaker.normalizing(model.normalized)
        moved = Speaker(model.adapted(model.normalized), through(transform, speaker.speech), {})
        result = dataclasses.replace(result, normalized=adapter(moved).mixtures)
        fmllr = {speaker.speech[0].utterance.speaker: transform}
    write_like_source(result, folder, None if adapter.options.bank else adapted.transform, fmllr)
    return SpeakerReport(
        folder.name,
        len(speaker.speech),
        dict(sorted(skipped.items())),
        speaker.frames / model.frontend.frame_rate,
        speaker.log_likelihood(model.mixtures),
        speaker.log_likelihood(adapted.mixtures),
        adapted.applied,
        adapted.choice,
    )


def _from_bank_alone(
    model: Model, recordings: list[Recording], skipped: Skipped, folder: Path
) -> SpeakerReport:
    """This needs no transcripts, and so has no likelihoods to report."""
    write_like_source(model, folder)
    seconds = sum(len(audio) for _, audio in recordings) / model.frontend.sample_rate
    return SpeakerReport(
        folder.name,
        len(recordings),
        dict(sorted(skipped.items())),
        seconds,
        None,
        None,
        "none",
        None,
    )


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
            what it hears takes the place of the transcripts.
        cache: A folder in which features are kept for later runs.
        mesh: The devices that share the speakers. By default all those of all processes.
        force: Write to `out` though it exists. Other files in it stay.
        progress: Called with a task's name and total after each of its steps.
        **options: The fields of `AdaptOptions`, such as `method` and `max_utterances`.

    Returns:
        The report, by speaker.
    """
    settings, utterances = build(AdaptOptions, options), as_corpus(data)
    if first_pass:
        refuse(settings, field_names(SearchOptions), "has no effect with a first_pass")
        if settings.bank and settings.method == "none":
            raise InputError("a first_pass has no effect with --bank and --method none")
    if cache and settings.bank and settings.method == "none":
        raise InputError("--cache has no effect with --bank and --method none")
    speakers = {
        name: own[: settings.max_utterances] for name, own in by_speaker(utterances).items()
    }
    folders, loaded = (
        file_names(speakers, ["report.json", NAME]),
        as_model(model, lexicon, add_words),
    )
    inputs = input_paths(model, utterances, data, lexicon, add_words, settings.lm, settings.bank)
    check_cache(cache, out, force)
    cluster = Cluster(mesh)
    names = cluster.share(speakers)
    total = sum(len(speakers[name]) for name in names)
    with cluster.staged(Path(out), force, inputs) as root:
        bank = _open_bank(loaded, settings)
        if not (alone := bank and settings.method == "none"):
            loaded.require_lexicon()
            compile_ahead(loaded)
        adapter = Adapter(loaded, settings)
        guessing = not alone and (first_pass or settings.unsupervised)
        listen = (
            Listener(bank.start if bank else loaded, settings, first_pass) if guessing else None
        )

        def one(name: str) -> SpeakerReport:
            own: Iterable[Utterance] = tracked(speakers[name], progress, "Reading", total)
            skipped: Skipped = {}
            if not (alone or listen):
                own = usable_pieces(loaded, own, skipped)
            elif listen and not first_pass:
                own = cut_at_pauses(own)
            start, chosen, folder = loaded, None, root / folders[name]
            if bank:
                recordings = _audible(bank, own, skipped)
                own, audio = [u for u, _ in recordings], [x for _, x in recordings]
                start, chosen = bank(audio) if audio else (bank.start, None)
            if alone:
                report = _from_bank_alone(start, recordings, skipped, folder)
            else:
                items = corpus_features(start.frontend, own, skipped, cache)
                speech: Iterable[Transcribed]
                if listen:
                    speech = listen(start, list(items), skipped, adapter.tree)
                else:
                    speech = with_networks(start, items, skipped)
                report = _adapt_speaker(start, speech, skipped, adapter, folder)
                if not listen:
                    unknown = find_unknown(loaded, speakers[name])
                    report = dataclasses.replace(report, unknown=unknown)
            if not chosen:
                return report
            applied = f"bank ({len(chosen)} speakers)" + ("" if alone else f", {report.applied}")
            return dataclasses.replace(report, applied=applied, chosen=chosen)

        done = tracked(cluster.map(one, names), progress, "Adapting", len(names))
        reports = merge_reports(cluster, dict(zip(names, done, strict=True)))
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
