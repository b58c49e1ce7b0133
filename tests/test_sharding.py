"""Every public function of the core takes speakers that are split between devices.

JAX fixes the number of devices as it starts, so this file runs itself once in a child process.
"""

import functools
import json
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
from .test_invariants import CASES, assert_close, jitted, summary

ROWS = jax.P("speakers")


def check(name, mesh):
    call, value, pads, smooth = CASES[name]
    scales = np.float32([1, 1.2, 0.9, 1.1])
    speakers = [jax.tree.map(lambda x: np.stack([scale * x for scale in scales]), value)]
    if pads:
        speakers.append(len(value) * np.array([10, 7, 9, 8]) // 10)
    alone = [jitted(name)(*jax.tree.map(lambda x, i=i: x[i], speakers)) for i in range(4)]
    expected = jax.tree.map(lambda *x: np.stack(x), *alone)
    speakers = jax.device_put(speakers, jax.NamedSharding(mesh, ROWS))

    def ways(function):
        every = jax.vmap(function)
        return every, jax.shard_map(every, mesh=mesh, in_specs=ROWS, out_specs=ROWS)

    placed, mapped = ways(call)
    for found in placed(*speakers), jax.jit(mapped)(*speakers):
        assert all(x.sharding.spec[0] == "speakers" for x in jax.tree.leaves(found))
        assert_close(found, expected)
    # Faults of layout show while tracing, and a gradient's trace includes the function's.
    with jax.set_mesh(mesh):
        for way in ways(jax.grad(lambda *x: summary(call(*x)))) if smooth else [placed]:
            jax.eval_shape(way, *speakers)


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
def test_sharded_speakers_get_what_each_gets_alone():
    failures = json.loads(on_two_devices(__name__))
    assert not failures, "\n".join(f"{name}: {why}" for name, why in failures.items())


if __name__ == "__main__":
    from . import conftest  # noqa: F401 (for its settings)

    mesh, failed = jax.make_mesh((2,), ("speakers",)), {}
    checks = {name: functools.partial(check, name) for name in CASES}
    checks["gradient in alpha"] = check_gradient_in_alpha
    for name in sys.argv[1:] or checks:
        try:
            checks[name](mesh)
        except Exception:
            failed[name] = traceback.format_exc()
    print(json.dumps(failed))
