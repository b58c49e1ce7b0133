"""The Kalman recursion."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.adapt.change import Watch, watch_score

from .. import synthetic
from ..small import MODEL, SHIFT
from .test_mllr import noisy


def random_chunks(rng, model, count, classes=None):
    """Statistics and dynamics for each chunk. Some Gaussians are not seen."""
    dim, shape = model.dim, (*model.means.shape[:2], len(model.streams))
    inside = ja.structure_mask("block", model.streams)[:, 1:]
    chunks = []
    for _ in range(count):
        counts = rng.exponential(4, shape) * (rng.random(shape) < 0.7)
        statistics = synthetic.statistics_at(model, rng.normal(size=model.means.shape), counts)
        matrix = np.eye(dim) + inside * rng.normal(0, 0.2, (2, dim, dim))
        parts = matrix, rng.normal(size=(2, dim)), np.ones((2, dim))
        chunks.append(
            (statistics, ja.Transform(*(x.astype(model.means.dtype) for x in parts), classes))
        )
    return chunks


def run(model, chunks, u0=3.0, **options):
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *chunks)
    start = ja.kalman_init(model, **options)
    return jax.lax.scan(lambda s, x: (ja.kalman_step(model, s, *x, u0), None), start, stacked)[0]


@pytest.mark.parametrize("classes", [False, True])
def test_the_recursion_is_the_exact_posterior_of_the_joint_gaussian(classes):
    rng = np.random.default_rng(0)
    model = synthetic.mixtures(rng, states=2)
    own = rng.integers(2, size=(2, 3, 2)) * classes
    chunks = random_chunks(rng, model, 4, own if classes else None)
    state = run(model, chunks)
    for c, k, stream in np.ndindex(2, 3, 2):
        part, width = model.parts[stream], model.streams[stream]
        precision = np.diag(1 / np.float64(model.variances[c, k, part]))
        # All four means at once: `links @ means - offsets` is the process noise.
        links, offsets = np.eye(4 * width), []
        for t, (_, dynamics) in enumerate(chunks):
            a, v = (
                dynamics.matrix[own[c, k, stream], part, part],
                dynamics.offset[own[c, k, stream], part],
            )
            offsets.append(v if t else v + a @ np.asarray(model.means[c, k, part]))
            if t:
                links[t * width : (t + 1) * width, (t - 1) * width : t * width] = -a
        weighted = links.T @ scipy.linalg.block_diag(*[3.0 * precision] * 4)
        seen = scipy.linalg.block_diag(*(s.occupancy[c, k, stream] * precision for s, _ in chunks))
        pull = np.concatenate([precision @ s.first[c, k, part] for s, _ in chunks])
        covariance = np.linalg.inv(weighted @ links + seen)
        mean = covariance @ (weighted @ np.concatenate(offsets) + pull)
        assert_allclose(state.means[c, k, part], mean[-width:], atol=2e-5)
        assert_allclose(
            state.covariances[c, k, part, :width], covariance[-width:, -width:], atol=1e-5
        )


@pytest.mark.parametrize("diagonal", [False, True])
def test_the_three_limits(diagonal):
    model, statistics = noisy(np.random.default_rng(0))
    start, transform = ja.kalman_init(model, diagonal=diagonal), ja.mllr(model, statistics)
    moved = ja.apply_transform(model, transform)
    limits = [
        (transform, np.inf, moved),
        (None, 7.0, ja.map_estimate(model, statistics, 7.0)),
        (transform, 7.0, ja.map_estimate(moved, statistics, 7.0)),
    ]
    for dynamics, u0, expected in limits:
        assert_allclose(
            ja.kalman_step(model, start, statistics, dynamics, u0).means, expected.means, atol=1e-5
        )


def test_diagonal_covariances_are_exact_for_diagonal_dynamics():
    rng = np.random.default_rng(0)
    model = synthetic.mixtures(rng, streams=(5,))
    chunks = [
        (s, ja.Transform(t.matrix * np.eye(5, dtype=np.float32), t.offset, t.scale))
        for s, t in random_chunks(rng, model, 4)
    ]
    full, diagonal = run(model, chunks), run(model, chunks, diagonal=True)
    assert_allclose(diagonal.means, full.means, atol=1e-5)
    assert_allclose(diagonal.covariances, full.covariances.diagonal(0, 2, 3), atol=1e-5)


def test_gaussians_with_no_frames_are_only_predicted():
    rng = np.random.default_rng(0)
    model = synthetic.mixtures(rng, streams=(5,))
    *chunks, (_, dynamics) = random_chunks(rng, model, 3)
    before = jax.tree.map(np.asarray, run(model, chunks))
    counts = np.zeros((*model.means.shape[:2], 1))
    counts[0] = 1
    statistics = synthetic.statistics_at(model, model.means, counts)
    after = ja.kalman_step(model, before, statistics, dynamics, 4.0)
    a, noise = dynamics.matrix[0], np.asarray(model.variances)[..., None] * np.eye(5) / 4
    assert_allclose(after.means[1:], (before.means @ a.T + dynamics.offset[0])[1:], atol=1e-5)
    assert_allclose(after.covariances[1:], (a @ before.covariances @ a.T + noise)[1:], atol=1e-5)


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_chunk_of_padding_changes_nothing(diagonal):
    rng = np.random.default_rng(0)
    model = synthetic.mixtures(rng, streams=(5,))
    *chunks, (statistics, dynamics) = random_chunks(rng, model, 3)
    before = run(model, chunks, diagonal=diagonal)
    broken = jax.tree.map(lambda x: x * np.nan, dynamics)
    streams = [(0 * statistics, x, u0) for x in (dynamics, broken) for u0 in (0.0, 4.0, np.inf)]
    streams = jax.tree.map(lambda *x: np.float32(x), *streams, (statistics, dynamics, 4.0))

    def total(state, streams):
        after = jax.vmap(ja.kalman_step, (None, None, 0, 0, 0))(model, state, *streams)
        return after.means[:-1].sum() + after.covariances[:-1].sum(), after

    (slope, others), after = jax.jit(jax.grad(total, (0, 1), has_aux=True))(before, streams)
    for new, old, rise in zip(*map(jax.tree.leaves, (after, before, slope)), strict=True):
        assert np.all(np.asarray(new[:-1]) == np.asarray(old)) and np.all(rise == 6)
    assert not any(np.any(x) for x in jax.tree.leaves(others))
    alone = ja.kalman_step(model, before, statistics, dynamics, 4.0)
    assert_allclose(after.means[-1], alone.means, atol=1e-5)
    assert np.array_equal(ja.kalman_step(model, before, 0 * statistics).means, before.means)


def test_covariances_stay_symmetric_and_positive_definite_over_10000_steps():
    rng = np.random.default_rng(0)
    model = synthetic.mixtures(rng, states=2, streams=(13,))
    counts = np.float32(
        10 ** rng.uniform(-3, 4, (10_000, 2, 3, 1)) * (rng.random((10_000, 1, 1, 1)) < 0.6)
    )
    counts[:, 0, 0] = 0  # never seen
    first = np.float32(counts * rng.normal(size=(10_000, 2, 3, 13)))
    matrices = np.float32(np.eye(13) + rng.normal(0, 0.01, (10_000, 1, 13, 13)))

    def step(state, chunk):
        n, f, a = chunk
        dynamics = ja.Transform(a, jnp.zeros((1, 13)), jnp.ones((1, 13)))
        return ja.kalman_step(model, state, ja.Statistics(n, f, f, n.mT), dynamics), None

    state = jax.lax.scan(step, ja.kalman_init(model), (counts, first, matrices))[0]
    assert state.covariances.dtype == np.float32 and np.isfinite(state.means).all()
    assert np.array_equal(state.covariances, state.covariances.mT)
    assert np.linalg.eigvalsh(np.float64(state.covariances)).min() > 0


def test_speakers_go_under_vmap_and_u0_has_a_gradient(float64):
    rng = np.random.default_rng(0)
    model = synthetic.mixtures(rng, dtype=np.float64)
    speakers = [random_chunks(rng, model, 3) for _ in range(2)]
    both = jax.vmap(run, (None, 0))(model, jax.tree.map(lambda *x: np.stack(x), *speakers))
    assert_allclose(both.means[1], run(model, speakers[1]).means, atol=1e-10)
    check_grads(jax.jit(lambda u0: run(model, speakers[0], u0).means), [3.0], 1, ["rev"])


def test_a_lasting_fall_is_noticed_soon_and_outliers_and_drift_are_not():
    scores = np.float32(np.random.default_rng(0).normal(-140, 1, 300) - np.arange(300) / 50)
    scores[[50, 120]] = -400, -np.inf
    scores[200:] -= 6
    alarms = np.flatnonzero(jax.lax.scan(watch_score, Watch(), scores)[1])
    assert len(alarms) == 1 and 200 <= alarms[0] < 205


def test_the_gradient_keeps_a_few_states_for_each_chunk():
    rng = np.random.default_rng(0)
    model = synthetic.mixtures(rng, states=64, components=64, streams=(13,))
    chunks = random_chunks(rng, model, 4)
    slope = jax.jit(jax.grad(lambda u0, model, chunks: run(model, chunks, u0).means.sum()))
    planned = slope.lower(3.0, model, chunks).compile().memory_analysis().temp_size_in_bytes
    assert planned < 8 * len(chunks) * ja.kalman_init(model).covariances.nbytes


@pytest.mark.parametrize("diagonal", [False, True])
def test_no_trust_in_the_prediction_gives_the_chunks_own_means(diagonal):
    counts = np.float32(np.arange(18).reshape(6, 3, 1) % 3)
    chunk = synthetic.statistics_at(MODEL, MODEL.means + 2, counts)
    mixing = dataclasses.replace(SHIFT, matrix=SHIFT.matrix + 0.1)
    state = ja.kalman_init(MODEL, diagonal=diagonal)
    for _ in range(3):
        state = ja.kalman_step(MODEL, state, chunk, mixing, 0.0)
    variances = state.covariances if diagonal else np.diagonal(state.covariances, 0, 2, 3)
    assert np.isfinite(state.means).all() and np.isfinite(state.covariances).all()
    assert_allclose(state.means[:, 1:], MODEL.means[:, 1:] + 2, atol=1e-4)
    assert_allclose(variances[:, 1:], MODEL.variances[:, 1:] / counts[:, 1:], 1e-3)
