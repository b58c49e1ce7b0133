"""`adapt` and `align` in noise, with no flags. The defaults saw only each noise's first half."""

import collections
import dataclasses
import functools
import itertools
import shutil
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile

import jaxadapt as ja
from jaxadapt.io.corpus import by_speaker
from jaxadapt.io.models import locate_model

from . import judge
from .aligner import readers, timit_errors, whole
from .common import all_known, data_folder, machine, rate, scratch
from .long_recordings import matched
from .sphinxtrain import Workspace
from .trouble import exchanged

NOISES = "room", "kitchen", "babble"
_RATE = 16000


@functools.cache
def _noise(name: str) -> np.ndarray:
    return np.array_split(ja.read_audio(data_folder() / f"noise/{name}.flac"), 2)[1]


def noisy(
    corpus: Sequence[ja.Utterance], name: str, snr: float, lead: float = 0.0, under: bool = True
) -> list[ja.Utterance]:
    """Copies with noise `under` the speech, and for `lead` seconds before it."""
    folder = scratch()
    rng = np.random.default_rng(0)
    noise = _noise(name)
    first = round(lead * _RATE)
    copies = []
    for u in corpus:
        speech = ja.read_audio(u.path, start=u.start, end=u.end)
        added = noise[(rng.integers(len(noise)) + np.arange(first + len(speech))) % len(noise)]
        added *= np.sqrt(np.mean(speech**2) / np.mean(added**2)) * 0.1 ** (snr / 20)
        added[first:] = under * added[first:] + speech
        soundfile.write(path := folder / f"{u.id}.wav", added / max(abs(added).max(), 1), _RATE)
        copies.append(ja.Utterance(u.id, u.speaker, path, u.text))
    return copies


def timit() -> list[ja.Utterance]:
    corpus = ja.read_corpus(data_folder() / "timit/speech")
    return [dataclasses.replace(u, id=u.path.stem) for u in corpus]


def boundaries(levels: Sequence[float] = (10, 0)) -> None:
    for snr in levels:
        for name in NOISES:
            found = ja.align_corpus("en-us", noisy(timit(), name, snr), out := scratch() / "out")
            print(f"{name}, {snr} dB: {timit_errors(out)}; {len(found.utterances)} of 80 are timed")


def transcripts(corpus: Sequence[ja.Utterance] = ()) -> None:
    corpus = corpus or timit()
    # One clean utterance keeps a run in which all are wrong from ending in an error.
    anchor = dataclasses.replace(corpus[0], id="anchor", speaker="anchor")
    for snr in 5, 0:
        for name in NOISES:
            right = noisy(corpus, name, snr)
            trials = right, exchanged(right, 0.2, 0), exchanged(right, 1, 0)
            for kind, given in zip(("none", "a fifth", "all"), trials, strict=True):
                reports = ja.adapt_model(
                    "en-us", [*given, anchor], scratch() / "out", method="none"
                )
                used = np.array([u.id not in reports[u.speaker].skipped for u in given])
                wrong = np.array([u.text != v.text for u, v in zip(given, right, strict=True)])
                ratios = [reports[u.speaker].snr for u in given]
                print(
                    f"{name}, {snr} dB (read as {min(ratios)} to {max(ratios)}), {kind} wrong:",
                    f"used {used[~wrong].sum()} of {(~wrong).sum()} right",
                    f"and {used[wrong].sum()} of {wrong.sum()} wrong",
                )


def chapters() -> None:
    """A word is found if it is timed where it is in the clean recording."""
    corpus = [whole(own, [u.text for u in own]) for own in readers().values()]
    clean = ja.align_corpus("en-us", corpus).utterances
    for name in NOISES:
        found = ja.align_corpus("en-us", noisy(corpus, name, 5)).utterances
        shares = [
            np.mean(list(matched(x.words, found[key].words))) if key in found else 0
            for key, x in clean.items()
        ]
        print(f"{name}, 5 dB: {np.mean(shares):.1%} of words found; worst {min(shares):.1%}")


