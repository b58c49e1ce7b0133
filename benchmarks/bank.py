"""A bank from ocean/bank under PocketSphinx, and what a bank costs."""

import functools
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxadapt as ja

from .common import data_folder, machine, paired, race, rate, scratch
from .mllr import judged


def accuracy(model: ja.Model, path: Path) -> None:
    """From one utterance with no transcript."""
    one = functools.partial(judged, "ocean", bank=path, method="none", max_utterances=1)
    voices = one()["all"]
    print(f"eigenvoices: {rate(voices)}", flush=True)
    nearest = {
        "the nearest speakers": {"nearest": True},
        "the same at the papers' settings": {"smoothing": 0.0, "temperature": np.inf},
        "all the speakers alike": {"select": 63, "temperature": np.inf},
    }
    for name, options in nearest.items():
        errors = one(**options)["all"]
        print(f"{name}: {rate(errors)}; less eigenvoices, {paired(errors, voices)}", flush=True)


def then_auto(model: ja.Model, path: Path) -> None:
    print(f"the bank, then auto on all ten: {rate(judged('ocean', bank=path)['all'])}")


def costs(model: ja.Model, path: Path) -> None:
    bank, folder = ja.Bank(model, path), data_folder() / "ocean"
    audio = [ja.read_audio(ja.read_corpus(folder / "adapt")[0].path)]
    features = ja.extract_features(model.frontend, audio[0])
    tenfold = jax.tree.map(lambda x: jax.numpy.repeat(x, 10, 0), bank.index.gmms)
    works = (
        lambda: bank(audio).model.mixtures,
        lambda: ja.speaker_scores(bank.index.gmms, features),
        lambda: ja.speaker_scores(tenfold, features),
    )
    race(1, *works)
    whole, few, many = race(5, *works)
    print(
        f"a new speaker's model: {whole:.2f} s, for an utterance of {len(audio[0]) / 16000:.1f} s"
    )

    def megabytes(gmms: ja.Mixtures) -> str:
        program = ja.speaker_scores.lower(gmms, np.zeros((512, 39), np.float32), 1).compile()
        usage = program.memory_analysis()
        return f"{usage.argument_size_in_bytes / 1e6:.1f} + {usage.temp_size_in_bytes / 1e6:.1f} MB"

    print(f"ten times the speakers: selection takes {many / few:.1f} times as long")
    print(f"  GMMs + working memory: {megabytes(bank.index.gmms)}, then {megabytes(tenfold)}")

    speech = ja.read_corpus(folder / "bank")[:400]
    works = (
        lambda: ja.build_bank(model, speech, scratch() / "bank"),
        lambda: ja.accumulate_corpus(model, speech),
    )
    race(1, *works)
    banked, plain = race(3, *works)
    print(f"making a bank: {banked / plain:.1f} times a plain pass")


if __name__ == "__main__":
    print(machine())
    model = ja.load_model("en-us", data_folder() / "ocean/lexicon.dic")
    with tempfile.TemporaryDirectory() as root:
        ja.build_bank(model, data_folder() / "ocean/bank", Path(root, "bank"))
        parts = {x.__name__: x for x in (accuracy, then_auto, costs)}
        for name in sys.argv[1:] or parts:
            parts[name](model, Path(root, "bank"))
