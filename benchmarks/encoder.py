"""Stored features: a pretrained encoder's, and MFCCs. It needs `torch` and `transformers`.

The encoder's features of `ocean` and the models are kept in `encoded/`, for later runs.
"""

import dataclasses
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import jaxadapt as ja
from examples import encoder
from jaxadapt.corpus.extraction import corpus_features
from jaxadapt.io.corpus import by_speaker
from jaxadapt.recipes.recognize.word_errors import WordErrors

from .aligner import timit_errors
from .common import DOCS, data_folder, machine, paired, rate, scratch
from .noisy import NOISES, noisy, timit

_KEPT = DOCS.parent / "encoded"
_LAYERS = range(6, 12)


def ocean_corpus(part: str, layer: int | None) -> list[ja.Utterance]:
    """One layer's features; or with none, the audio."""
    corpus = ja.read_corpus(data_folder() / "ocean" / part)
    if layer is None:
        return corpus
    for u in corpus:
        paths = {n: _KEPT / f"{n}/{part}/{u.id}.npy" for n in _LAYERS}
        if not paths[layer].exists():
            states = encoder.layers(u)
            for n, path in paths.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                np.save(path, states[n])
    return [dataclasses.replace(u, path=_KEPT / f"{layer}/{part}/{u.id}.npy") for u in corpus]


def trained(
    name: str, corpus: Sequence[ja.Utterance], layer: int | None, **options: Any
) -> ja.Model:
    folder = _KEPT / f"{name}-{layer or 'mfcc'}"
    if not folder.exists():
        _KEPT.mkdir(exist_ok=True)
        frame_rate = layer and encoder.FRAME_RATE
        lexicon = data_folder() / "ocean/lexicon.dic"
        ja.train_model(corpus, folder, lexicon=lexicon, frame_rate=frame_rate, **options)
    return ja.load_model(folder)


def errors(
    model: ja.Model,
    test: Sequence[ja.Utterance],
    adapted: Mapping[str, ja.Model] | None = None,
    **options: Any,
) -> WordErrors:
    recognizer = ja.Recognizer(model, lm=data_folder() / "ocean/prompts.arpa", **options)
    said, heard = [], []
    for name, own in by_speaker(test).items():
        features = [x for _, x in corpus_features(model.frontend, own, {})]
        heard += recognizer.search(features, adapted and adapted[name].mixtures).words
        said += [model.lexicon.tokenize(u.text) for u in own]
    return ja.word_errors(said, heard)


def adapted_models(
    model: ja.Model, corpus: Sequence[ja.Utterance], method: str = "auto"
) -> dict[str, ja.Model]:
    reports = ja.adapt_model(model, corpus, out := scratch() / "out", method=method)
    print(f"  {sum(len(x.skipped) for x in reports.values())} of {len(corpus)} were not used")
    return {name: ja.load_model(out / name) for name in reports}


def held_back(layer: int | None) -> tuple[list[ja.Utterance], ...]:
    """Of `ocean/bank`: speakers to train on, and every fourth's speech to adapt and to test on."""
    speakers = list(by_speaker(ocean_corpus("bank", layer)).values())
    train = [u for number, own in enumerate(speakers) if number % 4 for u in own]
    adapt, test = ([u for own in speakers[::4] for u in own[first::2]] for first in (0, 1))
    return train, adapt, test


def tuning(layers: Sequence[int] = (7, 9, 10, 11)) -> None:
    """Small models of each layer, on held-back speakers."""
    for layer in layers:
        train, _, test = held_back(layer)
        model = trained("small", train[::3], layer, context="monophone", gaussians=2)
        print(f"layer {layer}: {rate(errors(model, test))}", flush=True)


def ocean(layers: Sequence[int | None] = (encoder.LAYER, None)) -> None:
    for layer in layers:
        model = trained("bank", ocean_corpus("bank", layer), layer)
        test = ocean_corpus("test", layer)
        before = errors(model, test)
        after = errors(model, test, adapted_models(model, ocean_corpus("adapt", layer)))
        name = f"layer {layer}" if layer else "MFCCs"
        print(f"{name}: {rate(before)}; adapted {rate(after)}; {paired(after, before)}", flush=True)


def boundaries(noises: Sequence[str] = NOISES) -> None:
    """The noise is that of `benchmarks.noisy`, which gives `en-us`'s figures."""
    layer = encoder.LAYER
    model = trained("bank", ocean_corpus("bank", layer), layer)
    words = ja.load_model("en-us").lexicon
    conditions = {f"{x}, {snr} dB": noisy(timit(), x, snr) for x in noises for snr in (10, 0)}
    for name, corpus in ({"clean": timit()} | conditions).items():
        encoded = [dataclasses.replace(u, features=encoder.layers(u)[layer]) for u in corpus]
        found = ja.align_corpus(model, encoded, out := scratch() / "out", lexicon=words)
        print(f"{name}: {timit_errors(out)}; {len(found.utterances)} of 80 are timed", flush=True)


def an4() -> None:
    """From audio, and from files of the same thirteen cepstra."""
    etc = data_folder() / "an4/etc"
    audio = [ja.read_corpus(etc / f"an4_{part}.fileids") for part in ("train", "test")]
    folder = scratch()
    stored = [[dataclasses.replace(u, path=folder / f"{u.id}.npy") for u in own] for own in audio]
    cepstra = ja.Frontend(layout="1s_c", normalize_mean="none")
    for u, features in corpus_features(cepstra, [*audio[0], *audio[1]], {}):
        np.save(folder / f"{u.id}.npy", features)
    found = []
    for (train, test), frame_rate in (stored, 100), (audio, None):
        model = ja.train_model(train, lexicon=etc / "an4.dic", frame_rate=frame_rate).model
        found.append(ja.decode_corpus(model, test, lm=etc / "an4.lm").errors)
        print(
            f"AN4 from {'stored MFCCs' if frame_rate else 'audio'}: {rate(found[-1])}", flush=True
        )
    print(f"  the difference is {paired(*found)}")


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", ja.Notice)
    parts = {x.__name__: x for x in (tuning, ocean, boundaries, an4)}
    for name in sys.argv[1:] or parts:
        parts[name]()
