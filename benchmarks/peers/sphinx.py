"""The main job and its parts, beside SphinxTrain on all cores, and decoding beside PocketSphinx.

Both sides read the same WAV files. SphinxTrain is given a text `mdef` and a lexicon of just
the words said, off the clock.
"""

import functools
import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import jaxadapt as ja
from jaxadapt.corpus.extraction import read_utterances, with_features
from jaxadapt.corpus.packing import batches
from jaxadapt.corpus.transcripts import with_networks
from jaxadapt.io.corpus import by_speaker
from jaxadapt.io.sphinx.binary import format_gaussians, parse_gaussians
from jaxadapt.recipes.accumulate import baum_welch

from .. import judge
from ..common import all_known, data_folder, process, scratch
from ..sphinxtrain import Workspace, as_in_bw, read_counts
from .contest import Contest, Work


def load(task: str) -> tuple[ja.Model, list[ja.Utterance]]:
    data = data_folder()
    if task == "an4":
        model = ja.load_model(data / "an4/sphinxtrain_model", data / "an4/etc/an4.dic")
        return model, ja.read_corpus(data / "an4/etc/an4_train.fileids")
    if task == "libri":  # bw stops at a word that it lacks
        model = ja.load_model("en-us")
        both = (u for part in ("adapt", "test") for u in ja.read_corpus(data / "libri" / part))
        return model, all_known(model, both)
    return ja.load_model("en-us", data / "ocean/lexicon.dic"), ja.read_corpus(data / "ocean" / task)


def _gaussians(path: Path) -> np.ndarray:
    return parse_gaussians(path.read_bytes(), path)[0]


def _relative(own: np.ndarray, theirs: np.ndarray, start: np.ndarray) -> float:
    return float(np.linalg.norm(own - theirs) / np.linalg.norm(theirs - start))


def one_pass(task: str) -> Contest:
    """Both sides start from features and transcripts, so both build their graphs on the clock."""
    model, utterances = load(task)
    features = list(with_features(model.frontend, read_utterances(utterances, ja.Frontend(), {})))

    def bw() -> Work:
        peer = Workspace(scratch(), model, utterances)
        peer.sphinx_fe()
        return peer.bw_on_all_cores

    def one_pass(speech: Any) -> ja.Accumulated:
        return baum_welch(model.mixtures, batches(speech, model.topology), {})

    def difference(_: Any, theirs: tuple[float, int]) -> float:
        """Our timed pass allows pauses and other pronunciations, so this one is on bw's graphs."""
        own = one_pass(as_in_bw(model, s) for s in with_networks(model, features, {}))
        return abs(own.log_likelihood / own.frames - theirs[0] / theirs[1])

    return Contest(
        lambda: one_pass(with_networks(model, features, {})),
        {"bw": bw},
        difference,
        "log-likelihood per frame",
        tolerance=1.0,  # bw keeps four Gaussians in each stream, and prunes
        repeats=5 if task == "an4" else 3,
    )


def _one_speaker() -> tuple[ja.Model, list[ja.Utterance]]:
    """The speaker whose speech is nearest to 40 s."""
    model, utterances = load("adapt")
    return model, min(
        by_speaker(utterances).values(),
        key=lambda own: abs(sum(len(ja.read_audio(u.path)) for u in own) - 40 * 16000),
    )


def estimate(program: str) -> Contest:
    """From the files that `bw` left to a file of the result."""
    model, utterances = _one_speaker()
    peer, out = Workspace(scratch(), model, utterances), scratch() / "result"
    peer.sphinx_fe()
    peer.bw()
    start = model.mixtures

    def ours() -> Path:
        means, variances = (_gaussians(peer.root / "model" / x) for x in ("means", "variances"))
        parts = start.weights, start.codebooks, start.streams
        mixtures = ja.Mixtures(means, variances, *parts)
        seen = read_counts(peer.root / "all")
        if program == "mllr_solve":
            out.unlink(missing_ok=True)
            ja.write_mllr_matrix(mixtures, ja.mllr(mixtures, seen), out)
        else:
            means = np.asarray(ja.map_estimate(mixtures, seen).means)
            out.write_bytes(format_gaussians(means, start.streams))
        return out

    def means(path: Path) -> np.ndarray:
        if program == "map_adapt":
            return _gaussians(path)
        return ja.apply_transform(start, ja.read_mllr_matrix(path)).means

    return Contest(
        ours,
        {program: lambda: getattr(peer, program)},
        lambda own, theirs: _relative(means(own), means(theirs), start.means),
        "share of the means' shift",
        tolerance=0.02,
    )


