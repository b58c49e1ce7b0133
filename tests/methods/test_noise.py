"""Fitting a model to noise, against plain NumPy and against speech whose phones are known."""

import dataclasses

import jax
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt import methods
from jaxadapt.features.envelope import envelope_of

from .. import synthetic

HISS = 0.08  # the chords have 0.1, so this is about 0 dB with their pauses


def write(root, hiss, lead=0.0, count=6):
    """Returns the time at which each utterance's first word starts."""
    rng, starts = np.random.default_rng(0), []
    (root / "me").mkdir(parents=True)
    for number in range(count):
        audio, phones = synthetic.say(rng, text := synthetic.sentence(rng))
        audio = np.r_[rng.normal(0, 0.2, int(16000 * lead)), audio]
        soundfile.write(root / f"me/{number}.wav", audio + rng.normal(0, hiss, len(audio)), 16000)
        (root / f"me/{number}.txt").write_text(text)
        starts.append(lead + np.argmax(phones != 4) / 16000)
    return starts


@pytest.mark.parametrize(
    "settings",
    [{}, {"analysis": "melcep"}, {"magnitude": True}, {"analysis": "plp"}, {"energy": "raw"}],
    ids=str,
)
def test_the_envelope_says_what_a_gain_does_to_the_features(settings):
    frontend = ja.Frontend(remove_noise=False, normalize_mean="none", layout="1s_c", **settings)
    audio = np.random.default_rng(0).normal(0, 0.05, 1600).astype(np.float32)
    quiet, loud = (ja.extract_features(frontend, gain * audio)[2] for gain in (1, 3))
    assert_allclose(loud - quiet, np.log(9) * envelope_of(frontend).to_features.sum(0), atol=0.02)


def test_clean_speech_leaves_the_model_as_it_is(tone_model, tmp_path):
    write(tmp_path, 0)
    result = ja.adapter(tone_model, methods.VTS())(ja.batch_speakers(tone_model, tmp_path)[0])
    assert result.snr > 20 and not result.compensated
    assert np.array_equal(result.mixtures.means, tone_model.mixtures.means)


def test_a_model_whose_triphones_have_the_noise_does_not_get_it_twice(tone_model, tmp_path):
    write(tmp_path, HISS)
    parts = list(ja.batch_corpus(tone_model, tmp_path))
    clean = tone_model.mixtures
    assert methods.VTS()(tone_model, ja.Speaker(clean, parts)).compensated
    matched = ja.adapter(tone_model, "ml")(parts).mixtures
    # As in a noisy bank, the spoken phones' context-free states have seen no noise.
    names = "means", "variances", "weights"
    both = ja.Mixtures(*(np.concatenate([getattr(x, n) for x in (clean, matched)]) for n in names))
    triphones = synthetic.topology(triphones=True)
    states = tone_model.topology.states[triphones.unit_phones] + len(clean.means)
    states[:4] -= len(clean.means)
    topology = dataclasses.replace(triphones, states=states)
    model = ja.Model(tone_model.frontend, both, topology, tone_model.lexicon)
    result = methods.VTS()(model, ja.Speaker(both, parts))
    assert result.snr < 13 and not result.compensated
    assert np.array_equal(result.mixtures.means, both.means)


def test_noise_is_fitted_and_wrong_transcripts_are_still_caught(tone_model, tmp_path):
    write(data := tmp_path / "data", HISS)
    (data / "me/2.txt").write_text("dc " * 7)
    (report,) = ja.adapt_model(tone_model, data, tmp_path / "out", method="mllr").values()
    assert report.applied.startswith("noise (VTS), ") and report.snr < 13
    assert [*report.skipped] == ["2"] and "signal-to-noise ratio" in report.skipped["2"]
    assert not (tmp_path / "out/me/mllr_matrix").exists()
    (report,) = ja.adapt_model(tone_model, data, tmp_path / "same", method="none").values()
    written = ja.load_model(tmp_path / "same/me").mixtures
    assert report.used == 5 and np.array_equal(written.means, tone_model.mixtures.means)


def test_in_noise_the_report_leaves_out_only_the_steps_that_did_nothing(tone_model, tmp_path):
    class nothing_new(methods.Method):
        def __call__(self, model, speaker):
            return ja.Adapted(speaker.mixtures, speaker)

    write(data := tmp_path / "data", HISS)
    method = methods.chain(methods.Unchanged(), methods.MLLR(min_frames=1e6), nothing_new())
    (report,) = ja.adapt_model(tone_model, data, tmp_path / "out", method=method).values()
    assert report.applied == "noise (VTS), nothing_new"


@pytest.mark.parametrize(("hiss", "lead"), [(HISS, 0), (0, 2)])
def test_words_keep_their_times_in_noise_and_after_it(hiss, lead, tone_model, tmp_path):
    starts = write(tmp_path, hiss, lead)
    found = ja.align_corpus(tone_model, tmp_path).details.values()
    assert_allclose([x.words[0].start for x in found], starts, atol=0.04)
    marked = [[round(gap.end - gap.start) for gap in x.untranscribed] for x in found]
    assert marked == [[2] if lead else []] * 6


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxadapt.Notice")
def test_clean_speech_is_found_in_a_minute_that_is_mostly_babble(data):
    corpus = {u.id: u for u in ja.read_corpus(data / "libri/test")}
    said = [corpus[f"19-198-00{number}"] for number in range(14, 19)]
    audio = [ja.read_audio(u.path, start=u.start, end=u.end) for u in said]
    audio.insert(1, np.resize(ja.read_audio(data / "noise/babble.flac"), 100 * 16000))
    timed = ja.Aligner("en-us")(np.concatenate(audio), " ".join(u.text for u in said))
    resumed = sum(map(len, audio[:2])) / 16000
    later = [word.label.lower() for word in timed.words if word.start > resumed]
    assert later == " ".join(u.text for u in said[1:]).lower().split()


@pytest.mark.slow
def test_the_gradient_matches_finite_differences(tmp_path, float64):
    model = synthetic.tone_model(ja.Frontend(layout="1s_c"))
    write(tmp_path, HISS, count=2)
    speech = ja.batch_speakers(model, tmp_path)[0]
    speech = dataclasses.replace(speech, features=np.float64(speech.features))
    start = jax.tree.map(lambda x: np.float64(x) if x.dtype.kind == "f" else x, model.mixtures)
    direction = np.random.default_rng(0).normal(size=start.means.shape)

    def moved(step):
        mixtures = dataclasses.replace(start, means=start.means + step * direction)
        result = methods.VTS()(model, ja.Speaker(mixtures, [ja.Batch(speech)]))
        return (result.mixtures.means * direction + result.mixtures.variances).sum()

    slope = jax.grad(moved)(0.0)
    assert abs(slope - np.sum(direction**2)) > 1  # which is the slope if nothing is fitted
    assert_allclose(slope, (moved(1e-5) - moved(-1e-5)) / 2e-5, rtol=1e-4)
