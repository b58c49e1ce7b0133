"""VFS, the self-sizing estimator, and transforms of the features."""

import re

import jax
import numpy as np
import pytest
import scipy.optimize
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxadapt as ja
from jaxadapt.adapt.fmllr import mllt

from .. import reference, synthetic
from ..small import MODEL, SEEN
from .test_mllr import noisy


def finite(tree):
    return all(np.isfinite(x).all() for x in jax.tree.leaves(tree))


@pytest.mark.parametrize("axes", range(4))
def test_map_takes_a_prior_for_each_codebook_or_gaussian(axes):
    rng = np.random.default_rng(0)
    # With as many codebooks as components, a prior on the wrong axis would still broadcast.
    model = synthetic.mixtures(rng, states=3, components=3)
    seen = ja.accumulate(
        model, np.float32(rng.normal(0, 2, (30, 5))), np.float32(rng.random((30, 3)))
    )
    tau, variance_tau = np.float32(rng.uniform(1, 9, (2, *seen.occupancy.shape[:axes])))
    weight_tau = np.float32(rng.uniform(1, 9, model.weights.shape[: min(axes, 2)]))
    found = ja.map_estimate(model, seen, tau, variance_tau=variance_tau, weight_tau=weight_tau)
    slope = jax.grad(lambda x: ja.map_estimate(model, seen, x).means.sum())(tau)

    n, f, q, by_state = map(np.float64, jax.tree.leaves(seen))
    expected_slope = np.zeros(np.shape(tau))
    for c, k, stream in np.ndindex(n.shape):
        own, at = (c, k, stream)[:axes], (c, k, model.parts[stream])
        count, old = n[c, k, stream], np.float64(model.means[at])
        mean = (tau[own] * old + f[at]) / (tau[own] + count)
        spread = tau[own] * (mean - old) ** 2 + q[at] - 2 * f[at] * mean + count * mean**2
        spread += variance_tau[own] * np.float64(model.variances[at])
        assert_allclose(found.means[at], mean, atol=1e-5)
        assert_allclose(found.variances[at], spread / (variance_tau[own] + count), 1e-4)
        expected_slope[own] += np.sum(old - mean) / (tau[own] + count)
    assert_allclose(slope, expected_slope, atol=1e-5)
    for at in np.ndindex(by_state.shape[:2]):
        weights = weight_tau[at[:axes]] * np.float64(model.weights[at]) + by_state[at]
        assert_allclose(found.weights[at], weights / weights.sum(), atol=1e-6)


@pytest.mark.parametrize("name", ["tau", "variance_tau", "weight_tau"])
@pytest.mark.parametrize("shape", [(5,), (6, 1, 1), (6, 3, 5)])
def test_a_prior_of_another_shape_is_named(name, shape):
    message = re.escape(f"{name} has shape {shape}, not () or (6,) or (6, ")
    with pytest.raises(ValueError, match=f"^{message}"):
        ja.map_estimate(MODEL, SEEN, **{name: np.ones(shape)})


def test_vfs_averages_the_shifts_of_the_nearest_observed_gaussians():
    model, statistics = noisy(np.random.default_rng(0))
    means, counts = np.reshape(model.means, (60, 6)), np.ravel(statistics.occupancy)
    seen = np.flatnonzero(counts >= 1)
    shifts = np.reshape(statistics.first, (60, 6))[seen] / counts[seen, None] - means[seen]
    expected = []
    for mean in np.asarray(means):
        distances = np.mean(
            (np.asarray(means)[seen] - mean) ** 2 / np.asarray(model.variances).mean((0, 1)), 1
        )
        near = np.argsort(distances)[:4]
        expected.append(mean + softmax(-distances[near] / 2) @ shifts[near])
    adapted = ja.vfs_estimate(model, statistics, nearest=4, reach=2.0)
    assert_allclose(adapted.means.reshape(60, 6), expected, atol=1e-4)
    nothing = jax.tree.map(np.zeros_like, statistics)
    assert np.array_equal(ja.vfs_estimate(model, nothing, nearest=4).means, model.means)


def spoken(rng, model, frames, matrix=None, offset=0.0):
    """Frames drawn from the model and then transformed, with their states' posteriors."""
    states = rng.integers(len(model.means), size=frames)
    chosen = states, [rng.choice(3, p=p / p.sum()) for p in np.float64(model.weights)[states, 0]]
    mean, variance = np.asarray(model.means)[chosen], np.asarray(model.variances)[chosen]
    mean = (mean if matrix is None else mean @ matrix.T) + offset
    occupancy = np.eye(len(model.means), dtype=np.float32)[states]
    return np.float32(rng.normal(mean, np.sqrt(variance))), occupancy