def adapt(task: str, command: bool = True) -> Contest:
    """From audio to adapted models. The command's cold run has an empty compilation cache."""
    model, utterances = _one_speaker() if task == "one" else load(task)
    root, peaks, speakers = scratch(), [], by_speaker(utterances)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(root / "compiled")
    peer, data = Workspace(scratch(), model, utterances), root / "data"
    for u in utterances:
        (data / u.speaker).mkdir(parents=True, exist_ok=True)
        (data / u.speaker / f"{u.id}.wav").symlink_to(peer.root / f"wav/{u.id}.wav")
        (data / u.speaker / f"{u.id}.txt").write_text(u.text or "")

    def ours() -> None:
        if command:
            words = [] if task == "libri" else ["--lexicon", data_folder() / "ocean/lexicon.dic"]
            flags = *words, "--method", "mllr+map", "--force"
            peaks.append(process("adapt", "en-us", data, root / "out", *flags)[1])
        else:
            ja.adapt_model(model, data, root / "out", method="mllr+map", force=True)

    def sphinxtrain() -> Work:
        ids = [[u.id for u in own] for own in speakers.values()]
        pool = ThreadPoolExecutor(os.cpu_count())
        return lambda: list(pool.map(peer.adapt, speakers, ids))

    def difference(_: None, theirs: list[Path]) -> float:
        own = [root / "out" / name / "means" for name in speakers]
        means = (np.stack(list(map(_gaussians, paths))) for paths in (own, theirs))
        return _relative(*means, np.asarray(model.mixtures.means))

    contest = Contest(
        ours,
        {"SphinxTrain": sphinxtrain},
        difference,
        "share of the means' shift",
        tolerance=0.6,  # the alignments differ, as in one pass, and MAP follows single frames
        repeats=5 if task == "one" else 3,
    )
    return contest._replace(peak=lambda: peaks[0]) if command else contest


@functools.cache
def _load_decoder() -> Any:
    return judge.decoder(data_folder() / "an4/sphinxtrain_model", judge.an4(data_folder()))


def _hear(audio: bytes) -> list[str]:
    return judge.hear(_load_decoder(), audio)


def decode() -> Contest:
    """AN4's test set. Both sides have all the cores, their model loaded and the samples read."""
    model, etc = load("an4")[0], data_folder() / "an4/etc"
    test = ja.read_corpus(etc / "an4_test.fileids")
    recognizer = ja.Recognizer(model, lm=etc / "an4.lm")
    recordings = list(read_utterances(test, ja.Frontend(), {}))
    said = [model.lexicon.tokenize(u.text or "") for u in test]

    def ours() -> list[list[str]]:
        features = [x for _, x in with_features(model.frontend, recordings)]
        return recognizer.search(features).words

    def pocketsphinx() -> Work:
        cores, samples = os.cpu_count() or 1, judge.samples(test)
        # An executor's workers would keep the contest's process from ending.
        pool = multiprocessing.get_context("spawn").Pool(cores, _load_decoder)
        pool.map(_hear, samples[: 4 * cores], chunksize=1)
        return lambda: pool.map(_hear, samples, chunksize=4)

    def difference(own: Any, theirs: Any) -> float:
        return ja.word_errors(said, own).rate - ja.word_errors(said, theirs).rate

    return Contest(ours, {"PocketSphinx": pocketsphinx}, difference, "word errors, points", 0, 3)


CONTESTS = {
    "Adapt 63 speakers, whole command": functools.partial(adapt, "bank"),
    "Adapt 8 audiobook readers, whole command": functools.partial(adapt, "libri"),
    "Adapt one speaker, whole command": functools.partial(adapt, "one"),
    "Adapt one speaker, in Python": functools.partial(adapt, "one", False),
    "Baum-Welch, en-us": functools.partial(one_pass, "bank"),
    "Baum-Welch, AN4": functools.partial(one_pass, "an4"),
    "MLLR from statistics": functools.partial(estimate, "mllr_solve"),
    "MAP from statistics": functools.partial(estimate, "map_adapt"),
    "Decode AN4": decode,
}
