"""Regression classes, priors, ladders and variances in MLLR."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import jaxadapt as ja
from jaxadapt.methods.linear import shaped_mllr
from jaxadapt.options.adapt import MllrOptions

from .. import reference, synthetic
from ..small import MODEL, SEEN, X, one_hot
from .test_mllr import joined, noisy

CORNERS = np.repeat([-60.0, -40, 40, 60], 10)


def clustered(rng, dtype=np.float32):
    """Four clusters of ten states, in two pairs."""
    model = synthetic.mixtures(rng, states=40, streams=(3,), dtype=dtype)
    means = (model.means + CORNERS[:, None, None]).astype(dtype)
    return ja.Mixtures(means, model.variances, model.weights)


def test_the_tree_finds_the_clusters_and_keeps_silence_apart():
    model = clustered(np.random.default_rng(0))
    tree = ja.class_tree(model, 4, np.arange(40) == 7)
    leaves = np.asarray(tree.leaves).reshape(4, 10, 3)
    assert tree.sizes == [1, 2, 3, 5] and np.all(leaves[0, 7] == 4)
    own = leaves[:, 0, 0]
    assert len({*own}) == 4 and np.all(np.delete(leaves, 7, 1) == own[:, None, None])
    above = tree.parents[-1][own]
    assert above[0] == above[1] != above[2] == above[3]


@pytest.mark.parametrize("streams", [(6,), (2, 4)])
def test_each_class_is_least_squares_on_its_own_gaussians(streams):
    model, statistics = noisy(np.random.default_rng(2), streams)
    tree, mask = ja.class_tree(model, 2), ja.structure_mask("full", 6)
    transform = ja.mllr(model, statistics, mask, tree, min_frames=0.0)
    for index in range(2):
        expected = reference.mllr(model, statistics, mask, np.asarray(tree.leaves) == index)
        assert_allclose(joined(transform, index), expected, atol=1e-3)


def test_a_starved_class_backs_off_to_its_parent():
    model = clustered(np.random.default_rng(0))
    shifts = np.repeat([1.0, 5, -2, -3], 10)[:, None, None]
    counts = np.repeat([9.0, 0, 9, 9], 10)[:, None, None]
    statistics = synthetic.statistics_at(model, model.means + shifts, counts)
    tree = ja.class_tree(model, 4)
    transform = ja.mllr(model, statistics, ja.structure_mask("bias", 3), tree)
    moved = ja.apply_transform(model, transform).means - model.means
    assert_allclose(moved[::10, 0, 0], [1, 1, -2, -3], atol=1e-4)
    assert transform.rung[tree.leaves[::10, 0, 0], 0].tolist() == [0, -1, 0, 0]


def test_a_ladder_follows_each_classs_speech_or_the_total():
    rng = np.random.default_rng(0)
    model = clustered(rng)
    tree = ja.class_tree(model, 2)
    ladder = np.stack([ja.structure_mask(name, (1, 2)) for name in ("diagonal", "block", "full")])

    def rungs(low, high, **options):
        counts = np.repeat([low, high], 20)[:, None, None] / 60
        statistics = synthetic.statistics_at(model, model.means + 1, counts)
        transform = ja.mllr(
            model, statistics, ladder, tree, min_frames=np.array([9, 29, 99]), **options
        )
        return transform.rung[tree.leaves[::20, 0, 0], 0].tolist()

    assert rungs(5, 10) == [-1, 0] and rungs(30, 100) == [1, 2]
    assert rungs(30, 100, per_class=False) == [-1, -1]  # one full transform serves both
    assert rungs(30, 200, per_class=False) == [2, 2]


def test_the_commands_ladder_has_32_classes_and_needs_a_frame_for_each_parameter(tone_model):
    mixtures = tone_model.mixtures
    even = synthetic.statistics_at(mixtures, mixtures.means + 1, 1.0)

    def rung(frames, **options):
        shape = MllrOptions(classes=1, **options)
        return shaped_mllr(tone_model, shape, mixtures, even * (frames / even.frames)).rung.item()

    # Diagonal, block and full matrices have 78, 546 and 1,560 parameters.
    edges = 75, 80, 540, 550, 1550, 1570
    assert [rung(n, structure="ladder") for n in edges] == [-1, 0, 0, 1, 1, 2]
    assert rung(1570, structure="full") == rung(110, structure="ladder", min_frames=100.0) == 2
    assert MllrOptions(structure="ladder").class_count == 32 and MllrOptions().class_count == 1


def test_the_prior_weighs_like_frames_that_agree_with_the_parent():
    model, statistics = noisy(np.random.default_rng(3))
    mask = ja.structure_mask("full", 6)
    agreeing = synthetic.statistics_at(model, model.means, 90 / 60)
    expected = reference.mllr(model, statistics + agreeing, mask)
    assert_allclose(joined(ja.mllr(model, statistics, mask, prior=90.0)), expected, atol=1e-4)

    tree = ja.class_tree(model, 2)
    members = np.asarray(tree.leaves) == 1
    parent = np.asarray(model.means) @ expected[:, 1:].T + expected[:, 0]
    agreeing = synthetic.statistics_at(model, parent, 90 * members / members.sum())
    child = ja.mllr(model, statistics, mask, tree, prior=90.0)
    assert_allclose(
        joined(child, 1), reference.mllr(model, statistics + agreeing, mask, members), atol=1e-3
    )


def test_variance_scales_are_recovered():
    model, scale = synthetic.mixtures(np.random.default_rng(0), states=20), np.arange(1, 6) / 2
    wider = ja.Mixtures(
        model.means, model.variances * scale[None, None], model.weights, streams=(2, 3)
    )
    statistics = synthetic.statistics_at(wider, model.means + 1, 5.0)
    transform = ja.mllr(model, statistics, variances=True)
    adapted = ja.apply_transform(model, transform)
    assert_allclose(adapted.variances, wider.variances, rtol=1e-3)
    rise = ja.expected_log_likelihood(adapted, statistics) - ja.expected_log_likelihood(
        model, statistics
    )
    assert_allclose(transform.gain, rise, rtol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_no_estimator_lowers_its_objective(seed):
    model, statistics = noisy(np.random.default_rng(seed))
    tree = ja.class_tree(model, 4)
    transforms = [
        ja.mllr(model, statistics, tree=tree, prior=prior, variances=True) for prior in (0.0, 30.0)
    ]
    results = [
        *(ja.apply_transform(model, transform) for transform in transforms),
        ja.map_estimate(model, statistics, 5.0, variance_tau=5.0, weight_tau=5.0),
        ja.ml_estimate(model, statistics),
    ]
    start, *others, best = (ja.expected_log_likelihood(m, statistics) for m in [model, *results])
    assert all(start < value <= best for value in others)


def test_the_gradient_in_the_prior_matches_finite_differences(float64):
    rng = np.random.default_rng(0)
    model = clustered(rng, np.float64)
    tree = ja.class_tree(model, 2)
    seen, held = (
        synthetic.statistics_at(model, model.means + 1 + rng.normal(size=(40, 3, 3)), 1.0)
        for _ in range(2)
    )

    def held_out(prior):
        transform = ja.mllr(model, seen, tree=tree, prior=prior)
        return ja.expected_log_likelihood(ja.apply_transform(model, transform), held)

    check_grads(held_out, [20.0], 1, ["rev"], eps=1e-2, rtol=1e-3)
    assert abs(jax.grad(held_out)(20.0)) > 1e-3


def test_an_infinite_prior_changes_nothing():
    plenty, moments = 1000 * SEEN, 1000 * ja.accumulate_features(MODEL, X, one_hot(6))
    transform = ja.mllr(MODEL, plenty, prior=np.inf, min_frames=0.0, variances=True)
    assert jax.tree.all(jax.tree.map(np.array_equal, ja.apply_transform(MODEL, transform), MODEL))
    assert transform.gain == 0
    assert_array_equal(ja.fmllr(MODEL, moments, prior=np.inf)(X), X)


def test_a_prior_needs_no_least_number_of_frames():
    little, full = 0.1 * SEEN, ja.structure_mask("full", 5)
    assert ja.mllr(MODEL, little, full).gain == 0 == ja.mllr(MODEL, little, full, prior=0.0).gain
    own, asked = (ja.mllr(MODEL, little, full, prior=5.0, min_frames=n) for n in (None, 0.0))
    assert own.gain > 0 and np.array_equal(own.matrix, asked.matrix)
    assert ja.fmllr(MODEL, ja.accumulate_features(MODEL, X, one_hot(6)), full, prior=5.0).gain > 0
