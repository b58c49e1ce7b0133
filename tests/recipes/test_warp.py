"""Finding warps, and training, decoding and adapting with them."""

import dataclasses
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import soundfile
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.signal import ShortTimeFFT

import jaxadapt as ja
from jaxadapt.cli.main import run
from jaxadapt.corpus.extraction import corpus_features
from jaxadapt.corpus.warps import Candidates
from jaxadapt.options.decode import DecodeOptions

from .. import synthetic

pytestmark = pytest.mark.optimised

STRETCHES = {"long": 0.86, "middle": 1.0, "short": 1.15}


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    return synthetic.write_corpus(tmp_path_factory.mktemp("warp"), STRETCHES, 6)


@pytest.mark.optimised(False)
def test_grid_and_gradient_find_each_peak_under_vmap():
    peaks, grid = jnp.array([0.437, 0.55, 0.7]), ja.warp_grid(ja.Frontend(alpha=0.46))
    assert_allclose(grid, np.arange(30, 63, 4) / 100, atol=1e-6)
    found = jax.vmap(lambda peak: ja.search_warp(lambda a: -((a - peak) ** 2), grid))(peaks)
    assert_allclose(found.alpha, [0.42, 0.54, 0.62], atol=1e-6)
    assert found.at_edge.tolist() == [False, False, True] and found.scores.shape == (3, 9)
    tuned = jax.vmap(lambda peak, a: ja.tune_warp(lambda a: -((a - peak) ** 2), a))(
        peaks, found.alpha
    )
    assert_allclose(tuned.alpha, peaks, atol=1e-3)
    assert ja.search_warp(lambda a: 0 * a, grid).alpha == grid[4]
    assert 0.99 < ja.tune_warp(lambda a: a, 0.0, optimizer=optax.sgd(50.0)).alphas.max() < 1


def replayed(audio, alpha):
    """Audio whose spectra the warp `alpha` takes back to those of `audio`, by Griffin and Lim."""
    stft, omega = ShortTimeFFT(np.hanning(512), 128, 1), np.linspace(0, np.pi, 257)
    spectra, source = stft.stft(audio), np.asarray(ja.allpass_frequency(alpha, omega))
    level = np.transpose([np.interp(source, omega, frame) for frame in np.abs(spectra.T)])
    for _ in range(10):
        audio = stft.istft(level * np.exp(1j * np.angle(spectra)), k1=len(audio))
        spectra = stft.stft(audio)
    return audio


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_a_planted_warp_of_real_speech_is_recovered(an4_model, data, tmp_path):
    speech = []
    for planted in -0.07, 0.0, 0.05:
        for u in ja.read_corpus(data / "an4/etc/an4_test.fileids")[:13]:
            path = tmp_path / f"{planted}{u.id}.wav"
            soundfile.write(path, replayed(ja.read_audio(u.path), planted), 16000, "FLOAT")
            speech.append(ja.Utterance(path.stem, str(planted), path, u.text))
    warps = ja.warp_corpus(an4_model, speech, search="gradient").warps
    for planted, found in warps.items():
        assert_allclose(
            ja.allpass_compose(found.alpha, -warps["0.0"].alpha), float(planted), atol=0.01
        )


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_the_corpus_search_equals_the_core_on_one_utterance(tone_model, corpus, tmp_path):
    utterance = ja.read_corpus(corpus)[0]
    audio, graph = ja.read_audio(utterance.path), tone_model.graph(utterance.text)

    def score(alpha):
        features = ja.extract_features(tone_model.frontend, audio, alpha)
        volume = len(features) * ja.warp_log_jacobian(tone_model.frontend, alpha)
        return ja.viterbi(graph, ja.score(tone_model.mixtures, features)).log_likelihood + volume

    options = {"search": "gradient", "per": "utterance", "jacobian": True}
    found = ja.warp_corpus(tone_model, [utterance], **options).warps[utterance.id]
    expected = ja.search_warp(score, found.alphas)
    assert_allclose(found.scores, expected.scores, 1e-4)
    assert_allclose(found.alpha, ja.tune_warp(score, 0.0).alpha, atol=0.003)

    ja.save(tone_model, tmp_path / "m")
    (tmp_path / "one").mkdir()
    for path in utterance.path, utterance.path.with_suffix(".txt"):
        shutil.copy(path, tmp_path / "one")
    flags = ["--search", "gradient", "--per", "utterance", "--jacobian"]
    assert run(["warp", f"{tmp_path}/m", f"{tmp_path}/one", f"{tmp_path}/warps", *flags]) == 0
    assert_allclose(float((tmp_path / "warps").read_text().split()[1]), found.alpha, atol=1e-4)


