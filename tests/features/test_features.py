import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxadapt as ja
from benchmarks.sphinxtrain import read_cepstra
from jaxadapt.corpus.extraction import with_features
from jaxadapt.features.spectrum import _power

from .. import synthetic

PLAIN = {"normalize_mean": "none", "layout": "1s_c"}
TIME = np.arange(8000, dtype=np.float32) / 16000


@pytest.fixture(scope="module")
def audio():
    return synthetic.say(np.random.default_rng(0), "ab cad")[0][:8000]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"remove_noise": False, "cosine_transform": "legacy", "filters": 40, "lifter": 0},
        {"cosine_transform": "htk", "round_filters": False, "unit_area": False, "remove_dc": True},
        {"sample_rate": 8000, "fft_size": 256, "highest_hz": 3500.0, "filters": 15, "lifter": 21},
    ],
)
def test_cepstra_match_sphinx_fe(changes, tone_model, en_us, data, workspace, tmp_path):
    frontend = dataclasses.replace(en_us.frontend, **changes)
    model = dataclasses.replace(tone_model, frontend=frontend)
    utterances = [
        dataclasses.replace(u, text="ab") for u in ja.read_corpus(data / "ocean/adapt")[::80]
    ]
    workspace(tmp_path, model, utterances).sphinx_fe()
    recordings = [(u, ja.read_audio(u.path, frontend.sample_rate)) for u in utterances]
    for utterance, ours in with_features(dataclasses.replace(frontend, **PLAIN), recordings):
        assert_allclose(ours, read_cepstra(tmp_path / f"mfc/{utterance.id}.mfc"), atol=2e-3)


def test_mean_normalisation_and_deltas(audio):
    audio = np.concatenate([np.zeros(2000, np.float32), audio[:6000]])
    cepstra = np.asarray(ja.extract_features(ja.Frontend(**PLAIN), audio))
    assert (cepstra[:, 0] < 0).any()
    c = np.pad(cepstra - cepstra[cepstra[:, 0] >= 0].mean(0), [(4, 4), (0, 0)], "edge")
    t = np.arange(len(cepstra)) + 4
    static, delta, long = c[t], c[t + 2] - c[t - 2], c[t + 4] - c[t - 4]
    second = (c[t + 3] - c[t - 1]) - (c[t + 1] - c[t - 3])
    assert_allclose(
        ja.extract_features(ja.Frontend(), audio), np.hstack([static, delta, second]), atol=1e-3
    )
    energy = [static[:, :1], delta[:, :1], second[:, :1]]
    four = np.hstack([static[:, 1:], delta[:, 1:], long[:, 1:], *energy, second[:, 1:]])
    assert_allclose(ja.extract_features(ja.Frontend(layout="s2_4x"), audio), four, atol=1e-3)


@pytest.mark.parametrize("filler", [0, 1e30, np.nan])
def test_padded_and_packed_equal_alone(filler, audio):
    frontend, lengths = (
        ja.Frontend(dither=True, normalize_variance=True),
        np.array([3000, 570, 8000]),
    )
    padded = np.where(np.arange(8000) < lengths[:, None], audio, np.float32(filler))
    batch = jax.vmap(ja.extract_features, (None, 0, None, 0))(frontend, padded, None, lengths)
    packed = with_features(frontend, [(n, audio[:n]) for n in lengths])
    for row, (n, features) in zip(batch, packed, strict=True):
        alone = ja.extract_features(frontend, audio[:n])
        assert_allclose(row[: len(alone)], alone, atol=1e-3)
        assert_allclose(features, alone, atol=1e-3)
        assert not row[len(alone) :].any()
    gradient = jax.grad(lambda x: (ja.extract_features(frontend, x, length=3000) ** 2).sum())(
        padded[0]
    )
    assert np.isfinite(gradient).all() and not gradient[3000:].any()


@pytest.mark.parametrize(
    "signal",
    [
        0 * TIME,
        0 * TIME + 0.5,
        np.sin(6283 * TIME),
        np.sign(np.sin(700 * TIME)),
        np.sin(6283 * TIME) * (TIME > 0.3),
    ],
    ids=["silence", "dc", "tone", "clipped", "silence then tone"],
)
def test_degenerate_audio_has_finite_features_and_gradients(signal):
    value, gradient = jax.value_and_grad(
        lambda x: (ja.extract_features(ja.Frontend(), x) ** 2).sum()
    )(signal)
    assert np.isfinite(value) and np.isfinite(gradient).all()


def test_gradient_in_the_waveform_matches_finite_differences(audio, float64):
    signal = jnp.asarray(audio[1500:3000], float)
    check_grads(
        lambda x: ja.extract_features(ja.Frontend(), x), [signal], 1, ["rev"], eps=1e-8, rtol=1e-4
    )


def test_frame_counts():
    assert [ja.Frontend().frames(n) for n in (0, 1, 409, 410, 569, 570)] == [0, 1, 1, 2, 2, 3]
    assert ja.extract_features(ja.Frontend(), jnp.zeros(0)).shape == (0, 39)


def test_the_spectrum_that_avoids_the_fft_of_jax_0_11_is_the_same(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (0, 11, 2))
    x = np.float32(np.random.default_rng(0).normal(size=410))
    assert "fft" not in str(jax.make_jaxpr(lambda x: _power(x, 512))(x))
    assert_allclose(_power(jax.numpy.asarray(x), 512), abs(np.fft.rfft(x, 512)) ** 2, 1e-3, 1e-3)