@pytest.mark.slow
def test_auto_grows_with_the_speech_under_vmap_and_has_a_gradient():
    rng = np.random.default_rng(0)
    model = synthetic.mixtures(rng, states=30, streams=(6,))
    model = ja.Mixtures(3 * model.means, model.variances, model.weights)
    tree, matrix = ja.class_tree(model, 2), np.eye(6) + rng.normal(0, 0.03, (6, 6))

    def folds(frames, *change):
        parts = [
            ja.accumulate(model, *spoken(rng, model, 500, *change), None, frames) for _ in range(4)
        ]
        return jax.tree.map(lambda *x: np.stack(x), *parts)

    speakers = [folds(0), folds(3, matrix, 0.5), folds(500, matrix, 0.5), folds(500)]
    adapted, choice = jax.vmap(ja.auto_estimate, (None, 0, None))(
        model, jax.tree.map(lambda *x: np.stack(x), *speakers), tree
    )
    truth = np.asarray(model.means) @ matrix.T + 0.5
    errors = np.abs(adapted.means - truth[None]).mean((1, 2, 3))
    assert np.array_equal(adapted.means[0], model.means) and np.isinf(choice.priors[0]).all()
    assert errors[2] < 0.1 < errors[1] < errors[0]
    assert np.isfinite(choice.transform_priors[2, 0, 2]) and choice.gain[2] > 100
    assert (
        np.abs(adapted.means[3] - model.means).mean() < errors[2] / 2
    )  # the model was right already
    gradient = jax.grad(lambda s: ja.auto_estimate(model, s, tree)[0].means.sum())(speakers[1])
    assert finite(gradient) and np.any(gradient.first)


@pytest.fixture(scope="module")
def distorted():
    rng = np.random.default_rng(0)
    model = synthetic.mixtures(rng, states=30, streams=(4,))
    clean, occupancy = spoken(rng, model, 3000)
    matrix = np.float32(np.eye(4) + rng.normal(0, 0.15, (4, 4)))
    return model, clean, clean @ matrix.T + 0.5, occupancy


@pytest.mark.parametrize("offset", [True, False])
@pytest.mark.parametrize("structure", ["diagonal", "banded", "block", "full"])
def test_fmllr_finds_what_a_general_optimiser_finds(distorted, structure, offset):
    model, _, features, occupancy = distorted
    features, occupancy = features[:200], occupancy[:200]
    states = occupancy.argmax(1)
    gamma = softmax(reference.components(model, features)[np.arange(200), states, 0], 1)
    mean, variance = np.asarray(model.means)[states], np.asarray(model.variances)[states]
    mask = ja.structure_mask(structure, (1, 3), offset=offset)

    def rows(free):
        result = np.eye(4, 5, 1)
        result[mask] = free
        return result

    def loss(free):
        moved = features @ rows(free)[:, 1:].T + rows(free)[:, 0]
        distance = np.sum(gamma[..., None] * (moved[:, None] - mean) ** 2 / variance)
        return distance / 2 - 200 * np.linalg.slogdet(rows(free)[:, 1:])[1]

    start = np.eye(4, 5, 1)[mask]
    best = scipy.optimize.minimize(loss, start)
    transform = ja.fmllr(model, ja.accumulate_features(model, features, occupancy), mask)
    assert_allclose(np.column_stack([transform.offset, transform.matrix]), rows(best.x), atol=2e-3)
    assert_allclose(transform.gain, loss(start) - best.fun, atol=0.02)


@pytest.mark.slow
def test_fmllr_undoes_a_planted_distortion_and_falls_back_under_vmap(distorted):
    model, clean, features, occupancy = distorted
    moved = features
    for _ in range(8):
        transform = ja.fmllr(model, ja.accumulate_features(model, moved, occupancy))
        assert transform.gain > -0.01
        moved = transform(moved)
    assert np.abs(moved - clean).mean() < 0.08 < 0.5 < np.abs(features - clean).mean()

    def fit(features, length):
        return ja.fmllr(model, ja.accumulate_features(model, features, occupancy, None, length))

    batch = (
        np.stack([features] * 3 + [np.tile(features[0], (3000, 1))]),
        np.array([3000, 10, 0, 80]),
    )
    assert jax.vmap(fit)(*batch).rung.tolist() == [2, 1, -1, -1]
    assert finite(jax.grad(lambda x: jax.vmap(fit)(x, batch[1]).matrix.sum())(batch[0]))


