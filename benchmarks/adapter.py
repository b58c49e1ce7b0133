"""`ja.adapter` under `jit` and `vmap`, beside the command, on eight speakers of `ocean/adapt`.

python -m benchmarks.adapter [METHOD | gradients | hours]

With XLA_FLAGS=--xla_force_host_platform_device_count=2 the speakers are split between two devices.
"""

import dataclasses
import sys
import time
from typing import Any

import jax
import numpy as np

import jaxadapt as ja

from .common import data_folder, machine, peak_gigabytes, scratch, seconds


def main(method: str = "auto") -> None:
    model = ja.load_model("en-us", data_folder() / "ocean/lexicon.dic")
    corpus = ja.read_corpus(data_folder() / "ocean/adapt")
    names = sorted({u.speaker for u in corpus})[:8]
    speech = ja.batch_speakers(model, corpus := [u for u in corpus if u.speaker in names])
    if jax.device_count() > 1:
        mesh = jax.make_mesh((jax.device_count(),), ("speakers",))
        speech = jax.device_put(speech, jax.NamedSharding(mesh, jax.P("speakers")))
    adapt, start = jax.jit(jax.vmap(ja.adapter(model, method))), time.perf_counter()
    means = np.asarray(adapt(speech).mixtures.means)
    cold, warm = time.perf_counter() - start, seconds(lambda: adapt(speech))
    print(
        f"{jax.device_count()} devices: {cold:.0f} s with compiling, then {warm:.1f} s; "
        f"{peak_gigabytes():.2f} GB",
        flush=True,
    )
    ja.adapt_model(model, corpus, out := scratch() / "out", method=method)
    written = np.stack([ja.load_model(out / name).mixtures.means for name in names])
    gap, shift = (np.abs(x - written).mean((1, 2, 3)) for x in (means, model.mixtures.means[None]))
    print(f"The worst speaker differs by {np.max(gap / shift):.2%} of the means' shift.")


def gradients() -> None:
    """Through whole methods on one speaker, beside finite differences in a random direction."""
    folder, rng = data_folder() / "an4", np.random.default_rng(0)
    model = ja.load_model(folder / "sphinxtrain_model", folder / "etc/an4.dic")
    speech = ja.batch_speakers(model, ja.read_corpus(folder / "etc/an4_test.fileids")[:5])[0]
    jax.config.update("jax_enable_x64", True)
    wide = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, model.mixtures)
    model, given = model.with_mixtures(wide), (speech.features.astype(float), wide.means)
    step = [1e-7 * rng.normal(size=x.shape) for x in given]
    for options in {"method": "fmllr"}, {"method": "map", "unsupervised": True}, {}:
        adapt = ja.adapter(model, **options)

        def summary(features: jax.Array, means: jax.Array, adapt: Any = adapt) -> jax.Array:
            start = dataclasses.replace(wide, means=means)
            result = adapt(dataclasses.replace(speech, features=features), start)
            found = result.mixtures, result.feature_transform, result.choice and result.choice.gain
            floats = (x.ravel() for x in jax.tree.leaves(found) if x.dtype.kind == "f")
            return sum(x @ np.cos(np.arange(len(x))) for x in floats)

        expected = sum(map(np.vdot, jax.jit(jax.grad(summary, (0, 1)))(*given), step))
        above, below = (
            summary(*(x + s * d for x, d in zip(given, step, strict=True))) for s in (1, -1)
        )
        print(
            f"{options or 'auto'}: off by {abs((above - below) / 2 / expected - 1):.0e}", flush=True
        )


def hours() -> None:
    """The command's memory for one speaker: `ocean/bank`, twice over."""
    folder = data_folder() / "ocean"
    corpus = ja.read_corpus(folder / "bank")
    corpus = [dataclasses.replace(u, id=f"{u.id}{x}", speaker="all") for u in corpus for x in "ab"]
    out = scratch() / "out"
    report = ja.adapt_model("en-us", corpus, out, lexicon=folder / "lexicon.dic")["all"]
    print(f"{report.seconds / 3600:.1f} hours, {report.applied}: {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    print(machine())
    name = sys.argv[1] if sys.argv[1:] else "auto"
    {"gradients": gradients, "hours": hours}.get(name, lambda: main(name))()
