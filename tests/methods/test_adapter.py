"""`adapter` gives the command's models, and is a pure function."""

import dataclasses
import json
import pickle
import shutil
import typing

import chex
import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt import methods
from jaxadapt.options.adapt import MethodName

from .. import synthetic

pytestmark = pytest.mark.optimised

NAMES = typing.get_args(MethodName)
OPTIONS = {"mllr": {"structure": "banded-ladder", "classes": 2}, "map": {"weight_tau": 5.0}}


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    """A distant voice with one wrong transcript, a near one, and one with a single utterance."""
    root = synthetic.write_corpus(tmp_path_factory.mktemp("a"), {"far": 1.08, "near": 0.97}, 6)
    synthetic.write_corpus(root, {"once": 1.04}, 1, seed=1)
    (root / "far/far2.txt").write_text("dc " * 7)
    return ja.read_corpus(root)


@pytest.fixture(scope="module")
def speech(tone_model, corpus):
    return ja.batch_speakers(tone_model, corpus)


def share_of_shift(ours, theirs, start):
    return np.abs(ours.means - theirs.means).mean() / np.abs(theirs.means - start.means).mean()


@pytest.mark.parametrize("method", NAMES)
def test_it_gives_the_commands_models(method, tone_model, corpus, speech, tmp_path):
    options, start = OPTIONS.get(method, {}), tone_model.mixtures
    reports = ja.adapt_model(tone_model, corpus, tmp_path / "out", method=method, **options)
    adapt = ja.adapter(tone_model, method, **options)
    for (name, report), result in zip(reports.items(), map(adapt, speech), strict=True):
        written = ja.load_model(tmp_path / "out" / name).mixtures
        assert result.speaker.utterances == report.used
        chex.assert_trees_all_close(result.mixtures, written, rtol=1e-3, atol=0.02)
    assert [*reports["far"].skipped] == ["far2"]
    assert np.array_equal(adapt(speech[0]).mixtures.means, start.means) == (method == "none")


def test_mllr_and_map_equal_the_dense_route(tone_model, corpus, speech):
    def statistics(mixtures):
        total = 0
        for u in corpus[6:12]:
            x = np.asarray(
                ja.extract_features(tone_model.frontend, *padded(u)[:1], length=padded(u)[1])
            )
            graph = jax.tree.map(lambda x: x[0], ja.stack_graphs([tone_model.graph(u.text)], 256))
            frames = tone_model.frontend.frames(padded(u)[1])
            found = ja.forward_backward(graph, ja.score(mixtures, x), frames)
            total += ja.accumulate(mixtures, x, found.occupancy, graph.emissions, frames)
        return total

    def padded(utterance):
        audio = ja.read_audio(utterance.path)
        return np.pad(audio, (0, 2**16 - len(audio))), len(audio)

    start = tone_model.mixtures
    moved = ja.apply_transform(start, ja.mllr(start, statistics(start), prior=20.0))
    expected = ja.map_estimate(moved, statistics(moved), 3.0)
    result = ja.adapter(tone_model, "mllr+map", prior=20.0, tau=3.0)(speech[1])
    assert share_of_shift(result.mixtures, expected, start) < 1e-3
    chained = methods.chain(methods.MLLR(prior=20.0), methods.chain(methods.MAP(tau=3.0)))
    chex.assert_trees_all_equal(
        ja.adapter(tone_model, chained)(speech[1]).mixtures, result.mixtures
    )


class Shift(methods.Method):
    """A user's own."""

    by: float

    def __call__(self, model, speaker):
        return ja.Adapted(
            dataclasses.replace(speaker.mixtures, means=model.mixtures.means + self.by), speaker
        )


def test_every_job_takes_a_users_own_method(tone_model, corpus, tmp_path):
    own, start = corpus[6:12], tone_model.mixtures.means
    reports = ja.adapt_model(tone_model, own, tmp_path / "out", method=Shift(0.5))
    assert reports["near"].applied == "Shift"
    assert_allclose(ja.load_model(tmp_path / "out/near").mixtures.means, start + 0.5, atol=1e-4)
    rates = [ja.decode_corpus(tone_model, own, adapt=Shift(x)).errors.rate for x in (0.0, 50.0)]
    assert rates[0] == 0 and rates[1] > 20
    twice = methods.chain(methods.MLLR(structure="diagonal"), methods.MLLR(), methods.Unchanged())
    report = ja.adapt_model(tone_model, own, tmp_path / "twice", method=twice)["near"]
    assert report.applied == "MLLR, full MLLR, none" and report.after > report.before + 1
    with pytest.raises(ja.InputError, match="transforms the features"):
        ja.adapt_model(tone_model, own, tmp_path / "moved", method=methods.FMLLR())


