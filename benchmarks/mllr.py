"""The MLLR family: `auto` under PocketSphinx, and many solves at once."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxadapt as ja
from jaxadapt.io.models import locate_model
from jaxadapt.recipes.recognize.word_errors import WordErrors

from . import judge
from .common import data_folder, machine, peak_gigabytes, race, rate

SIZES = 1, 2, 5, 10, 20, 50, 100, 200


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
    parts = {part.__name__: part for part in (speakers, digits, ocean)}
    for name in sys.argv[1:] or parts:
        parts[name]()
