"""The two NAIST papers' experiments on AN4 in room noise: the bank, and spectral subtraction.

python -m benchmarks.papers.bank FOLDER [none] [recording] [pauses] [others] [causes] [tied]

The first three are the tables: with no subtraction, and with two sources of the noise's spectrum.
The last is the first again, with tied mixtures.
Models, statistics and scores are kept in FOLDER, so a second run only prints them.
"""

import dataclasses
import functools
import pickle
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxadapt as ja
from jaxadapt.adapt.bank import smoothed_estimate, speaker_weights
from jaxadapt.corpus.extraction import Features, Recording, read_utterances, with_features
from jaxadapt.corpus.noise import with_noise
from jaxadapt.corpus.packing import batches
from jaxadapt.corpus.passes import as_speaker
from jaxadapt.corpus.transcripts import with_networks
from jaxadapt.io.corpus import by_speaker
from jaxadapt.methods.speaker import Speaker
from jaxadapt.recipes.recognize.word_errors import WordErrors
from jaxadapt.runtime.threads import parallel_map

from .. import judge
from ..common import data_folder, machine, paired

SNRS = 15, 20, 25
COUNTS = 10, 20, 40, 74  # of speakers chosen; the last is all of them
SETTINGS = {"papers'": (0.0, np.inf), "ours": (10.0, 1.0)}  # the smoothing and the temperature
MATCHING_PASSES = 3  # this and the next are as in `build_bank`
MATCHING_PRIOR = 5.0
LEVEL = 0.03  # of every utterance, so that one recording gives the level of the noise in all
ADAPT_ON = 5  # of a test speaker's 13 utterances, for supervised MLLR; the rest are scored
MLLR_PRIOR = 100.0
Own = Callable[[str], ja.Mixtures]  # each test speaker's model


class Condition(NamedTuple):
    snr: int | None = None
    subtraction: str = "none"  # or where the noise's spectrum is from: "recording", "pauses"


class Score(NamedTuple):
    errors: WordErrors
    log_likelihood: float  # of the best paths, per frame


def pooled(scores: Sequence[Score]) -> WordErrors:
    """The same utterances in several conditions. Each stays one draw of the bootstrap."""
    counts = np.sum([x.errors.by_utterance for x in scores], 0)
    return WordErrors(*counts.sum(0).tolist(), tuple(map(tuple, counts.tolist())))


@jax.jit
def summed(statistics: ja.Statistics, weights: jax.Array) -> ja.Statistics:
    return jax.tree.map(lambda x: jax.numpy.tensordot(weights, x, 1), statistics)


def stacked(each: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x), *each)


