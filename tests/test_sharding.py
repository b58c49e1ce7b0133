"""The core takes speakers that are split between devices.

JAX fixes the number of devices as it starts, so this file runs itself in a child process. It does
so for the catalogue too, whose results `test_invariants.py` compares with each speaker's alone.
"""

import pickle
import sys
import tempfile
import traceback
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxadapt as ja

from . import synthetic
from .shared import on_two_devices
from .test_invariants import CASES, assert_close, speakers, summary

ROWS = jax.P("speakers")


def results(name, mesh):
    """A case's arrays, under `vmap` alone and under `shard_map`."""
    call, _, _, smooth = CASES[name]
    batch = jax.device_put(speakers(name), jax.NamedSharding(mesh, ROWS))

    def ways(function):
        every = jax.vmap(function)
        return every, jax.shard_map(every, mesh=mesh, in_specs=ROWS, out_specs=ROWS)

    placed, mapped = ways(call)
    with jax.numpy_dtype_promotion("strict"):
        found = [jax.tree.leaves(placed(*batch))]
    found.append(jax.tree.leaves(jax.jit(mapped)(*batch)))
    assert all(x.sharding.spec[0] == "speakers" for x in jax.tree.leaves(found))
    # Faults of layout show while tracing, and a gradient's trace includes the function's.
    with jax.set_mesh(mesh):
        for way in ways(jax.grad(lambda *x: summary(call(*x)))) if smooth else [placed]:
            jax.eval_shape(way, *batch)
    return jax.device_get(found)


def check_gradient_in_alpha(mesh):
    """Outside `jax.set_mesh`, and on transcripts that are long enough to be pruned."""
    model, scratch = synthetic.tone_model(), tempfile.TemporaryDirectory()
    corpus = synthetic.write_corpus(Path(scratch.name), {"high": 1.05, "low": 0.95}, 1)
    given = np.float32([0.01, 0.02]), ja.batch_speakers(model, corpus, keep_audio=True)
    pruning = ja.Pruning(fallback=False)

    @jax.grad
    def slope(alpha, speech):
        return ja.e_step(model.mixtures, speech, alpha=alpha, pruning=pruning).log_likelihood

    found = jax.jit(jax.vmap(slope))(*jax.device_put(given, jax.NamedSharding(mesh, ROWS)))
    assert_close(found, np.stack([slope(given[0][i], given[1][i]) for i in range(2)]))


@pytest.mark.slow
def test_sharded_speakers_get_the_gradient_in_alpha_that_each_gets_alone():
    on_two_devices(__name__)


if __name__ == "__main__":
    mesh = jax.make_mesh((2,), ("speakers",))
    if len(sys.argv) == 1:
        check_gradient_in_alpha(mesh)
        sys.exit()
    found = {}
    for name in sys.argv[2:]:
        try:
            found[name] = results(name, mesh)
        except Exception:
            found[name] = traceback.format_exc()
    Path(sys.argv[1]).write_bytes(pickle.dumps(found))
