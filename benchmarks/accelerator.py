"""Check and time the core on the default device, against the same calls on the CPU.

python -m benchmarks.accelerator [BATCH]
"""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxadapt as ja

from .catalogue import cases
from .common import data_folder, machine, race

TOLERANCE = 5e-3  # of the largest value in each array


def difference(ours: Any, theirs: Any) -> float:
    """The largest among the floats, or the share of the integers that differ. NaN counts as inf."""
    gaps = [
        np.abs(a - b).max() / max(np.abs(b).max(), 1) if b.dtype.kind == "f" else np.mean(a != b)
        for a, b in zip(*map(jax.tree.leaves, jax.device_get((ours, theirs))), strict=True)
    ]
    return float(np.nan_to_num(gaps, nan=np.inf).max())


def check(name: str, function: Callable[[Any], Any], batch: Any) -> bool:
    call = jax.jit(jax.vmap(function))
    devices = jax.devices()[0], jax.devices("cpu")[0]
    works = [lambda own=jax.device_put(batch, device): call(own) for device in devices]
    gap, (device, cpu) = difference(*(work() for work in works)), race(3, *works)
    verdict = "agrees" if gap <= TOLERANCE else "DIFFERS"
    print(
        f"{name:32} {1e3 * device:9.2f} ms {cpu / device:7.1f} times the CPU, {verdict} ({gap:.0e})"
    )
    return gap <= TOLERANCE


def speakers(value: Any, size: int) -> Any:
    """Each has the value at another scale, so that no two take the same branches."""
    scales = np.linspace(0.9, 1.1, size, dtype=np.float32)
    return jax.tree.map(lambda x: np.stack([scale * x for scale in scales]), value)


def check_real_sizes(size: int) -> bool:
    """With `en-us` on audiobooks, cut into so many speakers: E-step, MLLR and E-step."""
    model = ja.load_model("en-us")
    mixtures, corpus = model.mixtures, ja.read_corpus(data_folder() / "libri/adapt")
    own = [
        dataclasses.replace(u, speaker=f"{i * size // len(corpus):03}")
        for i, u in enumerate(corpus)
    ]

    def adapted(speech: ja.Speech) -> tuple[jax.Array, jax.Array]:
        found = ja.e_step(mixtures, speech)
        moved = ja.apply_transform(mixtures, ja.mllr(mixtures, found.statistics))
        return moved.means, ja.e_step(moved, speech, near=found.alignment).log_likelihood

    return check("adaptation, on real speech", adapted, ja.batch_speakers(model, own))


if __name__ == "__main__":
    print(machine())
    if jax.default_backend() == "cpu":
        print("There is no accelerator, so the CPU is compared with itself.")
    size = int(sys.argv[1]) if sys.argv[1:] else 16
    large = cases(states=120, gaussians=8, dim=39, frames=400)
    agreed = [check(name, x.call, speakers(x.value, size)) for name, x in large.items()]
    agreed.append(check_real_sizes(size))
    sys.exit(not all(agreed))
