import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja

from .. import reference, synthetic
from ..small import SEEN

KINDS = pytest.mark.parametrize("kind", ["continuous", "tied", "semi"])


def assert_trees_close(actual, expected, **tolerance):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, **tolerance)


@KINDS
def test_scores_and_statistics_match_numpy(kind):
    rng = np.random.default_rng(0)
    model, features = synthetic.mixtures(rng, kind), np.float32(rng.normal(0, 3, (20, 5)))
    expected = reference.score(model, features)
    assert_allclose(ja.score(model, features), expected, rtol=1e-5)
    assert_allclose(ja.score(model, features, np.array([4, 1])), expected[:, [4, 1]], rtol=1e-5)
    occupancy = np.float32(rng.dirichlet(np.ones(6), 20))
    statistics = ja.accumulate(model, features, occupancy)
    assert_trees_close(
        statistics, reference.statistics(model, features, occupancy), rtol=1e-4, atol=1e-5
    )
    halves = [ja.accumulate(model, features[s], occupancy[s]) for s in (np.s_[:10], np.s_[10:])]
    assert_trees_close(halves[0] + halves[1], statistics, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("filler", [0, 1e30, np.nan])
def test_padding_changes_no_statistic_or_gradient(filler):
    rng, lengths = np.random.default_rng(0), np.array([3, 7, 50, 0])
    model, features = synthetic.mixtures(rng, "tied"), np.float32(rng.normal(0, 3, (4, 50, 5)))
    graph = ja.make_graph(np.triu(np.ones((3, 3))) / 3, [1, 0, 0], emissions=[5, 0, 3])

    def everything(features, length=None):
        found = ja.forward_backward(graph, ja.score(model, features), length)
        statistics = ja.accumulate(model, features, found.occupancy, graph.emissions, length)
        value, gradient = jax.value_and_grad(ja.log_likelihood, allow_int=True)(
            model, graph, features, length
        )
        return statistics, value, found.log_likelihood, gradient.means, gradient.variances

    padded = np.where((np.arange(50) < lengths[:, None])[..., None], features, np.float32(filler))
    batch = jax.vmap(everything)(padded, lengths)
    for i, n in enumerate(lengths[:3]):
        assert_trees_close(
            jax.tree.map(lambda x, i=i: x[i], batch),
            everything(features[i, :n]),
            rtol=1e-4,
            atol=1e-4,
        )
    assert_allclose(batch[1], batch[2], rtol=1e-6)
    assert not any(x[3].any() for x in jax.tree.leaves(batch))


def test_far_frames_and_zero_weights_stay_finite():
    model = ja.Mixtures([[[0.0], [50.0]]], np.ones((1, 2, 1), np.float32), [[1.0, 0.0]])
    features = np.float32([[1], [50], [1e4]])
    assert_allclose(ja.score(model, features)[0], -0.5 - np.log(2 * np.pi) / 2, rtol=1e-6)
    assert np.isfinite(jax.grad(lambda x: ja.score(model, x).sum())(features)).all()


def test_wrong_shapes_name_both_sides():
    model = synthetic.mixtures(np.random.default_rng(0))
    with pytest.raises(ValueError, match=r"features has shape \(7, 4\), not \(frames, 5\)"):
        ja.score(model, np.zeros((7, 4), np.float32))
    with pytest.raises(ValueError, match=r"\(2, 2\).*5"):
        ja.Mixtures(model.means, model.variances, model.weights, streams=(2, 2))


@KINDS
def test_ml_and_map_match_their_formulas(kind):
    rng = np.random.default_rng(1)
    model, features = synthetic.mixtures(rng, kind), np.float32(rng.normal(0, 2, (400, 5)))
    statistics = ja.accumulate(model, features, np.float32(rng.dirichlet(np.ones(6), 400)))
    count, f, q, by_state = map(np.float64, jax.tree.leaves(statistics))
    n, mean, variance = (
        np.repeat(count, model.streams, -1),
        *map(np.float64, (model.means, model.variances)),
    )

    ml = ja.ml_estimate(model, statistics, variance_floor=0.0)
    assert_allclose(ml.means, f / n, atol=1e-5)
    assert_allclose(ml.variances, q / n - (f / n) ** 2, atol=1e-4)
    assert_allclose(ml.weights, by_state / by_state.sum(-1, keepdims=True), atol=1e-6)

    full = ja.map_estimate(model, statistics, 7.0, variance_tau=20.0, weight_tau=5.0)
    new = (7 * mean + f) / (7 + n)
    scatter = q - 2 * f * new + n * new**2
    assert_allclose(full.means, new, atol=1e-5)
    assert_allclose(
        full.variances, (20 * variance + 7 * (new - mean) ** 2 + scatter) / (20 + n), rtol=1e-4
    )
    expected = (5 * np.float64(model.weights) + by_state) / (5 + by_state.sum(-1, keepdims=True))
    assert_allclose(full.weights, expected, atol=1e-6)

    means_only = ja.map_estimate(model, statistics, 7.0)
    assert np.array_equal(means_only.variances, model.variances)
    assert np.array_equal(means_only.weights, model.weights)
    objective = [ja.expected_log_likelihood(m, statistics) for m in (model, means_only, full, ml)]
    assert np.all(np.diff(objective) > 0)


def test_unseen_states_keep_their_parameters_and_constant_features_are_floored():
    rng = np.random.default_rng(0)
    model, features = synthetic.mixtures(rng), np.float32(rng.normal(0, 2, (200, 5)))
    features[:, 0] = 1
    statistics = ja.accumulate(model, features, np.ones((200, 1), np.float32), np.array([0]))
    new = ja.ml_estimate(model, statistics)
    assert_trees_close(
        jax.tree.map(lambda x: x[1:], new), jax.tree.map(lambda x: x[1:], model), rtol=0
    )
    assert_allclose(new.variances[0, :, 0], model.variances[..., 0].mean() / 100, rtol=1e-5)
    gradient = jax.grad(lambda s: ja.ml_estimate(model, s).variances.sum())(statistics)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient))


def test_statistics_are_vectors():
    assert_allclose((0.5 * SEEN).first, SEEN.first / 2)
    for doubled in np.float64(2) * SEEN, jnp.array(2) * SEEN, SEEN * 2, SEEN / 0.5:
        assert doubled.second.dtype == np.float32
        assert_allclose((doubled - SEEN).state_occupancy, SEEN.state_occupancy)


@pytest.mark.optimised
def test_the_compiler_does_not_evaluate_a_model_that_is_closed_over(tone_model):
    """It does so one entry at a time, which for en-us takes about a minute."""
    mixtures, features = tone_model.mixtures, np.ones((2, 39), np.float32)

    def logs_taken_when_run(score):
        text = jax.jit(lambda x: score(mixtures, x)).lower(features).compile().as_text()
        return bool(re.search(r"f32\[15,8,(1,)?39\]\S* log\(", text))

    assert logs_taken_when_run(ja.score)
    if logs_taken_when_run(lambda model, x: x[0, 0] * jnp.log(model.variances)):
        pytest.skip("this release of the compiler leaves such constants alone")
