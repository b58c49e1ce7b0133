"""The warping report's experiments, by phone accuracy on AN4: front ends, warps and their rules."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import jaxadapt as ja
from jaxadapt.corpus.extraction import corpus_features
from jaxadapt.corpus.packing import batches
from jaxadapt.corpus.transcripts import Transcribed, with_networks
from jaxadapt.corpus.warps import Candidates
from jaxadapt.io.lexicon import as_lexicon
from jaxadapt.language.segments import timings
from jaxadapt.options.train import TrainOptions
from jaxadapt.options.warp import GridOptions, PathOptions
from jaxadapt.recipes.recognize.recognizer import Recognized
from jaxadapt.recipes.recognize.word_errors import WordErrors
from jaxadapt.runtime.cluster import Cluster
from jaxadapt.training.estimates import blank_model
from jaxadapt.training.rounds import State, Trainer
from jaxadapt.training.schedule import Step, schedule

from ..common import data_folder, machine, paired, save_plot
from ..warp import area
from .phones import phone_bigram, phones_said, read_speech

# c0 to c12, and their deltas.
FRONTENDS = {
    "LPC cepstra": ja.Frontend(analysis="lpcc", layout="1s_c_d"),
    "MFCCs": ja.Frontend(remove_noise=False, layout="1s_c_d"),
    "mel-cepstra": ja.Frontend.mel_cepstral(layout="1s_c_d"),
}
OPTIONS = TrainOptions(projection="none", states=250, gaussians=4)
CANDIDATES = Candidates(FRONTENDS["mel-cepstra"], GridOptions())
SEXES = "women", "men"
ROUNDS = 3  # of picking warps and training again
RULES = {
    "one step between phones": PathOptions(),
    "one step between phones, at a cost of 10": PathOptions(warp_penalty=10.0),
    "no step": PathOptions(warp_step=0),
    "one step at any frame": PathOptions(warp_everywhere=True),
    "two steps between phones": PathOptions(warp_step=2),
}


class Normalized(NamedTuple):
    """A model, and for each round its log-likelihood per frame and each speaker's mean warp."""

    model: ja.Model
    log_likelihoods: list[float]
    warps: list[dict[str, float]]


def corpus(part: str) -> list[ja.Utterance]:
    return ja.read_corpus(data_folder() / f"an4/etc/an4_{part}.fileids")


def training_set() -> list[ja.Utterance]:
    """Every other utterance, since each must be analysed and aligned at nine warps."""
    return corpus("train")[::2]


def sex(speaker: str) -> str:
    return "men" if speaker.startswith("m") else "women"


def blank(frontend: ja.Frontend) -> ja.Model:
    return blank_model(frontend, as_lexicon(data_folder() / "an4/etc/an4.dic"), OPTIONS)


def at_all_warps(model: ja.Model, utterances: list[ja.Utterance]) -> list[Transcribed]:
    features = corpus_features(model.frontend, utterances, {}, alphas=CANDIDATES.alphas)
    return list(with_networks(model, features, {}))


