"""The pruned recogniser, confidence, and adapting with no transcripts."""

import dataclasses
import itertools
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.corpus.packing import batches
from jaxadapt.corpus.pauses import cut_at_pauses
from jaxadapt.language.lexicon import Lexicon
from jaxadapt.recipes.adapt.hypotheses import Transcriber

from .. import synthetic


def test_pruning_finds_the_exact_path_and_is_written_in_public_calls(tone_model, tmp_path):
    more = (x for x in itertools.product("ABCD", repeat=6) if all(map(str.__ne__, x, x[1:])))
    lexicon = synthetic.LEXICON | Lexicon({"".join(x): (x,) for x in itertools.islice(more, 320)})
    model = tone_model.with_lexicon(lexicon)
    corpus = ja.read_corpus(synthetic.write_corpus(tmp_path, {"s": 1.02}, 2))
    speech = jax.tree.map(lambda x: x[0], ja.batch_speakers(model, corpus, unsupervised=True))
    recognizer, grammar = ja.Recognizer(model), ja.Grammar.from_ngram(model)
    found = ja.survey(model.mixtures, speech, grammar.sketch)
    features = [
        np.asarray(speech.features[s : s + n])
        for s, n in zip(speech.starts, speech.lengths, strict=True)
    ]
    heard = recognizer.search(features)
    assert recognizer.pruned and heard.words == [u.text.split() for u in corpus]
    assert_allclose(found.phones[: len(features[0])].sum(1), 1, atol=1e-3)
    scores, short = (
        ja.score(model.mixtures, features[0]),
        grammar.shortlist(found.words[0], len(features[0])),
    )
    assert len(short.graph.loops) < len(grammar.graph.loops) / 10
    for own in grammar, short:
        assert ja.viterbi(own.graph, scores).log_likelihood == pytest.approx(
            heard.log_likelihoods[0], 1e-5
        )


def test_confidence_falls_where_two_phones_sound_alike(tone_model):
    audio, labels = synthetic.say(np.random.default_rng(0), "b dc b")
    features = np.asarray(ja.extract_features(tone_model.frontend, audio))
    twins = np.r_[3:6, 3:15]  # A sounds like B
    alike = jax.tree.map(lambda x: x[twins] if x.ndim > 1 else x, tone_model.mixtures)
    model = tone_model.with_lexicon(synthetic.LEXICON | Lexicon({"a": (("A",),)}))
    transcribe = Transcriber(model, ja.AdaptOptions(method="map"), None)
    items = [(ja.Utterance("", "", Path()), features)]
    (hypothesis,) = transcribe(model.with_mixtures(alike), items, {})
    phones = labels[160 * np.arange(len(features) - 3) + 205]
    assert np.median(hypothesis.weights[:-3][phones == 1]) == pytest.approx(0.5, abs=0.1)
    assert np.median(hypothesis.weights[:-3][phones == 3]) > 0.95

    (batch,) = batches([hypothesis], model.topology)
    statistics = ja.accumulate_speech(model.mixtures, *batch.aligned(model.mixtures).part)
    assert statistics.frames == pytest.approx(hypothesis.weights.sum(), 1e-3)


def test_pocketsphinx_hears_for_a_whole_english_lexicon(data):
    model, (utterance, *_) = ja.load_model("en-us"), ja.read_corpus(data / "libri/adapt")
    utterance = dataclasses.replace(utterance, end=utterance.start + 4)
    audio = ja.read_audio(utterance.path, start=utterance.start, end=utterance.end)
    items = [
        (
            dataclasses.replace(utterance, text=None),
            np.asarray(ja.extract_features(model.frontend, audio)),
        )
    ]
    (heard,) = Transcriber(model, ja.AdaptOptions(method="map"), None)(model, items, {})
    assert len(set(heard.utterance.text.split()) & set(utterance.text.lower().split())) >= 4
    assert 0 <= heard.weights.min() < 0.9 < heard.weights.max() <= 1
    with pytest.raises(ja.InputError, match="--language-weight has no effect without --lm"):
        Transcriber(model, ja.AdaptOptions(unsupervised=True, language_weight=3), None)


def test_long_recordings_are_heard_in_pieces_cut_at_pauses(tmp_path):
    samples = np.random.default_rng(0).uniform(-0.1, 0.1, 50 * 16000)
    samples[21 * 16000 : 22 * 16000] = 0
    soundfile.write(tmp_path / "a.wav", samples, 16000)
    first, second = cut_at_pauses(ja.read_corpus(tmp_path))
    assert (first.start, first.end, second.end) == (0, second.start, 50) and 21 < first.end < 22