@pytest.mark.newest
@pytest.mark.optimised(False)
def test_a_chains_priors_are_its_leaves_and_have_true_gradients(tone_model, speech):
    def objective(method):
        return (ja.adapter(tone_model, method, screen=False)(speech[1]).mixtures.means ** 2).mean()

    def chained(tau):
        return methods.chain(methods.Unchanged(), methods.MAP(tau=tau, passes=1))

    assert jax.tree.leaves(methods.named("mllr+map", prior=5, classes=2)) == [5, 10]
    expected = float(objective(chained(10.5)) - objective(chained(9.5)))
    assert eqx.filter_grad(objective)(chained(10.0)).steps[1].tau.item() == pytest.approx(
        expected, 0.02
    )


@pytest.mark.optimised(False)
def test_pruning_reaches_the_methods(tone_model, speech):
    result = ja.adapter(tone_model, "map", passes=2, pruning=ja.Pruning(parallel=True))(speech[1])
    usual = ja.adapter(tone_model, "map", passes=2)(speech[1])
    assert [x.speaker.parts[0].alignment.parallel for x in (result, usual)] == [True, False]
    assert share_of_shift(result.mixtures, usual.mixtures, tone_model.mixtures) < 1e-3


def test_each_speaker_is_decoded_with_their_own_mixtures(tone_model, corpus, speech):
    start = tone_model.mixtures
    wrong = dataclasses.replace(start, means=start.means[::-1])
    own = jax.tree.map(lambda *x: np.stack(x), wrong, start, start)
    far, near, once = ja.Recognizer(tone_model).decode(speech, own)
    assert near == [u.text.split() for u in corpus[6:12]]
    assert once == [corpus[12].text.split(), *[[]] * 5]
    assert not any(words == u.text.split() for words, u in zip(far, corpus, strict=False))


@pytest.mark.slow
def test_many_batches_give_what_one_speech_gives(tone_model, tmp_path, monkeypatch):
    """So many that some lie on disk."""
    monkeypatch.setenv("JAXADAPT_MEMORY_GB", "0.5")
    corpus = synthetic.write_corpus(tmp_path, {"s": 1.06}, 80)
    batches = list(ja.batch_corpus(tone_model, corpus, screen=True))
    adapt = ja.adapter(tone_model, "mllr+map")
    monkeypatch.delenv("JAXADAPT_MEMORY_GB")
    few, many = adapt(ja.batch_corpus(tone_model, corpus)), adapt(batches)
    assert len(many.speaker.parts) > 8 > len(few.speaker.parts)
    assert isinstance(many.speaker.parts[-1].alignment.occupancy, np.ndarray)
    assert share_of_shift(many.mixtures, few.mixtures, tone_model.mixtures) < 1e-3


def test_without_the_test_of_transcripts_all_speech_is_used(tone_model, speech):
    results = (ja.adapter(tone_model, "none", screen=x)(speech[0]) for x in (True, False))
    assert [int(result.speaker.utterances) for result in results] == [5, 6]


@pytest.mark.parametrize("method", [*NAMES, "fmllr", "auto-mllr"])
def test_a_speaker_with_no_speech_keeps_the_model(method, tone_model, speech):
    nothing = dataclasses.replace(speech[0], lengths=0 * speech[0].lengths)
    result = ja.adapter(tone_model, method)(nothing)
    chex.assert_trees_all_close(result.mixtures, tone_model.mixtures, atol=1e-5)
    chex.assert_tree_all_finite(result.feature_transform)


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_a_sweep_of_priors_is_traced_once(tone_model, speech):
    @jax.jit
    @chex.assert_max_traces(1)
    def sweep(taus, speech):
        means = jax.vmap(lambda tau: ja.adapter(tone_model, "map", tau=tau, screen=False)(speech))
        return means(taus).mixtures.means

    for taus, speaker in ([1, 10], 1), ([3, 100], 2):
        alone = ja.adapter(tone_model, "map", tau=float(taus[1]))(speech[speaker])
        assert_allclose(
            sweep(np.float32(taus), speech[speaker])[1], alone.mixtures.means, atol=1e-3
        )


def test_fmllr_fits_the_features_to_the_model(tone_model, speech):
    result = ja.adapter(tone_model, "fmllr")(speech[0])
    before, (part,) = ja.adapter(tone_model, "none")(speech[0]).speaker, result.speaker.parts
    assert_allclose(part.speech.features, result.feature_transform(speech[0].features), atol=1e-2)
    volume = np.linalg.slogdet(result.feature_transform.matrix)[1] * before.frames
    after = result.speaker.aligned(result.mixtures).log_likelihood + volume
    assert after > before.log_likelihood + 5 * before.frames