@pytest.mark.parametrize("flags", [[], ["--unsupervised"]])
def test_a_longer_tract_gets_a_larger_alpha(tone_model, corpus, tmp_path, flags):
    ja.save(tone_model, tmp_path / "m")
    assert run(["warp", f"{tmp_path}/m", str(corpus), f"{tmp_path}/warps", *flags]) == 0
    names, alphas = zip(*map(str.split, (tmp_path / "warps").read_text().splitlines()), strict=True)
    # At low frequencies the warp multiplies by (1 + a) / (1 - a).
    assert names == tuple(STRETCHES)
    assert_allclose(np.float64(alphas), [(1 - s) / (1 + s) for s in STRETCHES.values()], atol=0.025)


def test_decoding_and_adapting_with_a_warp_help(tone_model, corpus, tmp_path):
    plain, *warped = (
        ja.decode_corpus(tone_model, corpus, adapt=a).errors.rate
        for a in ("none", "warp", "warp3d")
    )
    assert max(warped) < plain / 2
    reports = ja.adapt_model(tone_model, corpus, tmp_path / "out", method="warp")
    assert reports["long"].choice["alpha"] > 0.03 > -0.03 > reports["short"].choice["alpha"]
    assert all(reports[name].after > reports[name].before + 1 for name in ("long", "short"))


@pytest.mark.slow
def test_normalised_training_raises_the_likelihood(corpus):
    plain, constant, variable = (
        ja.train_model(
            corpus,
            lexicon=synthetic.LEXICON,
            features="melcep",
            projection="none",
            gaussians=2,
            normalize=name,
        )
        for name in ("none", "warp", "warp3d")
    )
    assert (
        plain.rounds[-1].log_likelihood
        < constant.rounds[-1].log_likelihood
        < variable.rounds[-1].log_likelihood
    )
    assert ja.decode_corpus(variable.model, corpus, adapt="warp3d").errors.rate < 5


def test_an_utterance_with_no_path_does_not_decide_its_speakers_warp():
    candidates = Candidates(ja.Frontend(), ja.GridOptions(warps=3))
    best, number = candidates.best(np.float32([[-np.inf] * 3, [-3, -2, -1], [-9, -9, -np.inf]]))
    assert (number, best.score) == (2, -1)


def test_a_speaker_is_given_their_groups_model(tone_model, corpus):
    speech = ja.read_corpus(corpus)
    groups = ja.train_groups(tone_model, {"long": speech[:4], "short": speech[12:16]})
    groups["deaf"] = dataclasses.replace(
        tone_model.mixtures, means=tone_model.mixtures.means.at[:12].add(500)
    )
    for own in speech[4:6], speech[16:]:
        features = [x for _, x in corpus_features(tone_model.frontend, own, {})]
        name, words = ja.recognize_by_group(ja.Recognizer(tone_model), groups, features)
        assert name == own[0].speaker and words == [u.text.split() for u in own]


def test_the_plots_show_their_data():
    first, second, third = Figure().subplots(3)
    estimate = ja.search_warp(lambda a: -abs(a - 0.2), np.float32([0.3, 0.1, 0.2]))
    line = ja.plot_warp_scores({"a": estimate}, first).lines[0]
    assert_allclose(line.get_xydata(), [[0.1, -0.1], [0.2, 0], [0.3, -0.1]], atol=1e-6)
    bars = ja.plot_warp_histograms({"a": [0.1, 0.2], "b": [0.2]}, second).patches
    assert sum(bar.get_height() for bar in bars) == 3
    ja.plot_warp_path(
        ja.Frontend(), np.ones(1600, np.float32), np.zeros(9), [(0, 0.05, "AA")], third
    )
    assert third.images[0].get_array().shape == (257, 9) and third.texts[0].get_text() == "AA"


def test_options_that_would_be_ignored_are_refused(tone_model, tmp_path):
    with pytest.raises(ja.InputError, match="--warp-step has no effect with --adapt warp"):
        DecodeOptions(adapt="warp", warp_step=2)
    melcep = dataclasses.replace(tone_model, frontend=ja.Frontend(analysis="melcep"))
    with pytest.raises(ja.InputError, match="only plain MFCCs"):
        ja.export_sphinx(melcep, tmp_path / "out")


def test_a_language_model_in_another_letter_case_takes_a_warp(tone_model, corpus, tmp_path):
    lines = [f"-0.8 {word}" for word in ["<s>", "</s>", *map(str.upper, synthetic.WORDS)]]
    (tmp_path / "lm").write_text(
        "\n".join(["\\data\\", "ngram 1=7", "\\1-grams:", *lines, "\\end\\"])
    )
    speech = ja.read_corpus(corpus)[6:9]
    assert ja.decode_corpus(tone_model, speech, lm=tmp_path / "lm", adapt="warp").errors.rate == 0
