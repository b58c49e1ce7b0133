"""Adapt a model to every speaker of a corpus."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jax.sharding import Mesh

from ...corpus.groups import for_groups, grouped, turns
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
from ...corpus.passes import kept
from ...corpus.screening import doubts
from ...corpus.transcripts import NO_SPEECH, Transcribed, nothing_usable
from ...corpus.unknown import NAME, find_unknown, joined_unknown, name_unknown
from ...errors import InputError, Skipped, notify
from ...io.output import file_names
from ...io.text import guarding_input
from ...methods import Method, chain, named
from ...methods.base import Adapted
from ...methods.batch import Batch
from ...model import Model
from ...options.adapt import AdaptOptions, BatchMllrOptions, MapOptions
from ...options.bank import SelectionOptions
from ...options.checks import build, changed, field_names, pick, refuse
from ...options.search import SearchOptions
from ...runtime.cluster import Cluster
from ...runtime.progress import Progress, silent, tracked
from ...runtime.threads import parallel_map
from ..adapter import adapter
from ..bank.selection import Bank
from ..recognize.recognizer import Recognizer
from .ahead import compile_ahead
from .reading import FirstPass, Reader
from .report import SpeakerReport, merge_reports, write_report
from .writing import Writer


def _left_out(batches: Sequence[Batch], result: Adapted) -> Skipped:
    """The utterances that the method did not use, and why."""
    utterances = [batch.utterances for batch in batches]
    unused = {
        utterance.id: NO_SPEECH
        for own, part in zip(utterances, result.speaker.parts, strict=True)
        for utterance, length in zip(own, part.speech.lengths.tolist(), strict=False)
        if not length
    }
    return unused | doubts(zip(utterances, result.evidence or (), strict=False))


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
    **options: Any,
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
        **options: The fields of `AdaptOptions`, such as `max_utterances`. `method` is a name, or
            any method that changes the model and not the features.

    Returns:
        The report, by speaker.

    Example:
        ```python
        reports = adapt_model(model, "recordings", "adapted", method=methods.MAP(tau=5.0))
        ```
    """
    own = options.pop("method") if isinstance(options.get("method"), Method) else None
    settings = build(AdaptOptions, options)
    given = changed(settings)
    tuning = given.keys() & (field_names(BatchMllrOptions) | field_names(MapOptions))
    method = named(own or settings.method, **{name: given[name] for name in tuning})
    utterances = as_corpus(data)
    # A bank alone needs no transcripts, and so has no likelihoods to report.
    if alone := bool(settings.bank and settings.method == "none"):
        method = chain()
        if first_pass:
            raise InputError("a first_pass has no effect with --bank and --method none")
    if first_pass:
        refuse(settings, field_names(SearchOptions), "has no effect with a first_pass")
    loaded = as_model(model, lexicon, add_words)
    unsupervised: bool | Recognizer = settings.unsupervised and not first_pass
    if isinstance(first_pass, Recognizer) and first_pass.model.topology is loaded.topology:
        unsupervised = first_pass
        first_pass = None
    inputs = input_paths(model, utterances, data, lexicon, add_words, settings.lm, settings.bank)
    check_cache(cache, out, force)
    cluster = Cluster(mesh)
    with cluster.staged(Path(out), force, inputs) as root:
        bank = _open_bank(loaded, settings)
        start = bank.start if bank else loaded
        frontend = start.frontend
        # A bank's GMMs have features of their own.
        with_audio = bool(bank and not bank.voices and frontend.takes_audio)
        if not alone:
            loaded.require_lexicon()
        reader = Reader(loaded, start, first_pass, bool(alone or unsupervised), with_audio, cache)
        if not reader.untranscribed:
            compile_ahead(loaded)
        speakers = reader.speakers(utterances)
        speakers = {name: group[: settings.max_utterances] for name, group in speakers.items()}
        folders = file_names(speakers, ["report.json", NAME])
        names = cluster.share(speakers)
        total = sum(len(speakers[name]) for name in names)
        skipped = {name: Skipped() for name in names}
        adapt = adapter(
            dataclasses.replace(loaded, frontend=frontend) if bank else loaded,
            method,
            bank=bank,
            unsupervised=unsupervised,
            screen=not alone,
            **pick(settings, SearchOptions),
        )
        adapt_group = for_groups(adapt)
        write = Writer(start, method, bank, root, Path(out))

        def read(name: str) -> Iterable[Transcribed]:
            return reader(tracked(speakers[name], progress, "Reading", total), skipped[name])

        def finish(name: str, batches: Sequence[Batch], result: Adapted | None) -> SpeakerReport:
            if result:
                skipped[name] |= _left_out(batches, result)
            fields = write(folders[name], speakers[name], result)
            progress("Adapting", len(names))
            unknown = find_unknown(loaded, speakers[name]) if reader.uses_transcripts else {}
            reasons = dict(sorted(skipped[name].items()))
            return SpeakerReport(folders[name], skipped=reasons, unknown=unknown, **fields)

        def some(names: Sequence[str]) -> dict[str, SpeakerReport]:
            speech = dict(zip(names, parallel_map(read, names), strict=True))
            reports = {}
            for keys, rows in grouped(speech, loaded.topology, frontend if with_audio else None):
                each: list[Sequence[Batch]] = list(zip(*kept(rows), strict=True))
                # A speaker who is alone may have nothing that can be read.
                for name, batches, result in itertools.zip_longest(keys, each, adapt_group(each)):
                    reports[name] = finish(name, batches, result)
            return reports

        # A recogniser or a bank's statistics may need the host, so then each speaker goes alone.
        apart = unsupervised or with_audio
        groups = ([name] for name in names) if apart else turns(names, len(cluster.devices))
        done = cluster.map(some, groups)
        reports = merge_reports(cluster, {name: x for part in done for name, x in part.items()})
        if not any(report.used for report in reports.values()):
            reasons = {k: v for report in reports.values() for k, v in report.skipped.items()}
            raise nothing_usable(describe(data), reasons)
        if cluster.leads:
            write_report(
                vars(settings) | {"method": own or settings.method}, reports, root / "report.json"
            )
            unknown = joined_unknown(
                x for report in reports.values() for x in report.unknown.items()
            )
            name_unknown(loaded, unknown, Path(out), root)
    return reports
