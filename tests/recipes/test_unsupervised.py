"""The pruned recogniser, confidence, and adapting with no transcripts."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.corpus.packing import shared_batches
from jaxadapt.corpus.pauses import cut_at_pauses
from jaxadapt.language.lexicon import Lexicon

from .. import synthetic


@pytest.mark.slow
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
    speaker = ja.Speaker(model.mixtures, [ja.Batch(speech)])
    (pruned,) = recognizer.hypotheses(speaker, model.mixtures)
    best = ja.viterbi(grammar.graph, scores).states
    assert (pruned.emissions[: len(best)] == grammar.graph.emissions[best]).all()
    assert (pruned.entered[speech.starts] & (pruned.weights[speech.starts] > 0)).all()


@pytest.mark.slow
def test_confidence_falls_where_two_phones_sound_alike(tone_model):
    audio, labels = synthetic.say(np.random.default_rng(0), "b dc b")
    features = np.asarray(ja.extract_features(tone_model.frontend, audio))
    twins = np.r_[3:6, 3:15]  # A sounds like B
    alike = jax.tree.map(lambda x: x[twins] if x.ndim > 1 else x, tone_model.mixtures)
    model = tone_model.with_lexicon(synthetic.LEXICON | Lexicon({"a": (("A",),)}))
    (batch,) = shared_batches([features], model.free_loop.graph)
    result = ja.adapter(model.with_mixtures(alike), "map", unsupervised=True)([batch])
    weights = np.asarray(result.speaker.parts[0].weights)[: len(features)]
    phones = labels[160 * np.arange(len(features) - 3) + 205]
    assert np.median(weights[:-3][phones == 1]) == pytest.approx(0.5, abs=0.1)
    assert np.median(weights[:-3][phones == 3]) > 0.95
    assert result.statistics.frames == pytest.approx(weights.sum(), 1e-3)


def test_pocketsphinx_hears_for_a_whole_english_lexicon(data):
    model, (utterance, *_) = ja.load_model("en-us"), ja.read_corpus(data / "libri/adapt")
    utterance = dataclasses.replace(utterance, end=utterance.start + 4)
    batches = list(ja.batch_corpus(model, [utterance], unsupervised=True))
    adapt = ja.adapter(model, "none", unsupervised=True)
    (heard,) = adapt(batches).speaker.parts
    graph = heard.speech.graph
    path = model.state_phones[graph.emissions[: heard.speech.spans[0, 1]]]
    phones = " ".join(model.topology.phones[x] for x, _ in itertools.groupby(path))
    said = (model.lexicon.entries.get(word, [["?"]]) for word in utterance.text.lower().split())
    assert sum(len(ways[0]) > 2 and " ".join(ways[0]) in phones for ways in said) >= 4
    (weights,) = heard.split(heard.weights)
    assert 0 <= weights.min() < 0.9 < weights.max() <= 1
    with pytest.raises(ja.InputError, match="give an lm, or a speaker's batches"):
        adapt(batches[0].speech)
    with pytest.raises(ja.InputError, match="--language-weight has no effect without --lm"):
        ja.adapter(model, unsupervised=True, language_weight=3)


def test_long_recordings_are_heard_in_pieces_cut_at_pauses(tmp_path):
    samples = np.random.default_rng(0).uniform(-0.1, 0.1, 50 * 16000)
    samples[21 * 16000 : 22 * 16000] = 0
    soundfile.write(tmp_path / "a.wav", samples, 16000)
    first, second = cut_at_pauses(ja.Frontend(), ja.read_corpus(tmp_path))
    assert (first.start, first.end, second.end) == (0, second.start, 50) and 21 < first.end < 22
