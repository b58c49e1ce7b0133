"""Grammars, the words of a path, and the discriminative objective."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxadapt as ja

from . import synthetic


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    return ja.read_corpus(synthetic.write_corpus(tmp_path_factory.mktemp("g"), {"s": 1.03}, 2))


@pytest.fixture(scope="module")
def speech(tone_model, corpus):
    return jax.tree.map(lambda x: x[0], ja.batch_speakers(tone_model, corpus, keep_audio=True))


def test_recognition_is_viterbi_and_its_times_are_the_true_ones(tone_model):
    audio, labels = synthetic.say(np.random.default_rng(1), "bad dc ab")
    scores = ja.score(tone_model.mixtures, ja.extract_features(tone_model.frontend, audio))
    edges = np.flatnonzero(np.diff(labels == 4)).reshape(-1, 2) / 16000
    for grammar in (
        ja.Grammar.from_ngram(tone_model),
        ja.Grammar.from_text(tone_model, "Bad, DC ab"),
    ):
        padded = np.pad(scores, [(0, 9), (0, 0)])
        words, phones = grammar.timings(ja.viterbi(grammar.graph, padded, len(scores)))
        assert [word.label for word in words] == ["bad", "dc", "ab"]
        assert "".join(phone.label for phone in phones) == "BADDCAB"
        assert_allclose([word[:2] for word in words], edges, atol=0.05)
    assert grammar.timings(ja.viterbi(grammar.graph, scores[:3])) == ([], [])


def test_a_finite_state_grammar_sums_over_its_sentences():
    rng, topology = np.random.default_rng(0), synthetic.topology(triphones=True)
    mixtures = synthetic.mixtures(rng, states=1215, streams=(13,))
    model = ja.Model(ja.Frontend(layout="1s_c"), mixtures, topology, synthetic.LEXICON)
    arcs = [(0, 1, "AB", -1.0), (0, 1, "cad"), (1, 1, "dc", -0.5), (1, 2, "b")]
    graph = ja.Grammar.from_arcs(model, arcs, final=[1, 2]).graph
    scores = np.float32(rng.normal(size=(20, 1215)))
    totals = [
        ja.forward(model.graph(f"{first} {'dc ' * n}{last}"), scores) + weight - 0.5 * n
        for first, weight in (("ab", -1), ("cad", 0))
        for n in range(3)
        for last in ("", "b")
    ]
    assert_allclose(ja.forward(graph, scores), logsumexp(totals), atol=1e-4)
    with pytest.raises(ja.InputError, match=r"no arc leads to \[5\]"):
        ja.Grammar.from_arcs(model, [(0, 1, "b"), (5, 1, "b")])


def dense_mmi(mixtures, features, speech, graphs, rivals, scale):
    def total(graph, scores):
        graph = jax.tree.map(lambda x: scale * x if x.dtype.kind == "f" else x, graph)
        return ja.forward(graph, scale * scores)

    each = zip(graphs, speech.starts.tolist(), speech.lengths.tolist(), strict=True)
    scored = [(graph, ja.score(mixtures, features[s : s + n])) for graph, s, n in each]
    return sum(total(graph, scores) - total(rivals, scores) for graph, scores in scored)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.slow
def test_mmi_and_its_gradients_equal_the_dense_ones(tone_model, corpus, speech, large):
    arcs = [(i, (i + 1) % 15, word) for i in range(15) for word in synthetic.WORDS]
    grammar = ja.Grammar.from_arcs(tone_model, arcs, range(15))
    rivals = (grammar if large else ja.Grammar.phone_loop(tone_model)).graph
    assert (len(rivals.loops) > 512) == large
    graphs = [tone_model.graph(u.text) for u in corpus]

    def both(objective):
        def of(means, features):
            return objective(dataclasses.replace(tone_model.mixtures, means=means), features)

        return jax.jit(jax.value_and_grad(of, (0, 1)))(tone_model.mixtures.means, speech.features)

    ours = both(
        lambda m, x: ja.mmi(
            m, dataclasses.replace(speech, features=x), rivals, scale=0.05, exact=large
        )
    )
    dense = both(lambda m, x: dense_mmi(m, x, speech, graphs, rivals, 0.05))
    assert_allclose(ours[0], dense[0], atol=0.02)
    for a, b in zip(ours[1], dense[1], strict=True):
        assert np.abs(a - b).sum() < 0.01 * np.abs(b).sum()


@pytest.mark.slow
def test_a_warp_tuned_on_the_e_step_has_a_gradient(tone_model, speech):
    """The E-step has no second derivative. Here the peak must fall as fast as theta rises."""

    def tuned(theta):
        def score(alpha):
            moved = dataclasses.replace(speech, features=speech.features + 20 * (alpha + theta))
            return ja.e_step(tone_model.mixtures, moved, exact=True).log_likelihood

        return ja.tune_warp(score, 0.0, steps=3).alpha

    assert jax.jit(jax.grad(tuned))(0.0) == pytest.approx(-1, abs=0.02)


def test_speech_of_another_model_is_refused(tone_model, speech):
    small = jax.tree.map(lambda x: x[:6], tone_model.mixtures)
    with pytest.raises(ValueError, match=r"speech.graph.emissions refers to .* 6 states"):
        ja.e_step(small, speech)
