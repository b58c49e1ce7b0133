"""`batch_speakers`, and `e_step` under `vmap` over what it makes."""

import dataclasses
import functools

import chex
import jax
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.io.corpus import by_speaker
from jaxadapt.language.arcs import Shape, pad_graph

from .. import synthetic

e_step = functools.partial(ja.e_step, pruning=ja.Pruning(fallback=False))  # it compiles sooner
every = jax.jit(jax.vmap(e_step, (None, 0)))


@jax.jit
def _dense(mixtures, graph, features, length):
    found = ja.forward_backward(graph, ja.score(mixtures, features), length)
    statistics = ja.accumulate(mixtures, features, found.occupancy, graph.emissions, length)
    return found.log_likelihood, statistics


def dense_pass(model, utterances, speech):
    """The log-likelihood and statistics of those utterances that `speech` has."""
    totals, parts = [], []
    for u, start, length in zip(utterances, speech.starts, speech.lengths.tolist(), strict=False):
        if length:
            graph = model.graph(u.text or "")
            states = len(graph.loops) + -len(graph.loops) % 768
            graph = pad_graph(graph, Shape(states, 1, ((8, states // 4), (8, 8))))
            features = np.asarray(speech.features)[start : start + length]
            features = np.pad(features, [(0, -length % 1024), (0, 0)])
            total, statistics = _dense(model.mixtures, graph, features, length)
            totals.append(float(total))
            parts.append(statistics)
    return sum(totals), sum(parts)


@pytest.fixture
def corpus(tmp_path):
    root = synthetic.write_corpus(tmp_path, {"b": 1.03, "a": 0.97, "c": 1}, 3)
    for path in [root / "a/a1.txt", *root.glob("c/*.txt")]:
        path.write_text("zork")
    (root / "b/b2.wav").unlink()
    # 256 frames, which fill their tiles, from samples that run on beyond them.
    soundfile.write(root / "b/b0.wav", np.resize(ja.read_audio(root / "b/b0.wav"), 41_200), 16000)
    return ja.read_corpus(root)[::-1]


@pytest.mark.parametrize("mean", ["utterance", "speaker"])
@pytest.mark.slow
def test_every_speaker_and_utterance_keeps_its_place(tone_model, corpus, mean):
    model = dataclasses.replace(tone_model, frontend=ja.Frontend(normalize_mean=mean))
    with pytest.warns(ja.Notice) as notices:
        speech = ja.batch_speakers(model, corpus, keep_audio=True)
    assert "skipped a1: not in the lexicon: zork" in [str(n.message) for n in notices]
    assert (speech.lengths > 0).tolist() == [[True, False, True], [True, True, False], [False] * 3]
    assert speech.lengths[0, 0] == model.frontend.frames(len(ja.read_audio(corpus[-1].path)))

    assert speech.lengths[1, 0] == 256
    anew = jax.vmap(lambda own: own.warped(0.0))(speech)
    for row, number in zip(*np.nonzero(speech.lengths), strict=True):
        own = row, speech.starts[row, number] + np.arange(speech.lengths[row, number])
        assert_allclose(anew.features[own], speech.features[own], atol=2e-3)
    found = every(model.mixtures, dataclasses.replace(speech, audio=None))
    for row, name in enumerate("ab"):
        own = ja.accumulate_corpus(model, [u for u in corpus if u.speaker == name])
        assert found.frames[row] == own.frames
        assert_allclose(found.log_likelihood[row], own.log_likelihood, rtol=1e-5)
        assert_allclose(found.statistics.first[row], own.statistics.first, rtol=1e-3, atol=0.05)
    assert found.frames[2] == found.log_likelihood[2] == found.statistics.frames[2] == 0


def test_nothing_usable_is_an_error(tone_model, corpus):
    with pytest.raises(ja.InputError, match="no utterance can be used"):
        ja.batch_speakers(tone_model, [u for u in corpus if u.speaker == "c"])


@pytest.mark.optimised
@pytest.mark.slow
def test_real_speech_agrees_with_the_dense_route(data, en_us):
    model = en_us.with_lexicon(ja.load_model("en-us").lexicon | en_us.lexicon)
    ocean, libri = (ja.read_corpus(data / task / "adapt") for task in ("ocean", "libri"))
    groups = list(by_speaker(ocean[:3] + ocean[-3:] + libri[:1]).values())
    speech = ja.batch_speakers(model, [u for own in groups for u in own])
    assert speech.lengths[:, 0].min() > 0
    found = every(model.mixtures, speech)
    for row in range(len(groups)):
        own = jax.tree.map(lambda x, row=row: x[row], speech)
        total, statistics = dense_pass(model, groups[row], own)
        assert abs(found.log_likelihood[row] - total) < 0.01 * found.frames[row]
        gap = np.abs(found.statistics.occupancy[row] - statistics.occupancy).sum()
        assert gap < 0.01 * statistics.occupancy.sum()


@pytest.mark.slow
def test_the_gradient_in_alpha_on_real_speech(data, en_us, float64):
    """In float64: the front end has small jumps and bends, which a tiny step stays clear of."""
    groups = list(by_speaker(ja.read_corpus(data / "ocean/adapt")).values())

    def total(alphas, speech):
        speech = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, speech)
        each = jax.vmap(lambda own, alpha: e_step(en_us.mixtures, own, alpha=alpha))(speech, alphas)
        return each.log_likelihood.sum(), each.log_likelihood

    both = jax.jit(jax.grad(total, has_aux=True))
    speech = ja.batch_speakers(en_us, groups[0][:2] + groups[13][:5], keep_audio=True)
    alphas, step = np.array([0.03, 0.0]), 1e-8
    slopes = both(alphas, speech)[0]
    above, below = (both(alphas + change, speech)[1] for change in (step, -step))
    assert_allclose(slopes, (above - below) / (2 * step), rtol=1e-3)


def test_minibatches_have_one_shape_and_every_speaker_once_in_each_epoch(tone_model, tmp_path):
    for number in range(11):
        synthetic.write_corpus(tmp_path, {f"s{number:02}": 1.0}, 1 + number % 3, seed=number)
    whole = ja.batch_speakers(tone_model, tmp_path)
    found = list(ja.minibatches(tone_model, tmp_path, speakers=4, key=jax.random.key(0), epochs=2))
    chex.assert_trees_all_equal_shapes_and_dtypes(whole[:4], *found)
    sums = [[float(x.features.sum()) for x in batch if x.lengths.any()] for batch in found]
    assert list(map(len, sums)) == [4, 4, 3] * 2
    first, second = (np.concatenate(epoch) for epoch in (sums[:3], sums[3:]))
    assert sorted(first) == sorted(second) == sorted(float(x.features.sum()) for x in whole)
    assert (first != second).any()