class Experiment:
    """The bank's 74 speakers get the noise's first half, and the 10 test speakers the rest."""

    def __init__(self, folder: Path, model: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        an4 = data_folder() / "an4"
        given = ja.load_model(model, an4 / "etc/an4.dic")
        # Sphinx's own noise suppression would do part of what subtraction is being tested for.
        frontend = dataclasses.replace(given.frontend, remove_noise=False)
        self.model = ja.Model(frontend, given.mixtures, given.topology, given.lexicon)
        self.corpus = ja.read_corpus(an4 / "etc/an4_train.fileids")
        self.train = by_speaker(self.corpus)
        self.test = by_speaker(ja.read_corpus(an4 / "etc/an4_test.fileids"))
        self.known, self.unknown = np.array_split(ja.read_audio(an4.parent / "noise/room.flac"), 2)
        self.recognizer = ja.Recognizer(self.model, lm=an4 / "etc/an4.lm")
        self.features = functools.lru_cache(4)(self.features)
        self.bank = functools.lru_cache(3)(self.bank)
        self.nearness = functools.cache(self.nearness)
        self.model = self.model.with_mixtures(self.bank(Condition())[0])

    def kept(self, name: object, make: Callable[[], Any]) -> Any:
        path = self.folder / f"{name}.pickle"
        if not path.exists():
            path.write_bytes(pickle.dumps(jax.device_get(make())))
        return pickle.loads(path.read_bytes())

    def frontend(self, condition: Condition) -> ja.Frontend:
        frontend = self.model.frontend
        if condition.subtraction == "none":
            return frontend
        spectrum = None
        if condition.subtraction == "recording":
            level = LEVEL * 0.1 ** (condition.snr / 20) / np.sqrt(np.mean(self.known**2))
            spectrum = ja.noise_spectrum(frontend, self.known * np.float32(level))
        return dataclasses.replace(frontend, subtraction=ja.Subtraction(noise=spectrum))

    def recordings(self, snr: int | None, test: bool) -> list[Recording]:
        utterances = [u for own in (self.test if test else self.train).values() for u in own]
        read = read_utterances(utterances, self.model.frontend, {})
        clean = [(u, x * np.float32(LEVEL / np.sqrt(np.mean(x**2)))) for u, x in read]
        noise = self.unknown if test else self.known
        return clean if snr is None else list(with_noise(clean, noise, [snr]))

    def features(self, condition: Condition, test: bool = True) -> dict[str, list[Features]]:
        found: dict[str, list[Features]] = {}
        recordings = self.recordings(condition.snr, test)
        for utterance, x in with_features(self.frontend(condition), recordings):
            found.setdefault(utterance.speaker, []).append(x)
        return found

    def speaker(self, utterances: list[ja.Utterance], features: list[Features]) -> Speaker:
        speech = with_networks(self.model, zip(utterances, features, strict=True), {})
        return as_speaker(self.model.mixtures, batches(speech, self.model.topology))

    def speakers(self, condition: Condition, every: int = 1) -> list[Speaker]:
        features = self.features(condition, test=False)
        return [self.speaker(x[::every], features[name][::every]) for name, x in self.train.items()]

    @staticmethod
    def one_pass(speakers: list[Speaker], mixtures: ja.Mixtures) -> ja.Statistics:
        """Each speaker's statistics. They keep their alignments, for the next pass."""
        speakers[:] = parallel_map(lambda x: x.aligned(mixtures), speakers)
        return stacked(list(parallel_map(Speaker.statistics, speakers)))

    def bank(self, condition: Condition) -> tuple[ja.Mixtures, ja.Statistics]:
        """The matched model, and each speaker's statistics under it."""

        def make() -> tuple[ja.Mixtures, ja.Statistics]:
            speakers = self.speakers(condition)
            start = mixtures = self.model.mixtures
            for _ in range(MATCHING_PASSES):
                total = self.one_pass(speakers, mixtures).sum()
                mixtures = smoothed_estimate(start, total, MATCHING_PRIOR)
            return mixtures, self.one_pass(speakers, mixtures)

        return jax.device_put(self.kept(condition, make))

    @functools.cached_property
    def built(self) -> Path:
        """A bank at 15 dB as users make one. Its GMMs, which are of clean speech, serve for all."""
        path = self.folder / "bank"
        if not path.exists():
            made = ja.build_bank(self.model, self.corpus, path, noise=self.known, snr=15)
            print(f"build_bank left out {len(made.skipped)} of {len(self.corpus)} utterances")
        return path

    @functools.cached_property
    def gmms(self) -> ja.Mixtures:
        index = ja.Bank(self.model, self.built).index
        if list(index.speakers) != list(self.train):
            raise RuntimeError("the bank lacks some of the speakers")
        return index.gmms

    def nearness(self, condition: Condition, name: str, utterances: int = 1) -> np.ndarray:
        frames = np.concatenate(self.features(condition)[name][:utterances])
        padded = np.pad(frames, [(0, -len(frames) % 1024), (0, 0)])
        return np.asarray(ja.speaker_scores(self.gmms, padded, len(frames)))

    def estimate(self, made: Condition, weights: Any, smoothing: float = 0.0) -> ja.Mixtures:
        start, statistics = self.bank(made)
        return smoothed_estimate(start, summed(statistics, np.float32(weights)), smoothing)

    def nearest(self, made: Condition, settings: str, count: int, heard: Condition) -> Own:
        smoothing, temperature = SETTINGS[settings]

        def own(name: str) -> ja.Mixtures:
            weights = speaker_weights(self.nearness(heard, name), count, temperature)
            return self.estimate(made, weights, smoothing)

        return own

    def score(self, label: str, condition: Condition, own: Own, first: int = 0) -> Score:
        def make() -> tuple[list, list, float]:
            features = {name: x[first:] for name, x in self.features(condition).items()}
            models = {name: own(name) for name in self.test}
            found = list(
                parallel_map(lambda x: self.recognizer.search(features[x], models[x]), self.test)
            )
            frames = sum(len(x) for each in features.values() for x in each)
            said = [" ".join(x) for y in self.test.values() for x in judge.references(y[first:])]
            heard = [" ".join(words) for x in found for words in x.words]
            return said, heard, sum(x.log_likelihoods.sum(dtype=float) for x in found) / frames

        said, heard, likelihood = self.kept(f"{condition}, {label}", make)
        errors = ja.word_errors(*([str(x).split() for x in side] for side in (said, heard)))
        return Score(errors, float(likelihood))

    def matched(self, condition: Condition) -> Score:
        return self.score("matched", condition, lambda _: self.bank(condition)[0])

    def banked(self, condition: Condition, settings: str, count: int) -> Score:
        own = self.nearest(condition, settings, count, condition)
        return self.score(f"{settings} {count}", condition, own)


def show(label: str, scores: Sequence[Score], baselines: Sequence[Score]) -> None:
    rates = " ".join(f"{x.errors.rate:.1f}" for x in scores)
    pairs = zip(scores, baselines, strict=True)
    gain = np.mean([a.log_likelihood - b.log_likelihood for a, b in pairs])
    difference = paired(pooled(scores), pooled(baselines))
    print(f"{label}: {rates}; {difference}; log-likelihood {gain:+.2f}", flush=True)


def table(experiment: Experiment, subtraction: str) -> None:
    print(f"WER at {SNRS} dB; their mean less that of the matched model with the same front end")
    plain = [experiment.matched(Condition(snr)) for snr in SNRS]
    conditions = [Condition(snr, subtraction) for snr in SNRS]
    matched = list(map(experiment.matched, conditions))
    if subtraction == "none":
        clean = experiment.model.mixtures
        show("  clean", [experiment.score("clean", x, lambda _: clean) for x in conditions], plain)
    show(f"  matched with subtraction from {subtraction}, beside none", matched, plain)
    for settings in {"none": SETTINGS, "recording": ["papers'"], "pauses": ["ours"]}[subtraction]:
        for count in COUNTS:
            scores = [experiment.banked(x, settings, count) for x in conditions]
            show(f"  {settings}, {count} speakers", scores, matched)


def others(experiment: Experiment) -> None:
    """The papers' other comparisons, and the bank as users make it."""
    noisy = Condition(15)
    matched = [experiment.matched(noisy)]
    print("WER at 15 dB; less the matched model's")

    def older(name: str) -> ja.Mixtures:
        weights = speaker_weights(experiment.nearness(noisy, name), 20)
        model = experiment.model.with_mixtures(experiment.estimate(Condition(), weights, 10.0))
        chosen = {x: 1.0 for x, weight in zip(experiment.train, weights, strict=True) if weight}
        selected = ja.Selected(model, chosen)
        return ja.mllr_on_noisy_speakers(selected, experiment.corpus, experiment.known, 15)

    @functools.cache
    def first_utterances() -> dict[str, np.ndarray]:
        return {u.speaker: x for u, x in reversed(experiment.recordings(15, test=True))}

    def from_built(nearest: bool) -> Own:
        bank = ja.Bank(experiment.model, experiment.built, nearest=nearest)
        return lambda name: bank([first_utterances()[name]]).model.mixtures

    def then_vts(start: Own) -> Own:
        """`adapt` goes on so from any model."""

        def own(name: str) -> ja.Mixtures:
            speaker = experiment.speaker(experiment.test[name], experiment.features(noisy)[name])
            return ja.methods.VTS()(experiment.model, speaker.unaligned(start(name))).mixtures

        return own

    systems = {
        "clean, then VTS": then_vts(lambda _: experiment.model.mixtures),
        "build_bank, nearest, then VTS": then_vts(from_built(True)),
        "build_bank, eigenvoices, then VTS": then_vts(from_built(False)),
        "mllr_on_noisy_speakers": older,
        "ours, 40 speakers, made at 20 dB": experiment.nearest(Condition(20), "ours", 40, noisy),
        "build_bank, matched": lambda _: ja.Bank(experiment.model, experiment.built).start.mixtures,
        "build_bank, nearest": from_built(True),
        "build_bank, eigenvoices": from_built(False),
    }
    for label, own in systems.items():
        scores = [experiment.score(label, noisy, own)]
        show(f"  {label}", scores, matched)
        show("    beside ours with 40 speakers", scores, [experiment.banked(noisy, "ours", 40)])

    def then_mllr(start: Own, name: str) -> ja.Mixtures:
        mixtures = start(name)
        speech = experiment.test[name][:ADAPT_ON], experiment.features(noisy)[name][:ADAPT_ON]
        seen = experiment.speaker(*speech).aligned(mixtures).statistics()
        return ja.apply_transform(mixtures, ja.mllr(mixtures, seen, prior=MLLR_PRIOR))

    starts = {"matched": lambda _: experiment.bank(noisy)[0]}
    starts["ours, 40 speakers"] = experiment.nearest(noisy, "ours", 40, noisy)
    after = {
        label: [
            experiment.score(f"{label}, MLLR", noisy, functools.partial(then_mllr, x), ADAPT_ON)
        ]
        for label, x in starts.items()
    }
    for label, scores in after.items():
        show(f"  {label}, then supervised MLLR", scores, after["matched"])


def causes(experiment: Experiment) -> None:
    """The papers' settings with 20 speakers, and one thing changed at a time."""
    size = len(experiment.train)

    def chosen(scores: np.ndarray) -> np.ndarray:
        return np.float32(speaker_weights(np.float32(scores), 20))

    def draw(name: str) -> np.ndarray:
        return np.random.default_rng(list(experiment.test).index(name)).permutation(size)

    @functools.cache
    def halved(condition: Condition) -> ja.Statistics:
        speakers = experiment.speakers(condition, every=2)
        return jax.device_put(experiment.one_pass(speakers, experiment.bank(condition)[0]))

    def own(label: str, condition: Condition, name: str) -> ja.Mixtures:
        scores = experiment.nearness(condition, name)
        if label.startswith("at random"):
            scores = draw(name)
        if label == "nearest, of half the speakers":
            scores = np.where(draw(name) < size // 2, scores, scores.min() - 1)
        if label == "nearest, by all the clean utterances":
            scores = experiment.nearness(Condition(), name, 13)
        start, statistics = experiment.bank(condition)
        if label.endswith("half the speech"):
            statistics = halved(condition)
        total = summed(statistics, chosen(scores))
        if label.endswith("means alone"):
            return ja.map_estimate(start, total, 0.0)
        return ja.ml_estimate(start, total)

    conditions = [Condition(snr) for snr in SNRS]
    matched = list(map(experiment.matched, conditions))
    nearest = [experiment.banked(x, "papers'", 20) for x in conditions]
    print(f"WER at {SNRS} dB; their mean less the matched model's, and less the nearest speakers'")
    show("  nearest", nearest, matched)
    for label in (
        "at random",
        "nearest, with half the speech",
        "nearest, of half the speakers",
        "nearest, by all the clean utterances",
        "nearest, means alone",
    ):
        scores = [experiment.score(label, x, functools.partial(own, label, x)) for x in conditions]
        show(f"  {label}", scores, matched)
        show("    beside the nearest", scores, nearest)


def tied(experiment: Experiment) -> None:
    """The papers' second kind of model, in which the states of a phone share their Gaussians."""
    model = experiment.folder / "tied-model"
    if not model.exists():
        lexicon = experiment.model.lexicon
        ja.train_model(
            experiment.corpus, model, lexicon=lexicon, mixtures="tied", projection="none"
        )
    print("With tied mixtures:")
    table(Experiment(experiment.folder / "tied", model), "none")


if __name__ == "__main__":
    print(machine())
    experiment = Experiment(Path(sys.argv[1]), data_folder() / "an4/sphinxtrain_model")
    parts = {x: functools.partial(table, subtraction=x) for x in ("none", "recording", "pauses")}
    parts |= {"others": others, "causes": causes, "tied": tied}
    for name in sys.argv[2:] or parts:
        parts[name](experiment)
