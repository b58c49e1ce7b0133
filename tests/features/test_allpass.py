"""The all-pass warp, and the front ends that take it."""

import jax
import jax.numpy as jnp
import numpy as np
import pysptk
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.features.rewarp import warp_matrix

from .. import synthetic

FRONTENDS = {
    "mfcc": ja.Frontend(),
    "melcep": ja.Frontend(analysis="melcep", alpha=0.46),
    "lpcc": ja.Frontend(analysis="lpcc"),
}


def spectra(audio):
    frames = np.lib.stride_tricks.sliding_window_view(np.float64(audio), 512)[::160]
    frames = 32768 * frames * np.blackman(512)
    return frames, np.abs(np.fft.rfft(frames)) ** 2


@pytest.fixture(scope="module")
def audio():
    return synthetic.say(np.random.default_rng(0), "ab cad")[0][1600:5600]


@pytest.mark.parametrize("alpha", [-0.6, 0.0, 0.46, 0.8])
@pytest.mark.parametrize("orders", [(12, 12), (256, 24), (3, 30), (0, 0)])
def test_the_matrix_is_sptks_freqt(alpha, orders):
    expected = np.array([pysptk.freqt(c, orders[1], alpha) for c in np.eye(orders[0] + 1)]).T
    assert_allclose(ja.allpass_matrix(alpha, *orders), expected, atol=2e-5)


def test_warps_compose_invert_and_have_the_stated_jacobian():
    omega, matrix = np.linspace(0, np.pi, 50), ja.allpass_matrix
    z = np.exp(-1j * omega[1:-1])
    assert_allclose(
        ja.allpass_frequency(0.3, omega[1:-1]), -np.angle((z - 0.3) / (1 - 0.3 * z)), 1e-5
    )
    both = ja.allpass_compose(0.3, -0.1)
    assert_allclose(
        ja.allpass_frequency(-0.1, ja.allpass_frequency(0.3, omega)),
        ja.allpass_frequency(both, omega),
        atol=1e-5,
    )
    assert_allclose(matrix(-0.1, 60, 12) @ matrix(0.3, 12, 60), matrix(both, 12, 12), atol=1e-5)
    assert_allclose(matrix(-0.3, 60, 12) @ matrix(0.3, 12, 60), np.eye(13), atol=1e-5)
    volume = np.linalg.slogdet(matrix(0.2, 12, 12))[1]
    assert_allclose(ja.allpass_log_jacobian(0.2, 12), volume, 1e-4)
    there = ja.allpass_compose(0.46, 0.2)
    assert_allclose(ja.warp_log_jacobian(FRONTENDS["melcep"], there), 3 * volume, 1e-3)


@pytest.mark.parametrize("alpha", [0.0, 0.46])
def test_the_matrix_is_differentiable_to_third_order(alpha, float64):
    check_grads(lambda a: ja.allpass_matrix(a, 5, 7), [alpha], 3, ["fwd"], eps=1e-6)
    check_grads(lambda a: ja.allpass_matrix(a, 5, 7), [alpha], 2, ["rev"], eps=1e-6)


@pytest.mark.parametrize("alpha", [0.0, 0.3, 0.46, 0.62])
def test_mel_cepstra_of_real_speech_are_sptks(alpha, data):
    paths = [u.path for u in ja.read_corpus(data / "ocean/adapt")[::100]]
    frames, power = spectra(np.concatenate([ja.read_audio(path) for path in paths])[:64000])
    expected = pysptk.mcep(frames, 12, alpha, threshold=1e-8, etype=1, eps=0.01)
    assert_allclose(ja.mel_cepstrum(np.float32(power + 0.01), alpha, 12), expected, atol=1e-3)


def test_mel_cepstra_are_differentiable_twice(audio, float64):
    power = spectra(audio)[1][:2]
    check_grads(lambda a: ja.mel_cepstrum(power, a, 4), [0.3], 2, ["rev"], eps=1e-6, rtol=1e-4)


def test_lpc_cepstra_are_sptks(audio):
    frames, power = spectra(audio + np.random.default_rng(0).normal(0, 0.03, len(audio)))
    power = np.abs(np.fft.rfft(frames, 4096)) ** 2
    expected = pysptk.freqt(pysptk.lpc2c(pysptk.lpc(frames, 16), 200), 12, 0.2)
    assert_allclose(ja.lpc_cepstrum(np.float32(power), 0.2, 12), expected, atol=1e-3)


@pytest.mark.parametrize("name", FRONTENDS)
def test_gradients_in_the_warp_and_waveform_match_finite_differences(name, audio, float64):
    frontend, signal = FRONTENDS[name], np.float64(audio)
    rng = np.random.default_rng(0)
    weights, push = rng.normal(size=(frontend.frames(4000), 39)), rng.normal(0, 0.01, 4000)
    both = jax.jit(
        jax.value_and_grad(
            lambda x: jnp.sum(weights * ja.extract_features(frontend, signal + x[1] * push, x[0]))
        )
    )
    for point in np.array([[0.0, 0], [0.13, 0]]):
        steps = [(both(point + h)[0] - both(point - h)[0]) / 2e-7 for h in 1e-7 * np.eye(2)]
        assert_allclose(both(point)[1], steps, 1e-3)


@pytest.mark.parametrize("name", FRONTENDS)
def test_odd_signals_give_finite_features_and_gradients(name):
    frontend, tone = FRONTENDS[name], np.sin(np.arange(4000) / 3)
    signals = np.float32([0 * tone, 0 * tone + 0.5, tone, np.sign(tone)])
    both = jax.value_and_grad(lambda *x: jnp.sum(ja.extract_features(frontend, *x) ** 2), (0, 1))
    results = jax.vmap(both, (0, None))(signals, frontend.alpha + 0.1)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(results))


@pytest.mark.parametrize("name", FRONTENDS)
def test_the_linear_map_follows_the_warp_of_a_smooth_spectrum(name):
    frontend = ja.Frontend(
        analysis=name, alpha=FRONTENDS[name].alpha, remove_noise=False, pre_emphasis=0.0
    )
    # A click in the middle of each frame, through a filter that changes halfway.
    audio = np.zeros(8000, np.float32)
    for start in range(200, 7600, 480):
        audio[start : start + 3] = [0.5, 0.3, 0.2] if start < 4000 else [0.5, -0.4, 0.1]
    alpha = frontend.alpha + 0.08
    plain, warped = (
        np.asarray(ja.extract_features(frontend, audio, a))[[0, 30], 1:13] for a in (None, alpha)
    )
    plain, warped = plain[0] - plain[1], warped[0] - warped[1]
    guess = warp_matrix(frontend, alpha)[1:13, 1:13] @ plain
    assert np.linalg.norm(guess - warped) < 0.25 * np.linalg.norm(plain - warped)


def test_the_usual_mel_cepstra_are_one_call_and_the_default_stays():
    assert ja.Frontend.mel_cepstral() == ja.Frontend(analysis="melcep", alpha=0.46)
    assert ja.Frontend(analysis="melcep").alpha == 0 < ja.Frontend.mel_cepstral(8000).alpha < 0.4
