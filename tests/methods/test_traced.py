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
from jaxadapt._jit import branch, each, loop_while, repeat

from .. import synthetic
from ..shared import on_two_devices


class TestControlFlow(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_is_the_same_traced_or_not(self):
        @self.variant
        def run(n):
            halved = loop_while(lambda x: x % 2 == 0, lambda x: x // 2, n)
            total = repeat(4, lambda i, x: x + i * halved, n)
            return each(lambda i: branch(total > i, lambda: total, lambda: -n), np.int32([0, 50]))

        assert run(jnp.int32(20)).tolist() == [50, -20]


def speakers(model, root):
    synthetic.write_corpus(root, {"far": 1.08, "near": 0.97, "wordless": 1}, 5)
    synthetic.write_corpus(root, {"once": 1.04}, 1, seed=1)
    (root / "far/far2.txt").write_text("dc " * 7)
    speech = ja.batch_speakers(model, root)
    return dataclasses.replace(speech, lengths=speech.lengths.at[3].set(0))


@pytest.mark.parametrize("options", [{"method": "mllr+map"}, {"method": "fmllr"}])
def test_vmap_and_scan_trace(options, tone_model, tmp_path):
    speech = speakers(tone_model, tmp_path)
    adapt = ja.adapter(tone_model, unsupervised=options["method"] == "fmllr", **options)
    assert jax.eval_shape(jax.vmap(adapt), speech).mixtures.means.shape[0] == 4


def test_a_stream_runs_under_scan(tone_model, tmp_path):
    stream, chunks = ja.Stream(ja.Recognizer(tone_model)), speakers(tone_model, tmp_path)
    state, changes = jax.eval_shape(lambda: jax.lax.scan(stream.update, stream.init(), chunks))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, stream.init())
    assert changes.shape == (4,)


@pytest.mark.slow
def test_auto_on_two_devices(tmp_path):
    on_two_devices(__name__, tmp_path)


if __name__ == "__main__":
    from .. import conftest  # noqa: F401 (for its settings)

    # Few dimensions, since these programs are not optimised and full transforms would take long.
    model = synthetic.tone_model(ja.Frontend(layout="1s_c"))
    adapt, speech = ja.adapter(model), speakers(model, Path(sys.argv[1]))
    rows = jax.NamedSharding(jax.make_mesh((2,), ("speakers",)), jax.P("speakers"))
    together = jax.jit(jax.vmap(adapt))(jax.device_put(speech, rows))
    assert together.mixtures.means.sharding.spec[0] == "speakers"
    for number, alone in enumerate(map(adapt, speech)):
        found = jax.tree.map(lambda x, i=number: np.asarray(x)[i], together)
        ours, theirs = (
            (x.mixtures, x.alpha, x.choice.priors, x.choice.gain) for x in (found, alone)
        )
        chex.assert_trees_all_close(ours, jax.device_get(theirs), rtol=2e-3, atol=5e-3)
