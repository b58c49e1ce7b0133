"""The checks of arguments: a slip raises, or under `jit` gives NaN."""

import dataclasses
import pickle
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja

from .small import AUDIO, MODEL, SEEN, SHIFT, X, one_hot

GRAPH = ja.make_graph(np.full((3, 3), 1 / 3), np.ones(3), emissions=[0, 2, 5])
OTHER = dataclasses.replace(GRAPH, emissions=np.int32([0, 2, 6]))


def twice(tree):
    return jax.tree.map(lambda x: np.stack([x, x]), tree)


WRONG_VALUES = [
    (lambda g: ja.forward(g, X), GRAPH, "graph.emissions refers to number 5, and there are 5"),
    (lambda g: ja.forward_backward(g, X).occupancy, GRAPH, "5 columns in scores"),
    (lambda g: ja.viterbi(g, X).log_likelihood, GRAPH, "5 columns in scores"),
    (lambda g: jax.grad(ja.forward, 1)(g, X)[:, 0], GRAPH, "5 columns in scores"),
    (lambda g: ja.log_likelihood(MODEL, g, X), OTHER, "6 states in mixtures"),
    (lambda s: ja.score(MODEL, X, s), OTHER.emissions, "states refers to number 6"),
    (lambda s: ja.accumulate(MODEL, X, one_hot(3), s), OTHER.emissions, "number 6"),
    (lambda s: ja.accumulate_features(MODEL, X, one_hot(3), s), OTHER.emissions, "number 6"),
    (lambda n: ja.extract_features(ja.Frontend(), AUDIO, n), 2000, "goes in length="),
    (lambda a: ja.extract_features(ja.Frontend(), AUDIO, length=a), 0.1, "not a whole number"),
    (lambda a: ja.mel_cepstrum(X**2, a, 2), 12, "alpha is 12"),
    (lambda a: ja.allpass_matrix(a, 3, 3), 1.1, "between -1 and 1"),
    (lambda tau: ja.map_estimate(MODEL, SEEN, tau).means, -0.01, "tau must be 0 or more"),
    (lambda p: ja.mllr(MODEL, SEEN, prior=p).matrix, -1.0, "prior must be 0 or more"),
    (lambda u: ja.kalman_step(MODEL, ja.kalman_init(MODEL), SEEN, None, u), -1.0, "u0 must"),
    (
        lambda c: ja.apply_transform(MODEL, dataclasses.replace(SHIFT, classes=c)).means,
        np.ones((6, 3, 1), np.int32),
        "transform.classes refers to number 1",
    ),
]


@pytest.mark.parametrize(("call", "value", "message"), WRONG_VALUES)
def test_a_wrong_value_raises_or_under_jit_gives_nan(call, value, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call(value)
    with pytest.raises(ValueError, match=re.escape(message)):
        jax.jit(lambda: call(value))()
    assert all(np.isnan(x).all() for x in jax.tree.leaves(jax.jit(call)(value)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ja.score(twice(MODEL), X), "mixtures.means has shape (2, 6, 3, 5), not"),
        (lambda: ja.forward(twice(GRAPH), X), "graph.loops has shape (2, 3), not (3,): for a"),
        (lambda: ja.viterbi(GRAPH, twice(X)), "scores has shape (2, 20, 5), not (frames, columns)"),
        (lambda: ja.forward(GRAPH, one_hot(6), np.arange(2)), "length has shape (2,), not ()"),
        (lambda: ja.mllr(MODEL, twice(SEEN)), "statistics.first has shape (2, 6, 3, 5), not (6,"),
        (lambda: ja.mllr(MODEL, SEEN, np.ones((5, 5))), "mask has shape (5, 5), not (5, 6)"),
        (lambda: ja.mllr(MODEL, SEEN, tree=ja.ClassTree(X, ())), "tree.leaves has shape (20, 5)"),
        (lambda: ja.apply_transform(MODEL, twice(SHIFT)), "transform.matrix has shape (2, 1, 5,"),
        (lambda: ja.accumulate(MODEL, X, one_hot(3)), "occupancy has shape (20, 3), not (20, 6)"),
        (lambda: ja.auto_estimate(MODEL, SEEN, None), "folds.first has shape (6, 3, 5)"),
        (lambda: ja.class_tree(MODEL, 2, np.ones(1, bool)), "silence has shape (1,), not (6,)"),
        (lambda: ja.extract_features(ja.Frontend(), twice(AUDIO)), "audio has shape (2, 3000)"),
        (lambda: ja.extract_features(ja.Frontend(), np.int16(AUDIO)), "audio is of int16"),
        (lambda: ja.Mixtures(MODEL.means, X, MODEL.weights), "variances has shape (20, 5)"),
        (lambda: dataclasses.replace(MODEL, codebooks=np.arange(1, 7)), "codebooks refers to"),
        (lambda: SEEN + twice(SEEN), "the right side's occupancy has shape (2, 6, 3, 1)"),
        (lambda: np.ones(5) * SEEN, "the weight of statistics has shape (5,)"),
    ],
)
def test_a_wrong_shape_names_its_argument(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call()


@pytest.mark.parametrize("frames", [1, 2, 9, 20])
def test_score_refuses_a_batch_of_any_length(frames):
    for call in ja.score, jax.jit(ja.score):
        with pytest.raises(ValueError, match=rf"\(2, {frames}, 5\).*use jax.vmap"):
            call(MODEL, twice(X[:frames]))


@pytest.mark.parametrize("number", [np.array(3.0), np.array(3), np.float64(3), 3])
def test_settings_of_any_type_leave_float32_as_it_is(number, float64):
    state, power = ja.kalman_init(MODEL), X**2
    moments = ja.accumulate_features(MODEL, X, one_hot(6))

    def calls(n):
        return (
            ja.kalman_step(MODEL, state, SEEN, SHIFT, n),
            ja.map_estimate(MODEL, SEEN, n, variance_tau=n, weight_tau=n, variance_floor=n),
            ja.mllr(MODEL, SEEN, prior=n, min_frames=n, variances=True),
            ja.fmllr(MODEL, moments, prior=n, min_frames=n),
            ja.vfs_estimate(MODEL, SEEN, reach=n, min_frames=n),
            ja.train_gmm(X, 2, min_frames=n),
            ja.subtract_spectrum(power, power[0], n, n),
            ja.mix_noise(AUDIO, AUDIO, n, jax.random.key(0)),
        )

    with jax.numpy_dtype_promotion("strict"):
        results = jax.tree.leaves(jax.eval_shape(calls, number))
    assert {x.dtype for x in results if x.dtype.kind == "f"} == {np.dtype("float32")}
    assert_allclose(*(ja.kalman_step(MODEL, state, SEEN, None, n).means for n in (number, 3.0)))


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match=r"'metod' is no option .* did you mean 'method'"):
        ja.adapt_model("en-us", [], "out", metod="map")


def test_checked_functions_lower_and_pickle_as_jitted_ones_do():
    assert ja.score.lower(MODEL, X).out_info.shape == (20, 6)
    mapped = jax.jit(jax.vmap(ja.score, (None, 0)))
    assert mapped.lower(MODEL, twice(X)).out_info.shape == (2, 20, 6)
    assert pickle.loads(pickle.dumps(ja.score)) is ja.score
