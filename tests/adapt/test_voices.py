"""Eigenvoices, and priors that are learned."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja

from .. import synthetic

RNG = np.random.default_rng(0)
MODEL = synthetic.mixtures(RNG, states=8)
DIRECTIONS = np.float32(RNG.normal(size=(2, *MODEL.means.shape)) * [[[[1.0]]], [[[0.5]]]])


def speakers(places, frames, rng):
    """Statistics of so many frames for each Gaussian, drawn from voices in the plane."""
    spread = np.sqrt(MODEL.variances / frames)
    means = (MODEL.means + np.tensordot(y, DIRECTIONS, 1) + rng.normal(0, spread) for y in places)
    each = [synthetic.statistics_at(MODEL, own, frames) for own in means]
    return jax.tree.map(lambda *x: np.stack(x), *each)


def test_the_place_is_that_of_weighted_ridge_regression():
    rng = np.random.default_rng(1)
    counts, means = rng.uniform(0, 3, (8, 3, 2)), rng.normal(size=MODEL.means.shape)
    statistics, voices = synthetic.statistics_at(MODEL, means, counts), ja.Eigenvoices(DIRECTIONS)
    roots = np.sqrt(np.repeat(counts, MODEL.streams, -1) / MODEL.variances).ravel()
    rows = np.vstack([DIRECTIONS.reshape(2, -1).T * roots[:, None], np.diag(np.sqrt([3, 50]))])
    expected = np.linalg.lstsq(rows, np.append((means - MODEL.means).ravel() * roots, [0, 0]))[0]
    adapted, place = ja.eigenvoice_estimate(MODEL, statistics, voices, np.float32([3, 50]))
    assert_allclose(place, expected, 1e-3)
    assert_allclose(adapted.means, MODEL.means + np.tensordot(expected, DIRECTIONS, 1), atol=1e-3)
    for own, prior in (0 * statistics, 0.0), (statistics, np.inf):
        assert not ja.eigenvoice_estimate(MODEL, own, voices, prior)[1].any()


def test_training_finds_the_plane_and_its_spread():
    rng = np.random.default_rng(2)
    places = rng.normal(size=(30, 2))
    found = ja.train_eigenvoices(MODEL, speakers(places, 5000.0, rng), 2).directions.reshape(2, -1)
    plane = DIRECTIONS.reshape(2, -1)
    assert_allclose(found.T @ found, plane.T @ np.cov(places.T) @ plane, atol=0.2)


@pytest.mark.slow
def test_tuning_finds_the_priors_that_made_the_speakers():
    """Frames are independent here, so the right prior is 1, and MLLR and MAP only add noise."""
    rng = np.random.default_rng(3)
    places = rng.normal(size=(200, 2))
    seen, held = (speakers(places, frames, rng) for frames in (0.02, 100.0))
    start, voices = ja.Priors(30.0, 3.0, 0.3), ja.Eigenvoices(DIRECTIONS)
    tuned, curve = ja.tune_priors(MODEL, seen, held, voices, start=start, steps=60)
    assert tuned.voices == pytest.approx(1, abs=0.4) and tuned.transform > 10 and tuned.means > 1
    adapted = jax.vmap(ja.chain_estimate, (None, 0, None, None))(MODEL, seen, tuned, voices)
    assert jax.vmap(ja.expected_log_likelihood)(adapted, held).sum() == pytest.approx(curve.max())


@pytest.mark.optimised
@pytest.mark.slow
def test_a_bank_of_ten_has_eigenvoices_and_selection_stays(tone_model, tmp_path):
    stretches = {f"s{i}": x for i, x in enumerate(np.linspace(0.94, 1.06, 10))}
    corpus = ja.read_corpus(synthetic.write_corpus(tmp_path / "data", stretches, 2))
    ja.build_bank(tone_model, corpus[:-2], tmp_path / "bank")
    assert ja.Bank(tone_model, tmp_path / "bank").voices is None
    ja.build_bank(tone_model, corpus[-2:], tmp_path / "bank", add=True)
    first, *others = ja.read_corpus(synthetic.write_corpus(tmp_path / "new", {"a": 1.05}, 3, 1))
    placed, selected = (
        ja.Bank(tone_model, tmp_path / "bank", nearest=nearest)([ja.read_audio(first.path)])
        for nearest in (False, True)
    )
    assert set(placed.chosen.values()) == {1} and len(set(selected.chosen.values())) > 1
    pooled = ja.Bank(tone_model, tmp_path / "bank").voices[0]
    before, after = (
        ja.accumulate_corpus(dataclasses.replace(tone_model, mixtures=m), others)
        for m in (pooled, placed.model.mixtures)
    )
    assert after.log_likelihood > before.log_likelihood + before.frames
