import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from benchmarks.sphinxtrain import read_counts

from .. import reference, synthetic


def joined(transform, index=0):
    return np.column_stack([transform.offset[index], transform.matrix[index]])


def planted(rng, streams=(6,), counts=5.0):
    model = synthetic.mixtures(rng, states=20, streams=streams)
    mask = ja.structure_mask("block", streams)
    truth = np.eye(6, 7, 1) + mask * rng.normal(0, 0.3, mask.shape)
    means = np.asarray(model.means) @ truth[:, 1:].T + truth[:, 0]
    return model, synthetic.statistics_at(model, means, counts), truth, means


def noisy(rng, streams=(6,)):
    model, _, _, means = planted(rng, streams)
    counts = rng.exponential(5, (20, 3, len(streams))) * (rng.random((20, 3, 1)) < 0.8)
    return model, synthetic.statistics_at(model, means + rng.normal(size=means.shape), counts)


@pytest.mark.parametrize("streams", [(6,), (2, 4)])
def test_a_planted_transform_is_recovered(streams):
    model, statistics, truth, means = planted(np.random.default_rng(0), streams)
    transform = ja.mllr(model, statistics)
    assert_allclose(joined(transform), truth, atol=1e-5)
    assert_allclose(ja.apply_transform(model, transform).means, means, atol=1e-4)
    assert_allclose(transform.frames, 300)


@pytest.mark.parametrize("offset", [True, False])
@pytest.mark.parametrize("structure", ["bias", "diagonal", "banded", "block", "full"])
def test_each_structure_is_weighted_least_squares_and_reports_its_gain(structure, offset):
    model, statistics = noisy(np.random.default_rng(1))
    mask = ja.structure_mask(structure, (2, 4), offset=offset)
    transform = ja.mllr(model, statistics, mask)
    assert_allclose(joined(transform), reference.mllr(model, statistics, mask), atol=1e-5)
    before, after = (
        ja.expected_log_likelihood(m, statistics)
        for m in (model, ja.apply_transform(model, transform))
    )
    assert_allclose(transform.gain, after - before, atol=0.01)
    assert transform.gain >= 0


def test_structures_have_the_right_entries():
    counts = {"bias": 6, "diagonal": 12, "banded": 20, "block": 26, "full": 42}
    assert {name: ja.structure_mask(name, (2, 4)).sum() for name in counts} == counts
    assert np.array_equal(
        ja.structure_mask("banded", (2, 4), band=3), ja.structure_mask("block", (2, 4))
    )


def test_speakers_with_little_or_constant_speech_fall_back_without_harming_others():
    rng = np.random.default_rng(0)
    model = synthetic.mixtures(rng, states=50, streams=(39,))
    varied = np.float32(rng.normal(0, 2, (2000, 39)))
    features = np.stack([varied] * 3 + [np.tile(varied[0], (2000, 1))] * 3)
    occupancy = np.float32(rng.dirichlet(np.ones(50), 2000))
    lengths = np.array([2000, 80, 40, 0, 80, 1000])
    statistics = jax.vmap(ja.accumulate, (None, 0, None, None, 0))(
        model, features, occupancy, None, lengths
    )
    transforms = jax.vmap(ja.mllr, (None, 0))(model, statistics)
    assert transforms.rung.ravel().tolist() == [2, 1, 0, -1, -1, -1]
    assert (
        np.all(transforms.matrix[3:] == np.eye(39)[None, None]) and not transforms.offset[3:].any()
    )
    alone = ja.mllr(model, ja.accumulate(model, varied, occupancy))
    assert_allclose(transforms.matrix[0], alone.matrix, atol=1e-4)


@pytest.mark.parametrize("seen", [0, 1, 3])
def test_rank_deficient_statistics_give_a_finite_fit_and_gradient(seen):
    counts = 100.0 * (np.arange(60) < seen).reshape(20, 3, 1)
    model, statistics, _, means = planted(np.random.default_rng(0), counts=counts)

    def adapted(statistics):
        return ja.apply_transform(model, ja.mllr(model, statistics, min_frames=0.0)).means

    assert_allclose(adapted(statistics)[0, :seen], means[0, :seen], atol=1e-3)
    assert np.abs(adapted(statistics)).max() < 30
    gradient = jax.grad(lambda s: (adapted(s) ** 2).sum())(statistics)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient))


def test_a_transform_of_another_size_is_refused():
    model, statistics, _, _ = planted(np.random.default_rng(0))
    with pytest.raises(ValueError, match="6 dimensions, the model 5"):
        ja.apply_transform(synthetic.mixtures(np.random.default_rng(0)), ja.mllr(model, statistics))


def test_float32_matches_a_float64_solve_on_real_statistics(en_us, data):
    statistics = ja.accumulate_corpus(en_us, ja.read_corpus(data / "ocean/adapt")[:10]).statistics
    expected = reference.mllr(en_us.mixtures, statistics, ja.structure_mask("full", 39))
    assert_allclose(joined(ja.mllr(en_us.mixtures, statistics)), expected, atol=1e-4)


def test_our_solve_of_bws_statistics_equals_mllr_solves(an4_model, data, workspace, tmp_path):
    peer = workspace(tmp_path, an4_model, ja.read_corpus(data / "an4/etc/an4_test.fileids")[:26])
    peer.sphinx_fe()
    peer.bw()
    ours = ja.mllr(an4_model.mixtures, read_counts(tmp_path / "all"))
    assert_allclose(joined(ours), joined(ja.read_mllr_matrix(peer.mllr_solve())), atol=1e-3)
