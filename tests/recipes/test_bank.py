"""The speaker bank."""

import dataclasses
import json
import shutil

import jax
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.adapt.bank import speaker_weights
from jaxadapt.cli.main import run
from jaxadapt.io.bank import sum_speakers
from jaxadapt.io.corpus import by_speaker

from .. import synthetic
from ..io.test_store import VERSION_1, things

STRETCHES = {"a": 0.86, "b": 0.93, "c": 1.0, "d": 1.08, "e": 1.16}


@pytest.fixture(scope="module")
def root(tmp_path_factory, tone_model):
    root = tmp_path_factory.mktemp("bank")
    synthetic.write_corpus(root / "data", STRETCHES, 5)
    synthetic.write_corpus(root / "new", {"high": 1.15, "low": 0.87}, 4, seed=1)
    ja.export_sphinx(tone_model, root / "model")
    soundfile.write(root / "noise.wav", np.random.default_rng(0).normal(0, 0.1, 9000), 16000)
    assert run(["bank", f"{root}/model", f"{root}/data", f"{root}/bank"]) == 0
    return root


@pytest.fixture(scope="module")
def model(root):
    return ja.load_model(root / "model")


def voice(root, name):
    return [ja.read_audio(root / f"new/{name}/{name}0.wav")]


def assert_close(a, b):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert_allclose(x, y, rtol=5e-3, atol=5e-3)


def test_everyone_with_no_smoothing_is_one_em_pass(root, model, tmp_path):
    corpus = [u for u in ja.read_corpus(root / "data") if u.speaker in "bcd"]
    assert not ja.build_bank(model, corpus, tmp_path / "bank").skipped
    bank = ja.Bank(model, tmp_path / "bank", select=3, smoothing=0, temperature=np.inf)
    expected = ja.ml_estimate(model.mixtures, ja.accumulate_corpus(model, corpus).statistics)
    assert_close(bank(voice(root, "low")).model.mixtures, expected)


def test_the_jitted_function_under_vmap_gives_what_the_bank_gives(root, model):
    bank = ja.Bank(model, root / "bank", select=2, smoothing=7.0, temperature=30.0)
    each = [sum_speakers(root / "bank", row, model.mixtures) for row in np.eye(5)]
    stored = model.mixtures, bank.index.gmms, jax.tree.map(lambda *x: np.stack(x), *each)
    features, lengths = np.full((2, 400, 39), np.nan, np.float32), []
    for row, name in zip(features, ("low", "high"), strict=True):
        own = ja.extract_features(model.frontend, *voice(root, name))
        row[: len(own)] = own
        lengths.append(len(own))
    adapted, weights = jax.vmap(
        lambda x, n: ja.bank_estimate(*stored, x, n, select=2, smoothing=7.0, temperature=30.0)
    )(features, np.array(lengths))
    assert (weights > 0).tolist() == [[1, 1, 0, 0, 0], [0, 0, 0, 1, 1]]
    assert_close(jax.tree.map(lambda x: x[1], adapted), bank(voice(root, "high")).model.mixtures)


def test_only_the_louder_half_is_scored_and_weights_are_soft():
    rng = np.random.default_rng(0)
    gmms = [synthetic.mixtures(rng, states=1, streams=(5,)) for _ in range(3)]
    frames = np.float32(rng.normal(size=(9, 5)))
    louder = frames[np.argsort(-frames[:, 0])[:5]]
    found = ja.speaker_scores(jax.tree.map(lambda *x: np.stack(x), *gmms), frames)
    assert_allclose(found, [ja.score(gmm, louder).mean() for gmm in gmms], 1e-5)
    assert_allclose(speaker_weights(np.log(np.float32([1, 6, 2])), 2, 1.0), [0, 1.5, 0.5], 1e-5)


