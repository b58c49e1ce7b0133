"""Under `jit`, `vmap`, `grad` and sharding, a method gives what it gives when called from Python.

JAX fixes the number of devices as it starts, so this file runs itself once in a child process.
"""

import dataclasses
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxadapt as ja
from jaxadapt import _staged

from .. import synthetic
from ..shared import on_two_devices

QUICK = ja.Pruning(fallback=False)  # the retries would be compiled again for each pass


class TestControlFlow(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_is_the_same_traced_or_not(self):
        @self.variant
        def run(n):
            halved = _staged.while_loop(lambda x: x % 2 == 0, lambda x: x // 2, n)
            total = _staged.fori_loop(0, 4, lambda i, x: x + i * halved, n)
            return _staged.map(
                lambda i: _staged.cond(total > i, lambda: total, lambda: -n), np.int32([0, 50])
            )

        assert run(jnp.int32(20)).tolist() == [50, -20]


def speakers(model, root):
    synthetic.write_corpus(root, {"far": 1.08, "near": 0.97, "wordless": 1}, 5)
    synthetic.write_corpus(root, {"once": 1.04}, 1, seed=1)
    (root / "far/far2.txt").write_text("dc " * 7)
    speech = ja.batch_speakers(model, root)
    return dataclasses.replace(speech, lengths=speech.lengths.at[3].set(0))


@pytest.fixture(scope="module")
def small_model():
    """Few dimensions, since these programs are not optimised and full transforms take long."""
    return synthetic.tone_model(ja.Frontend(layout="1s_c"))


@pytest.mark.slow
def test_unsupervised_fmllr_under_vmap(small_model, tmp_path):
    speech = speakers(small_model, tmp_path)
    adapt = ja.adapter(small_model, "fmllr", steps=1, unsupervised=True, pruning=QUICK)
    together = jax.jit(jax.vmap(adapt))(speech)
    assert len(together) == 4 and np.abs(together[0].feature_transform.offset).max() > 0.1
    for found, alone in zip(together, map(adapt, speech), strict=True):
        ours, theirs = ((x.feature_transform.matrix, x.before) for x in (found, alone))
        chex.assert_trees_all_close(ours, theirs, rtol=2e-3, atol=5e-3)


@pytest.mark.slow
def test_a_scan_over_chunks_equals_a_loop_over_those_that_are_not_padding(small_model, tmp_path):
    synthetic.write_corpus(tmp_path, {"few": 1.05}, 3)
    synthetic.write_corpus(tmp_path, {"many": 0.95}, 7)
    chunks = ja.batch_speakers(small_model, tmp_path, chunk=2)[0]
    assert (chunks.lengths > 0).sum(1).tolist() == [2, 1, 0, 0]
    stream = ja.Stream(ja.Recognizer(small_model), no_restart=True)
    scanned, _ = jax.lax.scan(stream.update, stream.init(), chunks)
    state = stream.init()
    for chunk in chunks[:2]:
        state, _ = stream.update(state, chunk)
    assert np.abs(state.posterior.means - small_model.mixtures.means).mean() > 0.1
    chex.assert_trees_all_close(scanned, state, rtol=1e-2, atol=1e-2)


@pytest.mark.slow
def test_auto_on_two_devices(tmp_path):
    on_two_devices(__name__, tmp_path)


if __name__ == "__main__":
    model = synthetic.tone_model(ja.Frontend(layout="1s_c"))
    adapt = ja.adapter(model, pruning=QUICK)
    speech = speakers(model, Path(sys.argv[1]))
    rows = jax.NamedSharding(jax.make_mesh((2,), ("speakers",)), jax.P("speakers"))
    together = jax.jit(jax.vmap(adapt))(jax.device_put(speech, rows))
    assert together.mixtures.means.sharding.spec[0] == "speakers"
    assert np.abs(np.asarray(together.mixtures.means)[0] - model.mixtures.means).mean() > 0.1
    for number, alone in enumerate(map(adapt, speech)):
        found = jax.tree.map(lambda x, i=number: np.asarray(x)[i], together)
        ours, theirs = (
            (x.mixtures, x.alpha, x.choice.priors, x.choice.gain) for x in (found, alone)
        )
        chex.assert_trees_all_close(ours, jax.device_get(theirs), rtol=2e-3, atol=5e-3)