def test_fmllr_calls_no_lapack(distorted):
    """Its batched routines hang when they are called from as many threads as there are cores."""
    model, _, features, occupancy = distorted
    moments = ja.accumulate_features(model, features, occupancy)
    speakers = jax.tree.map(lambda x: np.stack([x] * 8), moments)
    program = jax.jit(jax.vmap(ja.fmllr, (None, 0))).lower(model, speakers)
    assert "lapack" not in program.as_text()
    assert "lapack" in jax.jit(jax.numpy.linalg.inv).lower(speakers.gram).as_text()


def test_mllt_decorrelates_the_residuals():
    rng = np.random.default_rng(0)
    mixing, states = np.eye(3) + rng.normal(0, 0.4, (3, 3)), rng.integers(8, size=8000)
    features = np.float32(
        (rng.normal(size=(8000, 3)) * rng.uniform(0.3, 2, (8, 3))[states]) @ mixing.T
    )
    occupancy = np.eye(8, dtype=np.float32)[states]
    model = ja.Mixtures(
        np.zeros((8, 1, 3), np.float32), np.ones((8, 1, 3), np.float32), np.ones((8, 1))
    )
    for _ in range(12):
        model = ja.ml_estimate(model, ja.accumulate(model, features, occupancy))
        both = (f(model, features, occupancy) for f in (ja.accumulate, ja.accumulate_features))
        features = features @ np.asarray(mllt(model, *both)).T
    for state in range(8):
        assert_allclose(np.corrcoef(features[states == state].T), np.eye(3), atol=0.12)


@pytest.mark.parametrize("kind", ["continuous", "tied", "semi"])
def test_weights_follow_their_equation_in_plain_loops(kind):
    rng = np.random.default_rng(0)
    model = synthetic.mixtures(rng, kind, components=4)
    frames, posteriors = np.float32(rng.normal(0, 2, (9, 5))), np.float32(rng.random((9, 6)))
    seen = ja.accumulate(model, frames, posteriors * (np.arange(6) != 2))
    found = ja.weight_estimate(model, seen, 3.0, codebook_tau=0.4, share=0.7, reach=5.0)
    old, counts = np.asarray(model.weights), np.asarray(seen.state_occupancy)
    variances = np.asarray(model.variances)
    for state, book in enumerate(np.asarray(model.codebooks)):
        sharing = np.asarray(model.codebooks) == book
        for stream, part in enumerate(model.parts):
            typical = np.exp(np.log(variances[book, :, part]).mean(0))
            means = np.asarray(model.means)[book, :, part]
            kernel = [
                [0.7 * np.exp(-np.mean((a - b) ** 2 / typical) / 5) for a in means] for b in means
            ]
            kernel = np.where(np.eye(4), 1, kernel)
            used = counts[sharing, stream]
            new = old[state, stream] * (kernel @ used.sum(0) + 0.4)
            new /= kernel @ (used.sum(1) @ old[sharing, stream]) + 0.4
            new = 3 * new / new.sum() + counts[state, stream]
            assert_allclose(found.weights[state, stream], new / new.sum(), 1e-4)
    assert_allclose(ja.weight_estimate(model, seen, np.inf, codebook_tau=np.inf).weights, old, 1e-6)
    assert_allclose(ja.weight_estimate(model, 0 * seen, 0.0, codebook_tau=0.0).weights, old, 1e-6)


def test_the_weights_derivative_in_every_argument(float64):
    rng = np.random.default_rng(0)
    model = synthetic.mixtures(rng, "tied", dtype=np.float64)
    seen = ja.accumulate(model, rng.normal(0, 2, (9, 5)), rng.random((9, 6)))

    def weights(arrays, seen, tau, options):
        mixtures = ja.Mixtures(*arrays, np.asarray(model.codebooks), model.streams)
        return ja.weight_estimate(mixtures, seen, tau, **options).weights

    arrays, options = (model.means, model.variances, model.weights), {"share": 0.5, "reach": 4.0}
    given = arrays, seen, 2.0, options | {"codebook_tau": 0.3}
    check_grads(jax.jit(weights), given, 1, eps=1e-6)
