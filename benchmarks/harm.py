"""Where adaptation could do harm: wrong labels, very little speech, and no transcripts."""

import dataclasses
import functools
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxadapt as ja
from jaxadapt.io.corpus import by_speaker
from jaxadapt.io.models import locate_model

from . import judge
from .common import data_folder, machine, scratch
from .corpora import DIGITS
from .trouble import exchanged

_KINDS = "all shifted", "two words exchanged", "four words in a ring", "a third at random"


@functools.cache
def _digits() -> tuple[ja.Model, dict[str, list[ja.Utterance]], dict[str, list[ja.Utterance]]]:
    folder = data_folder() / "digits"
    parts = (by_speaker(ja.read_corpus(folder / name)) for name in ("adapt", "test"))
    return ja.load_model("en-us", folder / "lexicon.dic"), *parts


@functools.cache
def _unadapted(test: tuple[ja.Utterance, ...]) -> float:
    return judge.errors(locate_model("en-us"), test, judge.digits(data_folder())).rate


def _after(given: Sequence[ja.Utterance], test: Sequence[ja.Utterance]) -> tuple[int, float]:
    """How many of one speaker's digits are used, and the change in their WER."""
    try:
        (report,) = ja.adapt_model(_digits()[0], given, out := scratch() / "out").values()
    except ja.InputError:
        return 0, 0.0
    after = judge.errors(out / report.folder, test, judge.digits(data_folder())).rate
    return report.used, after - _unadapted(tuple(test))


def _mislabelled(own: Sequence[ja.Utterance], kind: str, rng: Any) -> list[ja.Utterance]:
    words = DIGITS.split()
    true = np.array([words.index(u.text) for u in own])
    if kind == "all shifted":
        labels = true + rng.integers(1, 10)
    elif kind == "a third at random":
        labels = true + rng.integers(1, 10, len(own)) * (rng.random(len(own)) < 1 / 3)
    else:
        ring = rng.permutation(10)[: 2 if kind == "two words exchanged" else 4]
        mapping = np.arange(10)
        mapping[ring] = np.roll(ring, 1)
        labels = mapping[true]
    return [dataclasses.replace(u, text=words[x % 10]) for u, x in zip(own, labels, strict=True)]


def labels(seed: int = 2) -> None:
    """Each speaker with each kind of wrong labels, on 10, 20, 50 or 100 digits."""
    model, speakers, tests = _digits()
    rng = np.random.default_rng(seed)
    changes = []
    for number, (name, own) in enumerate(speakers.items()):
        for kind, size in zip(_KINDS, np.roll([10, 20, 50, 100], number), strict=True):
            first = 10 * rng.integers(30)
            used, change = _after(_mislabelled(own[first : first + size], kind, rng), tests[name])
            changes.append(change)
            print(f"{name}, {size} digits, {kind}: {used} used, WER {change:+.0f}", flush=True)
    print(f"{len(changes)} trials: the worst changes the WER by {max(changes):+.0f}")
    for size in 10, 50, 400:
        right = [u for own in speakers.values() for u in own[:size]]
        reports = ja.adapt_model(model, right, scratch() / "out", method="none").values()
        print(f"{size} right labels each: {sum(x.used for x in reports) / len(right):.1%} used")


def amounts(sizes: Sequence[int] = (1, 2, 3, 5, 10, 20, 50, 100, 200)) -> None:
    """The mean of five draws of each speaker's digits."""
    _, speakers, tests = _digits()
    for size in sizes:
        changes = [
            _after([own[i] for i in rng.permutation(len(own))[:size]], tests[name])[1]
            for rng in map(np.random.default_rng, range(5))
            for name, own in speakers.items()
        ]
        error = 2 * np.std(changes) / np.sqrt(len(changes))
        print(f"{size} digits: WER {np.mean(changes):+.1f} ± {error:.1f}", flush=True)


def training(tasks: Sequence[str] = ("timit", "an4")) -> None:
    data = data_folder()
    corpora = {
        "timit": (data / "timit/speech", ja.load_model("en-us").lexicon),
        "an4": (data / "an4/etc/an4_train.fileids", data / "an4/etc/an4.dic"),
    }
    for task in tasks:
        right = ja.read_corpus(corpora[task][0])
        for share in 0, 0.2, 1:
            given = exchanged(right, share, 1)
            try:
                skipped = ja.train_model(given, lexicon=corpora[task][1]).skipped
            except ja.InputError:
                skipped = {u.id: None for u in given}
            out = np.array([u.id in skipped for u in given])
            wrong = np.array([u.text != v.text for u, v in zip(given, right, strict=True)])
            print(
                f"{task}, {share:.0%} exchanged: left out {out[wrong].sum()} of {wrong.sum()}",
                f"wrong and {out[~wrong].sum()} of {(~wrong).sum()} right",
            )


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", ja.Notice)
    parts = {part.__name__: part for part in (labels, amounts, training)}
    for name in sys.argv[1:] or parts:
        parts[name]()
