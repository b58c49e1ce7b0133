"""Pitch and voicing, against the truth and against Kaldi."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.corpus.extraction import audio_features
from jaxadapt.features.frontend import MFA_FEATURES

KINDS = "voicing", "normalized", "delta", "log"
FRONTEND = ja.Frontend(**MFA_FEATURES, layout="1s_c", pitch=KINDS)
STORED = Path(__file__).parents[1] / "fixtures/kaldi"


def sung():
    """A buzz that glides from 120 to 240 Hz, and is broken by noise; and each sample's pitch."""
    hz = np.geomspace(120, 240, 16000)
    buzz = sum(np.sin(2 * np.pi * n * hz.cumsum() / 16000) / n for n in range(1, 9))
    buzz[6000:8000] = 0
    audio = 0.2 * buzz + np.random.default_rng(0).normal(0, 0.01, len(hz))
    return np.float32(np.round(audio * 32768) / 32768), hz


@pytest.mark.parametrize("edges", ["snipped", "centred"])
def test_they_are_kaldis(edges):
    """Stored from compute-and-process-kaldi-pitch-feats, with --max-f0=800 and no noise."""
    theirs = np.loadtxt(STORED / f"pitch-{edges}.txt")
    ours = ja.extract_features(dataclasses.replace(FRONTEND, centred=edges == "centred"), sung()[0])
    assert len(ours) == len(theirs) and np.median(np.abs(ours[:, 13:] - theirs)) < 1e-3
    assert_allclose(ours[:, 13:], theirs, atol=0.06)


def test_the_pitch_is_the_true_one_and_noise_is_unvoiced():
    audio, hz = sung()
    voicing, *_, log_pitch = np.asarray(ja.extract_features(FRONTEND, audio))[:, 13:].T
    voiced = np.r_[2:33, 52:94]
    assert_allclose(np.exp(log_pitch[voiced]), hz[160 * voiced + 200], 0.02)
    assert voicing[voiced].max() < -0.8 and voicing[39:46].min() > -0.3


def test_other_utterances_padding_and_warps_change_nothing():
    audio = sung()[0]
    alone = np.asarray(ja.extract_features(FRONTEND, audio))
    packed = audio_features(FRONTEND, [audio[:3001], audio, np.zeros(4000, np.float32), audio[:9]])
    assert_allclose(packed[1][:, 13:], alone[:, 13:], atol=1e-4)
    assert all(np.isfinite(x).all() for x in packed)
    padded = np.pad(audio, (0, 999), constant_values=np.nan)
    warped = ja.extract_features(FRONTEND, padded, 0.1, len(audio))[: len(alone)]
    assert_allclose(warped[:, 13:], alone[:, 13:], atol=1e-4)
    means = np.float32(np.random.default_rng(0).normal(size=(1, 2, 17)))
    model = ja.Mixtures(means, np.ones_like(means), np.full((1, 2), 0.5, np.float32))
    moved = np.asarray(ja.warp_mixtures(model, FRONTEND, 0.1).means)
    assert_allclose(moved[..., 13:], means[..., 13:], 1e-6)
    assert np.abs(moved - means).max() > 0.1


def test_the_derivative_in_the_audio(float64):
    rng = np.random.default_rng(0)
    audio, direction = np.float64(sung()[0][4000:9000]), rng.normal(size=5000)
    mix = rng.normal(size=(FRONTEND.frames(5000), 4))

    def total(audio):
        return (ja.extract_features(FRONTEND, audio)[:, 13:] * mix).sum()

    slope = jax.jit(jax.grad(total))
    expected = (total(audio + 1e-8 * direction) - total(audio - 1e-8 * direction)) / 2e-8
    assert slope(audio) @ direction == pytest.approx(float(expected), 1e-4)
    assert np.isfinite(slope(0 * audio)).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pitch": ("height",)}, "must be a tuple of voicing"),
        ({"pitch_range": (400.0, 50.0)}, "from 400.0 to 50.0 Hz"),
        ({"sample_rate": 17000}, "at 17000 Hz"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(FRONTEND, **settings)


def test_a_long_recording_has_the_pitch_of_its_parts():
    audio = sung()[0]
    whole, short = (ja.extract_features(FRONTEND, np.tile(audio, n))[:, -1] for n in (36, 3))
    assert_allclose(whole[3400:3500], short[100:200], atol=0.02)
