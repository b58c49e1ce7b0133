"""The commands. Each imports JAX only when it runs, so that `--help` is quick."""

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from cyclopts import App, Parameter

import jaxadapt as ja

from ..errors import counted
from ..io.output import staged
from ..io.text import guarding_input
from ..options.adapt import AdaptOptions
from ..options.bank import BankOptions
from ..options.decode import DecodeOptions
from ..options.train import TrainOptions
from ..options.warp import WarpOptions
from ..runtime.progress import Progress
from . import processes, report, terminal

app = App(
    name="jaxadapt",
    help="Adapt GMM-HMM speech models to new speakers and noise.",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
Flat = Parameter(name="*")
T = TypeVar("T")


@Flat
@dataclasses.dataclass(kw_only=True)
class Common:
    """The flags that commands share.

    Args:
        lexicon: Pronunciations to use in place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        force: Write to OUT though it exists. Other files in it stay.
    """

    lexicon: Path | None = None
    add_words: Path | None = None
    force: bool = False


def _working() -> AbstractContextManager[Progress]:
    from ..runtime.compiled import keep_traces

    processes.join()
    keep_traces()
    return terminal.progress_bars()


def _run(job: Callable[..., T], *paths: object, **options: object) -> T:
    with _working() as progress:
        return job(*paths, progress=progress, **options)


@app.command
def adapt(
    model: str,
    data: Path,
    out: Path,
    /,
    *,
    common: Common = Common(),
    options: Annotated[AdaptOptions, Flat] = AdaptOptions(),
    cache: Path | None = None,
) -> None:
    """Make an adapted model for each speaker.

    Args:
        model: en-us, or a model's folder or zip.
        data: A folder with a subfolder per speaker of audio files and their transcripts, a Kaldi
            data folder, a Sphinx .fileids file, Lhotse's manifests, or a well-known corpus.
        out: The folder for the adapted models and report.json.
        cache: A folder in which features are kept for later runs.
    """
    reports = _run(ja.adapt_model, model, data, out, cache=cache, **vars(common), **vars(options))
    report.adapted(reports, out)


@app.command
def train(
    data: Path,
    out: Path,
    /,
    *,
    lexicon: Path,
    add_words: Path | None = None,
    options: Annotated[TrainOptions, Flat] = TrainOptions(),
    cache: Path | None = None,
    force: bool = False,
) -> None:
    """Train a model from transcribed speech. A killed run resumes from its last round.

    Args:
        data: A corpus, in any layout that adapt takes; with --frame-rate, one of stored features.
        out: The folder for the model.
        lexicon: The pronunciations. Its phones become the model's.
        add_words: Pronunciations on top of the lexicon in use.
        cache: A folder in which features are kept for later runs.
        force: Write to OUT though it exists. Other files in it stay.
    """
    from ..recipes.train.job import train_model

    with _working() as progress:
        trained = train_model(
            data,
            out,
            lexicon=lexicon,
            add_words=add_words,
            cache=cache,
            force=force,
            progress=progress,
            **vars(options),
        )
    terminal.table(
        ["round", "stage", "Gaussians split to", "log-likelihood per frame"],
        [
            (n, r.stage, r.split_to or None, r.log_likelihood)
            for n, r in enumerate(trained.rounds, 1)
        ],
        f"The model has {len(trained.model.mixtures.codebooks)} states, and is in {out}.",
    )
    report.skips(trained.skipped)


@app.command
def decode(
    model: str,
    data: Path,
    out: Path,
    /,
    *,
    common: Common = Common(),
    options: Annotated[DecodeOptions, Flat] = DecodeOptions(),
) -> None:
    """Recognise speech, and print the error rate if it has transcripts.

    Args:
        model: en-us, or a model's folder or zip.
        data: A corpus, in any layout that adapt takes.
        out: The file for lines of 'utterance word word ...'.
    """
    decoded = _run(ja.decode_corpus, model, data, out, **vars(common), **vars(options))
    if decoded.errors:
        terminal.table(
            ["speaker", "words", "substituted", "deleted", "inserted", "WER, %", "95% from", "to"],
            [
                (name, e.words, e.substitutions, e.deletions, e.insertions, e.rate, *e.interval)
                for name, e in [*decoded.speakers.items(), ("all", decoded.errors)]
            ],
        )
    terminal.say(f"The words of {counted(len(decoded.words), 'utterance')} are in {out}.")
    report.skips(decoded.skipped)


@app.command
def align(
    model: str,
    data: Path,
    out: Path,
    /,
    *,
    lexicon: Path | None = None,
    add_words: Path | None = None,
    adapt: Literal["none", "auto"] = "auto",
    format: Annotated[
        tuple[Literal["srt", "vtt", "json"], ...], Parameter(consume_multiple=True)
    ] = (),
    corrected: Path | None = None,
    force: bool = False,
) -> None:
    """Time the words and phones of transcribed speech.

    Args:
        model: en-us, or a model's folder or zip.
        data: A corpus, in any layout that adapt takes.
        out: The folder for a TextGrid per recording, and for CTM and CSV files.
        lexicon: Pronunciations to use in place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        adapt: auto adapts to each speaker and aligns again.
        format: Also write each recording's own text as subtitles of these kinds.
        corrected: A folder of TextGrids that you have corrected, which may be OUT. Those
            recordings keep your times, and the others are shifted likewise. Or the folder shifts
            of an earlier OUT.
        force: Write to OUT though it exists. Other files in it stay.
    """
    from ..recipes.align.job import align_corpus

    with _working() as progress:
        aligned = align_corpus(
            model,
            data,
            out,
            lexicon=lexicon,
            add_words=add_words,
            adapt=adapt,
            formats=format,
            corrected=corrected,
            force=force,
            progress=progress,
        )
    report.aligned(aligned, out)


@app.command
def warp(
    model: str,
    data: Path,
    out: Path,
    /,
    *,
    common: Common = Common(),
    options: Annotated[WarpOptions, Flat] = WarpOptions(),
) -> None:
    """Find each speaker's frequency warp. A longer vocal tract gets a larger alpha.

    Args:
        model: en-us, or a model's folder or zip.
        data: A corpus, in any layout that adapt takes. It needs no transcripts.
        out: The file for lines of 'speaker alpha'.
    """
    warped = _run(ja.warp_corpus, model, data, out, **vars(common), **vars(options))
    edge = "at the edge; try more --warps"
    terminal.table(
        [options.per, "alpha", ""],
        [(k, f"{v.alpha:z.3f}", edge if v.at_edge else "") for k, v in warped.warps.items()],
        f"The warps are in {out}.",
    )
    report.skips(warped.skipped)


@app.command
def bank(
    model: str,
    data: Path,
    out: Path,
    /,
    *,
    common: Common = Common(),
    noise: Path | None = None,
    options: Annotated[BankOptions, Parameter(name="*", consume_multiple=True)] = BankOptions(),
    cache: Path | None = None,
) -> None:
    """Store many speakers' statistics, to adapt to a new speaker from one utterance.

    Args:
        model: en-us, or a model's folder or zip.
        data: Transcribed speech of many speakers, in any layout that adapt takes.
        out: The folder for the bank.
        noise: A recording of the noise that new speakers will be recorded in.
        cache: A folder in which features are kept for later runs.
    """
    banked = _run(
        ja.build_bank, model, data, out, noise=noise, cache=cache, **vars(common), **vars(options)
    )
    minutes = sum(banked.seconds.values()) / 60
    speakers = counted(len(banked.seconds), "speaker")
    terminal.say(f"{speakers} with {minutes:.1f} minutes went into {out}.")
    report.skips(banked.skipped)


@app.command
def export(
    model: str,
    out: Path,
    /,
    *,
    common: Common = Common(),
) -> None:
    """Write a model as a folder that PocketSphinx loads, or as a zip that MFA does.

    Args:
        model: A model folder.
        out: The folder to make. Its lexicon.dic is PocketSphinx's dictionary. For a model
            from train --features mfa, a name that ends in .zip; the dictionary goes beside it.
    """
    from ..corpus.inputs import input_paths

    with guarding_input():
        loaded = ja.load_model(model, common.lexicon, add_words=common.add_words)
        if out.suffix == ".zip":
            ja.export_mfa(loaded, out, force=common.force)
        else:
            inputs = input_paths(model, [], common.lexicon, common.add_words)
            with staged(out, common.force, inputs) as folder:
                ja.export_sphinx(loaded, folder)
    terminal.say(f"The model is in {out}.")


@app.command
def demo() -> None:
    """Adapt en-us to a few synthetic voices, and show the error rate before and after."""
    from ..recipes.demo import run_demo

    terminal.say("These voices are synthetic (eSpeak NG), so gains are larger than on real speech.")
    results = _run(run_demo)
    terminal.table(
        ["voice", "seconds adapted on", "WER before, %", "after, %"],
        results,
        "PocketSphinx recognised other sentences than those adapted on, with any of the demo's "
        "words allowed at any point.\n\n"
        "For your own voice, record ten or more sentences as recordings/me/1.wav, 2.wav, ..., "
        "write the words of each in 1.txt, 2.txt, ... beside them, and run\n\n"
        "    jaxadapt adapt en-us recordings adapted\n\n"
        "Then give PocketSphinx the folder adapted/me as its model (hmm).",
    )
