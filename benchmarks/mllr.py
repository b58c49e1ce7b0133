"""The MLLR family: `auto` under PocketSphinx, the paper's experiment, and many solves at once."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxadapt as ja
from jaxadapt.corpus.extraction import corpus_features
from jaxadapt.io.corpus import by_speaker
from jaxadapt.io.models import locate_model
from jaxadapt.recipes.recognize.word_errors import WordErrors
from jaxadapt.runtime.threads import parallel_map

from . import judge
from .common import data_folder, machine, peak_gigabytes, race, rate, save_plot

SIZES = 1, 2, 5, 10, 20, 50, 100, 200
STRUCTURES = "bias", "diagonal", "banded", "block", "full"
CLASSES = 1, 4, 32


def judged(task: str, **options: Any) -> dict[str, WordErrors]:
    folder, settings = data_folder() / task, getattr(judge, task)(data_folder())
    with tempfile.TemporaryDirectory() as root:
        out = Path(root, "out") if options else locate_model("en-us")
        if options:
            ja.adapt_model(
                "en-us", folder / "adapt", out, lexicon=folder / "lexicon.dic", **options
            )
        return judge.speaker_errors(out, ja.read_corpus(folder / "test"), settings)


def ocean() -> None:
    before = judged("ocean")
    print(f"ocean, unadapted: {rate(before.pop('all'))}")
    for method in "mllr+map", "auto":
        after = judged("ocean", method=method)
        worse = sum(after[name].rate > errors.rate for name, errors in before.items())
        print(f"ocean, {method}: {rate(after['all'])}; {worse} of {len(before)} made worse")


def digits() -> None:
    print(f"digits, unadapted: {judged('digits')['all'].rate:.1f}")
    for size in SIZES:
        print(f"digits, auto on {size}: {judged('digits', max_utterances=size)['all'].rate:.1f}")


def _systems() -> dict[str, dict[str, dict[str, Any]]]:
    """By panel and line. A fixed structure is forced, however little speech there is."""
    plain = {"method": "mllr", "min_frames": 0.0}
    panels = {
        f"MLLR, {count} class{'es' * (count > 1)}": {
            name: plain | {"structure": name, "classes": count} for name in STRUCTURES
        }
        for count in CLASSES
    }
    ladder = {"method": "mllr", "classes": 32, "control": "total"}
    others = {name: ladder | {"structure": name} for name in ("ladder", "banded-ladder")}
    others["banded-ladder, by class"] = others["banded-ladder"] | {"control": "class"}
    return panels | {
        "Sized to the data": others | {m: {"method": m} for m in ("auto", "ml", "map", "vfs")}
    }


def paper() -> None:
    """Error against the amount of speech, on the digits, with our own recogniser."""
    folder = data_folder() / "digits"
    model = ja.load_model("en-us", folder / "lexicon.dic")
    recognizer = ja.Recognizer(model, lm=folder / "digits.arpa")
    tests, pools = (by_speaker(ja.read_corpus(folder / part)) for part in ("test", "adapt"))
    features = {
        name: [x for _, x in corpus_features(model.frontend, own, {})]
        for name, own in tests.items()
    }
    speakers = [
        {name: [*ja.batch_corpus(model, own[:n], screen=True)] for name, own in pools.items()}
        for n in SIZES
    ]
    said = [words for own in tests.values() for words in judge.references(own)]

    def error(adapter: Callable[..., ja.Adapted], group: dict[str, list[ja.Batch]]) -> float:
        found = parallel_map(
            lambda n: recognizer.search(features[n], adapter(group[n]).mixtures).words, tests
        )
        return ja.word_errors(said, [words for own in found for words in own]).rate

    start = error(ja.adapter(model, "none"), speakers[0])
    print(f"unadapted: {start:.1f}")
    figure = Figure((11, 8), layout="constrained")
    for axes, (title, lines) in zip(
        figure.subplots(2, 2, sharey=True).flat, _systems().items(), strict=True
    ):
        for label, options in lines.items():
            adapter = ja.adapter(model, screen=False, **options)
            rates = [error(adapter, group) for group in speakers]
            print(f"{title}, {label}:", *(f"{x:.1f}" for x in rates), flush=True)
            axes.loglog(SIZES, rates, "o-", label=label, markersize=3)
        axes.axhline(start, color="grey", linestyle=":", label="unadapted")
        axes.set(title=title, xlabel="digits adapted on", ylabel="word errors, %")
        axes.set_xticks(SIZES, map(str, SIZES))
        axes.set_yticks([1, 2, 5, 10, 20, 50, 100], ["1", "2", "5", "10", "20", "50", "100"])
        axes.legend(fontsize=8)
    save_plot(figure, "mllr")


def speakers() -> None:
    """One full transform each for 256 speakers of a model with 2,400 Gaussians."""
    rng, shape = np.random.default_rng(0), (300, 8, 39)
    means, variances = rng.standard_normal(shape, np.float32), rng.random(shape, np.float32) + 0.5
    model = ja.Mixtures(means, variances, np.full(shape[:2], 1 / 8, np.float32))
    counts = rng.standard_exponential((256, *shape[:2], 1), np.float32)
    first = counts * (means + rng.standard_normal((256, *shape), np.float32))
    statistics = jax.device_put(
        ja.Statistics(counts, first, first**2 / (counts + 1e-9) + counts, counts.mT)
    )
    solve, found = jax.jit(jax.vmap(ja.mllr, (None, 0))), {}

    def ours() -> jax.Array:
        found["ours"] = solve(model, statistics).matrix[:, 0]
        return found["ours"]

    def numpy() -> None:
        extended = np.pad(means.reshape(-1, 39), [(0, 0), (1, 0)], constant_values=1)
        outer = (extended[:, :, None] * extended[:, None]).reshape(-1, 1600)
        rows = []
        for n, f in zip(counts, first, strict=True):
            gram = ((n / variances).reshape(-1, 39).T @ outer).reshape(39, 40, 40)
            target = (f / variances).reshape(-1, 39).T @ extended
            rows.append(np.linalg.solve(gram, target[..., None])[:, 1:, 0])
        found["numpy"] = np.stack(rows)

    ours().block_until_ready()
    warm, loop = race(3, ours, numpy)
    gap = np.abs(found["ours"] - found["numpy"]).max()
    print(
        f"256 speakers: {warm:.2f} s, NumPy loop {loop:.2f} s, ratio {loop / warm:.2f}; peak "
        f"{peak_gigabytes():.2f} GB; largest difference {gap:.0e}"
    )


if __name__ == "__main__":
    print(machine())
    parts = {part.__name__: part for part in (speakers, digits, ocean, paper)}
    for name in sys.argv[1:] or parts:
        parts[name]()
