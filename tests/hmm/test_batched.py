"""Results that `vmap` has stacked index and have a length."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxadapt as ja

from ..small import MODEL, SEEN, X, one_hot

GRAPH = ja.make_graph(np.full((3, 3), 1 / 3, np.float32), np.ones(3, np.float32))
SPEECH = ja.Speech(
    np.zeros((64, 5), np.float32), np.int32([0]), np.int32([20]), GRAPH, np.int32([[0, 3]]), 64, 3
)


@pytest.fixture(scope="module")
def singles():
    def results():
        found = ja.e_step(MODEL, SPEECH, exact=True)
        loop = ja.FreeLoop(GRAPH, np.arange(6) % 3, np.arange(3) > 0)
        sketch = ja.Sketch(GRAPH, np.arange(3), np.arange(3), (3, 3))
        return [
            found,
            found.alignment,
            ja.accumulate_features(MODEL, X, one_hot(6)),
            ja.forward_backward(GRAPH, X),
            ja.viterbi(GRAPH, X),
            ja.misfit(MODEL, SPEECH, found.alignment, loop),
            ja.survey(MODEL, SPEECH, sketch),
        ]

    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(results))
    return [*zeros, *jax.device_get([MODEL, SEEN, GRAPH, SPEECH])]


def stacked(tree, count):
    """Copy number `i` has `i` added to it."""
    return jax.tree.map(lambda x: np.stack([x + i for i in range(count)]), tree)


def test_a_batch_is_a_sequence(singles):
    for single in singles:
        batch = stacked(single, 3)
        assert len(batch) == len(list(batch)) == 3 and len(batch[1:]) == 2
        assert eqx.tree_equal(batch[-1], jax.tree.map(lambda x: x[2], batch))
        assert len(stacked(batch, 4)) == 4 and len(stacked(batch, 4)[0]) == 3
        assert batch and batch[:0]


def test_a_single_one_is_true_and_is_no_sequence(singles):
    for single in singles:
        assert single
        for use in len, list, lambda x: x[0]:
            with pytest.raises(ValueError, match=f"this {type(single).__name__} is a single one"):
                use(single)


def test_an_index_may_be_traced_and_is_never_clipped():
    batch = jax.device_put(stacked(SEEN, 3))
    assert_array_equal(jax.jit(lambda i: batch[i].first)(2), batch.first[2])
    for index in 3, -4, np.int32(3), np.array([0, 3]), jax.numpy.array(3):
        with pytest.raises(IndexError):
            batch[index]