def leading_noise(corpus: Sequence[ja.Utterance] = (), model: str | ja.Model = "en-us") -> None:
    """Two seconds of noise before the speech, which is clean or has the same noise under it."""
    corpus = corpus or timit()
    clean = ja.align_corpus(model, corpus).utterances
    for under in False, True:
        for name in NOISES:
            found = ja.align_corpus(model, noisy(corpus, name, 5, 2.0, under))
            off = {
                key: x.word_confidence[0] < 0.5 or key in found.doubted
                for key, x in found.details.items()
                if abs(x.words[0].start - 2 - clean[key].words[0].start) > 0.3
            }
            marked = sum(bool(x.untranscribed) for x in found.details.values())
            print(
                f"{name}, {'noisy' if under else 'clean'} speech: {len(found.details)} timed,",
                f"{marked} marked; {len(off)} first words are over 0.3 s off,",
                f"of which {sum(off.values())} are flagged",
            )


def _fit(mixtures: ja.Mixtures, speech: list[ja.Speech]) -> float:
    """The log-likelihood a frame of the speech, given its transcripts."""
    total = sum(ja.e_step(mixtures, part).log_likelihood for part in speech)
    return float(total / sum(part.lengths.sum() for part in speech))


def twice() -> None:
    """What VTS does to a clean model, and to two kinds of model that have the noise already."""
    data = data_folder()
    an4 = ja.load_model(data / "an4/sphinxtrain_model", data / "an4/etc/an4.dic")
    english = ja.load_model("en-us", data / "ocean/lexicon.dic")
    tasks = [
        (an4, "an4/etc/an4_train.fileids", "an4/etc/an4_test.fileids"),
        (english, "ocean/bank", "ocean/adapt"),
    ]
    gains = collections.defaultdict(list)
    for (model, train, test), name in itertools.product(tasks, NOISES):
        few = [u for own in [*by_speaker(ja.read_corpus(data / train)).values()][:9] for u in own]
        ja.build_bank(model, few, bank := scratch() / "bank", noise=_noise(name), snr=[8])
        for own in [*by_speaker(ja.read_corpus(data / test)).values()][:5]:
            own = noisy(own, name, 8)
            adapted = ja.adapter(model, "mllr+map")(list(ja.batch_corpus(model, own[1:])))
            starts = {
                "clean": model.mixtures,
                "a noisy bank's": ja.Bank(model, bank).start.mixtures,
                "adapted in this noise": adapted.mixtures,
            }
            speech = [part.speech for part in ja.batch_corpus(model, own)]
            amounts = {"all utterances": own, "one utterance": own[:1]}
            for (kind, start), amount in itertools.product(starts.items(), amounts):
                speaker = ja.Speaker(start, list(ja.batch_corpus(model, amounts[amount])))
                fitted = ja.methods.VTS()(model, speaker).mixtures
                gains[f"{kind}, on {amount}"].append(_fit(fitted, speech) - _fit(start, speech))
    for kind, each in gains.items():
        print(
            f"{kind}: of {len(each)} trials, {np.count_nonzero(each)} changed",
            f"and {np.less(each, 0).sum()} lost; the worst gained {min(each):.1f} nats a frame",
        )


def _sphinxtrain(model: ja.Model, corpus: Sequence[ja.Utterance]) -> Path:
    """A folder of models, by MLLR and then MAP. `bw` stops at a word that it lacks."""
    known = all_known(model, corpus)
    peer = Workspace(scratch(), model, known)
    out = scratch()
    for name, own in by_speaker(known).items():
        shutil.copytree(locate_model("en-us"), out / name)
        shutil.copyfile(peer.adapt(name, [u.id for u in own]), out / name / "means")
    return out


def recognition(levels: Sequence[float] = (10, 5), noises: Sequence[str] = NOISES) -> None:
    """Stock PocketSphinx, on each reader's first test utterance. It is slow in noise."""
    model = ja.load_model("en-us")
    adapt, test = (ja.read_corpus(data_folder() / "libri" / part) for part in ("adapt", "test"))
    test = [own[0] for own in by_speaker(test).values()]
    for snr in levels:
        for name in noises:
            given = noisy(adapt, name, snr)
            ja.adapt_model(model, given, ours := scratch() / "out")
            systems = {
                "unadapted": locate_model("en-us"),
                "SphinxTrain": _sphinxtrain(model, given),
                "adapt": ours,
            }
            for system, folder in systems.items():
                errors = judge.speaker_errors(folder, noisy(test, name, snr), {})["all"]
                print(f"{name}, {snr} dB, {system}: {rate(errors)}", flush=True)


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", ja.Notice)
    trials = boundaries, transcripts, chapters, leading_noise, twice, recognition
    parts = {x.__name__: x for x in trials}
    for name in sys.argv[1:] or parts:
        parts[name]()
