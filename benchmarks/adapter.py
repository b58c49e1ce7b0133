"""`ja.adapter` under `jit` and `vmap`, beside the command, on eight speakers of `ocean/adapt`.

python -m benchmarks.adapter [METHOD]

With XLA_FLAGS=--xla_force_host_platform_device_count=2 the speakers are split between two devices.
"""

import sys
import time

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


if __name__ == "__main__":
    print(machine())
    main(*sys.argv[1:])
