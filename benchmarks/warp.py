"""Speaker normalisation on AN4 with mel-cepstra, and children's warps under en-us."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxadapt as ja
from jaxadapt.corpus.extraction import corpus_features
from jaxadapt.io.corpus import by_speaker
from jaxadapt.io.models import locate_model

from . import judge
from .common import data_folder, machine, rate, save_plot


def area(lower: list[float], higher: list[float]) -> float:
    """Under the ROC curve: how often a pair is in the right order, with ties as half."""
    return float(np.mean(np.sign(np.subtract.outer(higher, lower))) + 1) / 2


def sex(utterance: ja.Utterance) -> str:
    return "men" if utterance.speaker.startswith("m") else "women"


def by_sex(model: ja.Model, train: list[ja.Utterance], test: list[ja.Utterance], lm: Path) -> str:
    groups = {name: [u for u in train if sex(u) == name] for name in ("men", "women")}
    mixtures, recognizer = ja.train_groups(model, groups), ja.Recognizer(model, lm=lm)
    said, heard = [], []
    for own in by_speaker(test).values():
        features = [x for _, x in corpus_features(model.frontend, own, {})]
        said += judge.references(own)
        heard += ja.recognize_by_group(recognizer, mixtures, features)[1]
    return rate(ja.word_errors(said, heard))


def plot_path(model: ja.Model, utterance: ja.Utterance, axes: Any) -> None:
    audio, alphas = ja.read_audio(utterance.path), ja.warp_grid(model.frontend)
    features = (ja.extract_features(model.frontend, audio, alpha) for alpha in alphas)
    scores = np.stack([ja.score(model.mixtures, x) for x in features], 2)
    path = ja.viterbi(model.graph(utterance.text or ""), scores, rule=ja.WarpRule())
    phones = ja.align_corpus(model, [utterance]).utterances[utterance.id].phones
    ja.plot_warp_path(model.frontend, audio, alphas[np.asarray(path.warps)], phones, axes)


def an4() -> None:
    etc = data_folder() / "an4/etc"
    train, test = (ja.read_corpus(etc / f"an4_{part}.fileids") for part in ("train", "test"))

    def trained(**options: Any) -> ja.Model:
        result = ja.train_model(train, lexicon=etc / "an4.dic", projection="mllt", **options)
        print(f"{options}: rounds", *(f"{r.log_likelihood:.2f}" for r in result.rounds))
        return result.model

    def report(model: ja.Model, **options: Any) -> None:
        errors = ja.decode_corpus(model, test, lm=etc / "an4.lm", **options).errors
        print(f"  {options or 'no adaptation'}: {rate(errors)}", flush=True)

    for features in "lpcc", "mfcc", "melcep":
        report(plain := trained(features=features))
    print(f"  a model for each sex: {by_sex(plain, train, test, etc / 'an4.lm')}")
    constant = trained(features="melcep", normalize="warp")
    for options in {}, {"search": "gradient"}, {"per": "utterance"}, {"jacobian": True}:
        report(constant, adapt="warp", **options)
    variable = trained(features="melcep", normalize="warp3d")
    for options in {}, {"jacobian": True}:
        report(variable, adapt="warp3d", **options)

    warps, sexes = ja.warp_corpus(constant, train).warps, {u.speaker: sex(u) for u in train}
    groups = {
        name: [float(w.alpha) for s, w in warps.items() if sexes[s] == name]
        for name in ("women", "men")
    }
    print(f"men above women: area {area(*groups.values()):.3f}")
    figure = Figure((11, 7), layout="constrained")
    axes = figure.subplot_mosaic("ab;cc")
    ja.plot_warp_scores({f"{s} ({sexes[s]})": warps[s] for s in list(warps)[::14]}, axes["a"])
    ja.plot_warp_histograms(groups, axes["b"])
    plot_path(variable, test[3], axes["c"])
    save_plot(figure, "warp")


def ocean() -> None:
    folder = data_folder() / "ocean"
    model = ja.load_model("en-us", folder / "lexicon.dic")
    age, gender = (
        dict(map(str.split, (folder / "adapt" / name).read_text().splitlines()))
        for name in ("spk2age", "spk2gender")
    )
    children = [s for s in age if int(age[s]) < 13]
    men = [s for s in age if s not in children and gender[s] == "m"]
    for options in {}, {"jacobian": True}, {"unsupervised": True}, {"search": "gradient"}:
        warps = ja.warp_corpus(model, folder / "adapt", **options).warps
        lower, higher = ([float(warps[s].alpha) for s in group] for group in (children, men))
        print(
            f"{options}: area {area(lower, higher):.3f}; "
            f"children {np.mean(lower):.3f}, men {np.mean(higher):.3f}"
        )
    gains = np.array([w.score - w.scores[:9].max() for w in warps.values()])
    print(f"gradient over grid: better for {np.sum(gains > 0)}, equal for {np.sum(gains == 0)}")

    test = [u for u in ja.read_corpus(folder / "test") if u.speaker in children]
    with tempfile.TemporaryDirectory() as root:
        ja.adapt_model(model, folder / "adapt", Path(root, "out"), method="warp")
        for name, models in ("unadapted", locate_model("en-us")), ("warp", Path(root, "out")):
            errors = judge.speaker_errors(models, test, judge.ocean(data_folder()))
            print(f"children under PocketSphinx, {name}: {rate(errors['all'])}")


if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or ["an4", "ocean"]:
        {"an4": an4, "ocean": ocean}[name]()