def test_only_the_chosen_are_read_and_damage_is_named(root, model, tmp_path):
    copy = shutil.copytree(root / "bank", tmp_path / "bank")
    (copy / "speakers/4/arrays.safetensors").write_bytes(b"cut")
    assert list(ja.Bank(model, copy, select=2)(voice(root, "low")).chosen) == ["a", "b"]
    with pytest.raises(ja.InputError, match=r"speakers/4/arrays\.safetensors: cut short"):
        ja.Bank(model, copy, select=2)(voice(root, "high"))


def test_a_bank_gains_speakers_in_place(root, model, tmp_path):
    speech, out = ja.read_corpus(root / "data"), tmp_path / "bank"
    ja.build_bank(model, speech[:10], out)
    with pytest.raises(ja.InputError, match="already has the speakers b"):
        ja.build_bank(model, speech[5:], out, add=True)
    with pytest.raises(ja.InputError, match="was made with no --noise"):
        ja.build_bank(model, speech[10:], out, add=True, noise=root / "noise.wav", snr=5)
    ja.build_bank(model, speech[10:], out, add=True)
    grown, whole = (ja.Bank(model, path)(voice(root, "high")) for path in (out, root / "bank"))
    assert list(grown.chosen) == list(whole.chosen)
    assert_close(grown.model.mixtures, whole.model.mixtures)


def test_another_model_and_silent_noise_are_refused(root, model, tmp_path):
    other = model.with_mixtures(dataclasses.replace(model.mixtures, means=model.mixtures.means + 1))
    with pytest.raises(ja.InputError, match=f"{model.fingerprint}, and .* {other.fingerprint}"):
        ja.Bank(other, root / "bank")
    soundfile.write(tmp_path / "hush.wav", np.zeros(99), 16000)
    with pytest.raises(ja.InputError, match=r"hush\.wav: is silent"):
        ja.build_bank(model, root / "data", tmp_path / "out", noise=tmp_path / "hush.wav", snr=5)
    assert not (tmp_path / "out").exists()


def test_one_untranscribed_utterance_helps_and_other_methods_start_from_it(root, model, tmp_path):
    speech, bank = ja.read_corpus(root / "new"), {"bank": root / "bank", "select": 2}
    mute = [dataclasses.replace(u, text=None) for u in speech]
    ja.adapt_model(model, mute, tmp_path / "one", method="none", max_utterances=1, **bank)
    report = json.loads((tmp_path / "one/report.json").read_text())["speakers"]["high"]
    assert report["used"] == 1 and list(report["chosen"]) == ["e", "d"]
    adapted = ja.load_model(tmp_path / "one/high", synthetic.LEXICON)
    before, after = (ja.accumulate_corpus(m, speech[1:4]) for m in (model, adapted))
    assert after.log_likelihood > before.log_likelihood + 5 * before.frames

    plain, helped = (
        ja.adapt_model(model, speech, tmp_path / name, method="map", **options)["high"]
        for name, options in (("plain", {}), ("helped", bank))
    )
    assert helped.after > plain.after and helped.applied == "bank (2 speakers), MAP"


@pytest.mark.slow
def test_a_noisy_bank_recognises_noisy_speech(root, model, tmp_path, capsys):
    noise, out = ja.read_audio(root / "noise.wav"), tmp_path / "bank"
    speech = ja.read_corpus(shutil.copytree(root / "new", tmp_path / "new"))
    for u in speech:
        soundfile.write(
            u.path, ja.mix_noise(ja.read_audio(u.path), noise, -3.0, jax.random.key(1)), 16000
        )
    flags = ["--noise", f"{root}/noise.wav", "--snr", "-5", "0", "--subtract"]
    assert run(["bank", f"{root}/model", f"{root}/data", str(out), *flags]) == 0
    plain = ja.decode_corpus(model, speech).errors.rate
    assert ja.decode_corpus(model, speech, adapt="bank", bank=out, select=2).errors.rate < plain / 3

    assert (
        run(
            [
                "adapt",
                f"{root}/model",
                f"{tmp_path}/new",
                f"{tmp_path}/out",
                "--bank",
                str(out),
                "--method",
                "mllr",
            ]
        )
        == 0
    )
    assert "our own format" in capsys.readouterr().err
    assert ja.load_model(tmp_path / "out/low").frontend.subtraction.factor == 2

    # The first pass hears with the bank's front end, which is not the given model's.
    heard = ja.adapt_model(
        model, speech, tmp_path / "heard", bank=out, select=2, method="mllr", unsupervised=True
    )
    assert all(x.used == 4 and x.after > x.before for x in heard.values())