@pytest.mark.slow
def test_right_hypotheses_do_as_well_as_transcripts(tone_model, corpus, speech, tmp_path):
    untold = [dataclasses.replace(u, text=None) for u in corpus]
    untold = ja.batch_speakers(tone_model, untold, unsupervised=True)[1]
    for method, limit in ("map", 0.1), ("auto", 0.3):
        told = ja.adapter(tone_model, method)(speech[1]).mixtures
        guessed = ja.adapter(tone_model, method, unsupervised=True)(untold).mixtures
        assert share_of_shift(guessed, told, tone_model.mixtures) < limit
        ja.adapt_model(
            tone_model, corpus[6:12], tmp_path / method, method=method, unsupervised=True
        )
        written = ja.load_model(tmp_path / method / "near").mixtures
        assert share_of_shift(written, guessed, tone_model.mixtures) < 0.01


@pytest.mark.parametrize("nearest", [False, True])
@pytest.mark.slow
def test_a_start_from_a_bank_is_the_commands(nearest, tone_model, corpus, speech, bank, tmp_path):
    options = {"bank": bank, "method": "map", "nearest": nearest}
    untold = dataclasses.replace(corpus[12], text=None)
    reports = ja.adapt_model(tone_model, [*corpus[6:12], untold], tmp_path / "out", **options)
    assert reports["once"].chosen and not reports["once"].used
    written, result = (
        ja.load_model(tmp_path / "out/near"),
        ja.adapter(tone_model, **options)(speech[1]),
    )
    assert share_of_shift(result.mixtures, written.mixtures, tone_model.mixtures) < 0.01
    nothing = dataclasses.replace(speech[1], lengths=0 * speech[1].lengths)
    chex.assert_trees_all_close(
        ja.adapter(tone_model, **options)(nothing).mixtures, tone_model.mixtures
    )
    assert (
        "bank"
        in json.loads((tmp_path / "out/report.json").read_text())["speakers"]["near"]["applied"]
    )


@pytest.fixture(scope="module")
def bank(tone_model, tmp_path_factory):
    root, voices = tmp_path_factory.mktemp("b"), {f"v{i}": 0.94 + i / 75 for i in range(10)}
    ja.build_bank(tone_model, synthetic.write_corpus(root / "data", voices, 2), root / "bank")
    shutil.rmtree(root / "data")
    return root / "bank"


@pytest.mark.parametrize("unsupervised", [False, True])
def test_a_streams_update_is_its_step(unsupervised, tone_model, corpus, speech):
    stream = ja.Stream(ja.Recognizer(tone_model))
    pure = state = stream.init()
    for number, utterance in enumerate(corpus[6:9]):
        texts = None if unsupervised else [utterance.text]
        start, length = speech.starts[1, number], speech.lengths[1, number]
        _, state = stream.advance(state, [np.asarray(speech.features[1, start:][:length])], texts)
        chunk = dataclasses.replace(speech[1], lengths=speech.lengths[1] * (np.arange(6) == number))
        pure, changed = stream.update(pure, chunk, unsupervised)
    assert not changed and pure.watch.count == 2
    assert pickle.loads(pickle.dumps(stream)).options == stream.options
    assert_allclose(pure.posterior.means, state.posterior.means, rtol=1e-2, atol=1e-2)
    # Variances here range from 0.01 to 3,000, and rounding follows their size.
    spread = np.sqrt(np.einsum("...ii->...i", state.posterior.covariances))
    error = pure.posterior.covariances - state.posterior.covariances
    assert np.abs(error / spread[..., None] / spread[..., None, :]).max() < 1e-2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "best"}, ValueError, "must be one of auto, none"),
        ({"method": "map", "classes": 2}, ValueError, "--classes has no effect with --method map"),
        ({"lm": "words.arpa"}, ValueError, "--lm has no effect without --unsupervised"),
        ({"select": 3}, ValueError, "--select has no effect without --bank"),
        ({"method": methods.MAP(), "tau": 1}, ValueError, "tau has no effect on a method that"),
        ({"method": methods.MAP}, TypeError, "must be an instance of methods.Method"),
        ({"method": "mllr", "passes": 0}, ValueError, "passes must be 1 or more"),
        ({"method": "mllr", "control": "all"}, ValueError, "control must be one of class, total"),
    ],
)
def test_wrong_options_are_refused(options, error, message, tone_model):
    with pytest.raises(error, match=message):
        ja.adapter(tone_model, **options)


def test_it_takes_one_speaker(tone_model, corpus, speech):
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        ja.adapter(tone_model, "map")(speech)
    with pytest.raises(ValueError, match="of one speaker, not of 3"):
        ja.adapter(tone_model, "map")(ja.batch_corpus(tone_model, corpus))


@pytest.mark.slow
def test_any_number_to_select_chooses_the_nearest_speakers(tone_model, bank):
    assert ja.Bank(tone_model, bank).voices
    assert not any(ja.Bank(tone_model, bank, select=number).voices for number in (40, 41))