def unwarped(speech: Sequence[Transcribed]) -> list[Transcribed]:
    return [x._replace(features=x.features[:, len(CANDIDATES.alphas) // 2]) for x in speech]


def train(model: ja.Model, speech: Sequence[Transcribed], more_rounds: int = 0) -> State:
    """Tied triphones from a flat start. The last round of `train` is only for PocketSphinx."""
    trainer = Trainer(Cluster(None), speech, OPTIONS, None)
    state = trainer.start(model)
    for step in schedule(OPTIONS)[:-1] + [Step("triphones")] * more_rounds:
        state = trainer.step(state, step)
    return state


def normalize(state: State, speech: Sequence[Transcribed], **choices: Any) -> Normalized:
    """Pick the warps and train again, in rounds. With no `choices`, only train again."""
    options = dataclasses.replace(OPTIONS, **choices)
    in_order = sorted(speech, key=lambda x: x.utterance.speaker)  # a speaker's must be together
    trainer = Trainer(Cluster(None), in_order, options, CANDIDATES)
    warps = []
    for _ in range(ROUNDS):
        state = trainer.step(state, Step("triphones", warp=options.warped))
        picked: dict[str, list[float]] = {}
        for item, every in zip(trainer.speech, trainer.at_all_warps, strict=True):
            numbers = (every == item.features[:, None]).all(2).argmax(1)
            picked.setdefault(item.utterance.speaker, []).extend(CANDIDATES.alphas[numbers])
        warps.append({name: float(np.mean(alphas)) for name, alphas in picked.items()})
    return Normalized(state.model, state.history[-ROUNDS:], warps)


class Test:
    """The test speakers' phones, and ways to recognise them."""

    def __init__(self, model: ja.Model, training: Sequence[Transcribed]) -> None:
        speech = at_all_warps(model, corpus("test"))
        self.features = [x.features for x in speech]
        self.plain = [x.features for x in unwarped(speech)]
        self.said = phones_said(model, unwarped(speech))
        self.speakers = np.unique([x.utterance.speaker for x in speech], return_inverse=True)[1]
        self.lm = phone_bigram(model, phones_said(model, training))

    def recognize(
        self, model: ja.Model, candidates: Sequence[Sequence[np.ndarray]], **warping: Any
    ) -> list[Recognized]:
        recognizer = ja.Recognizer(model, lm=self.lm, phones=True)
        return [recognizer.search(features, **warping) for features in candidates]

    def errors(self, model: ja.Model, features: Sequence[np.ndarray], **warping: Any) -> WordErrors:
        return ja.word_errors(self.said, self.recognize(model, [features], **warping)[0].words)

    def pick(self, found: Sequence[Recognized], merits: np.ndarray, per: str) -> WordErrors:
        """The errors if each speaker or utterance takes the candidate of the highest merit."""
        if per == "speaker":
            merits = merits @ np.equal.outer(self.speakers, self.speakers)
        heard = [found[best].words[i] for i, best in enumerate(merits.argmax(0))]
        return ja.word_errors(self.said, heard)

    def by_sex(self, model: ja.Model) -> WordErrors:
        groups = {name: [u for u in training_set() if sex(u.speaker) == name] for name in SEXES}
        models = map(model.with_mixtures, ja.train_groups(model, groups).values())
        found = [self.recognize(x, [self.plain])[0] for x in models]
        return self.pick(found, np.array([x.log_likelihoods for x in found]), "speaker")

    def constant_warps(self, model: ja.Model) -> dict[str, WordErrors]:
        by_warp = [[x[:, i] for x in self.features] for i in range(len(CANDIDATES.alphas))]
        found = self.recognize(model, by_warp)
        scores = np.array([x.log_likelihoods for x in found])
        jacobians = Candidates(model.frontend, GridOptions(jacobian=True)).log_jacobians
        counts = np.array([ja.word_errors(self.said, x.words).by_utterance for x in found])
        merits = {
            "by likelihood": scores,
            "with the Jacobian": scores + np.outer(jacobians, list(map(len, self.features))),
            "in hindsight": -counts[..., 1:].sum(2),
        }
        return {
            f"a warp for each {per}, {name}": self.pick(found, values, per)
            for name, values in merits.items()
            for per in ("speaker", "utterance")
        }


def front_end(name: str, test: Test) -> WordErrors:
    """Trained for as many rounds as the mel-cepstral model that is never warped."""
    model = blank(FRONTENDS[name])
    state = train(model, read_speech(model, training_set()), ROUNDS)
    return test.errors(state.model, [x.features for x in read_speech(model, corpus("test"))])


def print_rounds(name: str, trained: Normalized) -> None:
    for log_likelihood, warps in zip(trained.log_likelihoods, trained.warps, strict=True):
        women, men = by_sex(warps).values()
        print(
            f"{name}: log-likelihood {log_likelihood:.2f}; women {np.mean(women):.3f}, "
            f"men {np.mean(men):.3f}, area {area(women, men):.3f}"
        )


def by_sex(warps: dict[str, float]) -> dict[str, list[float]]:
    """Rounded, so that equal warps tie."""
    return {name: [round(x, 4) for who, x in warps.items() if sex(who) == name] for name in SEXES}


def print_accuracy(name: str, errors: WordErrors, **references: WordErrors) -> None:
    gains = (f"over {other} {paired(x, errors)}" for other, x in references.items())
    print(f"{name}: {100 - errors.rate:.1f}", *gains, sep="; ", flush=True)


def plot(constant: Normalized, variable: ja.Model, speech: Sequence[Transcribed]) -> None:
    figure = Figure((11, 7), layout="constrained")
    axes = figure.subplot_mosaic("ab;cc")
    estimates = {}
    for name in list(constant.warps[-1])[::14]:
        own = ((x.utterance, x.features) for x in speech if x.utterance.speaker == name)
        scores = CANDIDATES.scores(constant.model, with_networks(constant.model, own, {}))
        estimates[f"{name} ({sex(name)})"] = CANDIDATES.best(scores)[0]
    ja.plot_warp_scores(estimates, axes["a"])
    ja.plot_warp_histograms(by_sex(constant.warps[-1]), axes["b"])
    shown = at_all_warps(variable, corpus("test")[3:4])
    (batch,) = batches(shown, variable.topology)
    (path,) = batch.aligned(variable.mixtures, best=True, **CANDIDATES.paths(PathOptions())).paths()
    phones = timings(shown[0].network, variable.topology, variable.frontend, path).phones
    audio = ja.read_audio(shown[0].utterance.path)
    ja.plot_warp_path(variable.frontend, audio, CANDIDATES.alphas[path.warps], phones, axes["c"])
    save_plot(figure, "warp")


def main() -> None:
    model = blank(FRONTENDS["mel-cepstra"])
    speech = at_all_warps(model, training_set())
    start = train(model, unwarped(speech))
    test = Test(start.model, unwarped(speech))
    plain = normalize(start, speech)
    constant = normalize(start, speech, normalize="warp")
    variable = normalize(start, speech, normalize="warp3d")
    for name, trained in ("no warp", plain), ("SNC", constant), ("SNV", variable):
        print_rounds(name, trained)

    references = {"no warp": test.errors(plain.model, test.plain)}
    print_accuracy("no warp", references["no warp"])
    references["a model for each sex"] = test.by_sex(start.model)
    print_accuracy("a model for each sex", references["a model for each sex"], **references)
    found = test.constant_warps(constant.model)
    references["SNC"] = found["a warp for each speaker, by likelihood"]
    for name, errors in found.items():
        print_accuracy(f"SNC, {name}", errors, **references)
    for name, rule in RULES.items():
        errors = test.errors(variable.model, test.features, **CANDIDATES.paths(rule))
        print_accuracy(f"SNV, {name}", errors, **references)
    for name in "LPC cepstra", "MFCCs":
        print_accuracy(name, front_end(name, test), **references)
    plot(constant, variable.model, speech)


if __name__ == "__main__":
    print(machine())
    main()