def test_the_older_method_has_classes_that_fit_new_noisy_speech_better_than_one(
    root, model, tmp_path
):
    noise = ja.read_audio(root / "noise.wav")
    noisy = ja.read_corpus(shutil.copytree(root / "data", tmp_path / "data"))
    for u in noisy:
        soundfile.write(
            u.path, ja.mix_noise(ja.read_audio(u.path), noise, 10.0, jax.random.key(1)), 16000
        )
    selected = ja.Selected(model, dict.fromkeys("bd", 1.0))
    classes = ja.mllr_on_noisy_speakers(selected, root / "data", noise, 10.0)
    seen = ja.accumulate_corpus(model, [u for u in noisy if u.speaker in "bd"]).statistics
    one = ja.apply_transform(model.mixtures, ja.mllr(model.mixtures, seen))

    def from_affine(mixtures):
        old, new = (np.reshape(x.means, (-1, 39)) for x in (model.mixtures, mixtures))
        xi = np.column_stack([np.ones(len(old)), old])
        return np.abs(xi @ np.linalg.lstsq(xi, new)[0] - new).max()

    assert from_affine(one) < 1e-3 and from_affine(classes) > 0.1
    unseen = [u for u in noisy if u.speaker == "c"]
    scores = [
        ja.accumulate_corpus(model.with_mixtures(x), unseen).log_likelihood
        for x in (model.mixtures, one, classes)
    ]
    assert scores[0] < scores[1] < scores[2]


def test_a_version_1_bank_opens():
    model, statistics = things()["model"], things()["statistics"]
    bank = ja.Bank(model, VERSION_1 / "bank")
    assert (bank.index.speakers, bank.index.snr) == (("a",), (15.0,))
    assert bank.start.frontend.subtraction.factor == 2
    assert_close(sum_speakers(bank.path, np.ones(1), model.mixtures), statistics)
    assert bank([synthetic.say(np.random.default_rng(0), "ab")[0]]).chosen


@pytest.mark.slow
@pytest.mark.optimised
def test_a_real_speakers_unseen_utterance_ranks_them_first(an4_model, data, tmp_path):
    speakers = by_speaker(ja.read_corpus(data / "an4/etc/an4_train.fileids"))
    ja.build_bank(an4_model, [u for own in speakers.values() for u in own[:-1]], tmp_path / "bank")
    bank = ja.Bank(an4_model, tmp_path / "bank")
    nearest = [next(iter(bank([ja.read_audio(own[-1].path)]).chosen)) for own in speakers.values()]
    assert np.mean(np.array(nearest) == list(speakers)) >= 0.9


def test_silence_and_wrong_transcripts_are_left_out(root, model, tmp_path):
    speech = ja.read_corpus(root / "data")[10:15]
    wrong = dataclasses.replace(speech[0], id="wrong", text="dc " * 9)
    assert "other audio" in ja.build_bank(model, [*speech, wrong], tmp_path / "b").skipped["wrong"]

    soundfile.write(tmp_path / "hush.wav", np.zeros(16000), 16000)
    speech = [ja.Utterance("0", "high", tmp_path / "hush.wav"), *ja.read_corpus(root / "new")[:2]]
    bank = {"bank": root / "bank", "select": 1}
    report = ja.adapt_model(model, speech, tmp_path / "out", method="none", **bank)["high"]
    assert list(report.skipped) == ["0"] and list(report.chosen) == ["e"]
    assert ja.decode_corpus(model, speech, adapt="bank", **bank).errors.rate == 0
    with pytest.raises(ja.InputError, match="fingerprint"):
        ja.Bank(dataclasses.replace(model, frontend=ja.Frontend(lifter=0)), root / "bank")
