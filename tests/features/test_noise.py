"""Mixing noise in, and subtracting it."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.corpus.extraction import audio_features
from jaxadapt.features.noise import quiet_spectrum

from .. import synthetic

KEY = jax.random.key(0)
SUBTRACTING = ja.Frontend(remove_noise=False, subtraction=ja.Subtraction())


@pytest.fixture(scope="module")
def audio():
    return synthetic.say(np.random.default_rng(0), "ab cad")[0][:16000]


def hiss(count):
    return np.float32(np.random.default_rng(1).normal(size=count) * np.linspace(0.1, 2, count))


@pytest.mark.parametrize("count", [700, 50_000])
@pytest.mark.parametrize("snr", [-20.0, 0.0, 15.0, 40.0])
def test_the_mixed_ratio_is_the_one_asked_for(audio, snr, count):
    padded = np.concatenate([audio, np.full(500, np.nan, np.float32)])
    mixed = np.asarray(ja.mix_noise(padded, hiss(count), snr, KEY, len(audio)))
    added = mixed[:16000] - audio
    assert_allclose(10 * np.log10(np.mean(audio**2) / np.mean(added**2)), snr, atol=0.01)
    assert not mixed[16000:].any()
    assert np.allclose(added[700:], added[:-700], atol=1e-6) == (count == 700)


def test_the_key_picks_the_stretch_and_silent_noise_adds_nothing(audio):
    a, b, c = (ja.mix_noise(audio, hiss(50_000), 10.0, jax.random.key(k)) for k in (0, 0, 1))
    assert np.array_equal(a, b) and not np.allclose(a, c)
    assert np.array_equal(ja.mix_noise(audio, np.zeros(9, np.float32), 10.0, KEY), audio)


def test_subtraction_follows_the_formula_on_both_sides_of_the_floor():
    power, noise = np.float32([[10, 3, 0], [4.5, 6.5, 1]]), np.float32([2, 3, 1])
    assert_allclose(ja.subtract_spectrum(power, noise), [[6, 0.75, 0], [0.5, 0.5, 0.25]])
    assert_allclose(ja.subtract_spectrum(power, noise, 1.5, 0.1)[0], [7, 0.03, 0], 1e-6)


def test_the_noise_is_that_of_each_utterances_quietest_fifth():
    power = np.float32(np.random.default_rng(0).exponential(size=(36, 4)))
    position, count = np.r_[:12, :24], np.repeat([10, 21], [12, 24])
    found = quiet_spectrum(power, position, count)
    for row, own, quiet in (0, power[:9], 2), (20, power[12:32], 5):
        assert_allclose(found[row], own[own.sum(1).argsort()[:quiet]].mean(0), 1e-5)


@pytest.mark.parametrize("recorded", [False, True])
def test_the_front_end_takes_steady_noise_down(audio, recorded):
    noise = np.float32(np.random.default_rng(0).normal(0, 0.02, 32000))
    plain = ja.Frontend(remove_noise=False, normalize_mean="none", layout="1s_c")
    rule = ja.Subtraction(noise=ja.noise_spectrum(plain, noise[16000:]) if recorded else None)
    clean, noisy = (ja.extract_features(plain, x) for x in (audio, audio + noise[:16000]))
    helped = ja.extract_features(
        dataclasses.replace(plain, subtraction=rule), audio + noise[:16000]
    )
    assert np.abs(helped - clean)[:, 0].mean() < 0.75 * np.abs(noisy - clean)[:, 0].mean()


def test_packed_equals_alone_and_odd_noise_keeps_gradients_finite(audio):
    packed = audio_features(SUBTRACTING, [audio[:5000], audio])[1]
    assert np.median(np.abs(packed - ja.extract_features(SUBTRACTING, audio))) < 1e-4

    def total(audio, noise, factor):
        frontend = dataclasses.replace(SUBTRACTING, subtraction=ja.Subtraction(factor))
        return (ja.extract_features(frontend, ja.mix_noise(audio, noise, -30.0, KEY)) ** 2).sum()

    both = jax.jit(jax.value_and_grad(total, (0, 1, 2)))
    for signal, noise in (0 * audio, hiss(900)), (audio, 0 * hiss(900)), (audio, hiss(900)):
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(both(signal, noise, 2.0)))
    assert both(audio, hiss(900), 2.0)[1][2] != 0


def test_subtraction_is_saved_with_the_model_and_refused_by_sphinx(tone_model, tmp_path):
    frontend = ja.Frontend(subtraction=ja.Subtraction(1.5, 0.25, np.ones(257, np.float32)))
    ja.save(dataclasses.replace(tone_model, frontend=frontend), tmp_path / "m")
    assert eqx.tree_equal(ja.load_model(tmp_path / "m").frontend, frontend)
    with pytest.raises(ja.InputError, match="no spectral subtraction"):
        ja.export_sphinx(ja.load_model(tmp_path / "m"), tmp_path / "out")
