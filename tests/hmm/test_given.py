"""Any function of the frames in place of the mixtures, against the dense searches."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxadapt as ja

from .. import synthetic
from .test_expectation import TOPOLOGY, corpus, dense_inputs, model_of, packed, small_batches  # noqa: F401


class Network(eqx.Module):
    """Log posteriors. Its activation is a leaf that `jax.jit` would refuse."""

    mixtures: ja.Mixtures
    activation: object = jax.nn.log_softmax

    def __call__(self, frames):
        return self.activation(0.3 * ja.score(self.mixtures, frames))


@pytest.fixture(scope="module")
def network():
    return Network(model_of("continuous"))


@pytest.fixture(scope="module")
def items(network):
    return corpus(network.mixtures, [3, 45, 1, 8])


def densely(search, network, items, **options):
    return jax.vmap(lambda g, x, n: search(g, network(x), n, **options))(*dense_inputs(items))


@pytest.mark.slow
def test_sums_and_best_paths_equal_the_dense_ones(network, items):
    speech, expected = packed(items).speech, densely(ja.forward, network, items)
    for found in (
        ja.align_speech(network, speech),
        ja.align_speech(network, speech, exact=True),
        ja.align_speech(network, speech, near=ja.pick_lattice(network, speech)),
        ja.align_speech(
            network, packed(items, tight=True).speech, pruning=ja.Pruning(parallel=True)
        ),
    ):
        assert_allclose(found.log_likelihoods[:4], expected, rtol=1e-5)
        assert not found.widened.any()
    paths = ja.best_paths(speech, ja.align_speech(network, speech, best=True))
    for path, states in zip(paths, densely(ja.viterbi, network, items).states, strict=False):
        assert_array_equal(path.states, states[: len(path.states)])


@pytest.mark.slow
def test_the_3d_search_equals_the_dense_one(network, items):
    speech, rule = packed(items[::3]).speech, ja.WarpRule(penalty=0.5)
    warps = np.float32([0.8, 1, 1.2])[None, :, None]
    warped = dataclasses.replace(speech, features=speech.features[:, None] * warps)

    def dense(frames):
        return jax.vmap(network, 1, 2)(frames[:, None] * warps)

    found = ja.align_speech(network, warped, rule=rule).log_likelihoods[:2]
    assert_allclose(found, densely(ja.forward, dense, items[::3], rule=rule), rtol=1e-5)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_the_gradient_of_mmi_in_the_parameters_is_right(tone_model, tmp_path):
    utterances = ja.read_corpus(synthetic.write_corpus(tmp_path, {"s": 1.0}, 2))
    speech = ja.batch_speakers(tone_model, utterances)[0]
    rivals = ja.Grammar.from_transcripts(tone_model, [u.text for u in utterances]).graph
    weights, way = 0.05 * np.random.default_rng(0).normal(size=(2, 39, 15))

    @jax.jit
    @jax.value_and_grad
    def objective(weights):
        return ja.mmi(lambda x: jnp.tanh(x @ weights), speech, rivals, scale=1.0)

    above, below = (objective(weights + step * way)[0] for step in (1e-6, -1e-6))
    assert_allclose(np.sum(objective(weights)[1] * way), (above - below) / 2e-6, rtol=1e-5)


def test_scores_of_a_wrong_shape_are_refused(network, items):
    speech = packed(items).speech
    with pytest.raises(ValueError, match="repeat subsampled rows"):
        ja.align_speech(lambda x: network(x)[::3], speech)
    with pytest.raises(ValueError, match="there are 9 columns in the scores"):
        ja.align_speech(lambda x: x, speech)
    with pytest.raises(TypeError, match="mixtures must be Mixtures"):
        ja.e_step(network, speech)


@pytest.mark.slow
def test_a_denominator_bounds_mmi_or_is_refused(tone_model, tmp_path):
    """The scores favour the states in context ever more, which a loop of phones lacks."""
    mixtures = synthetic.mixtures(np.random.default_rng(0), "tied", TOPOLOGY.states.size, 2, (39,))
    model = dataclasses.replace(tone_model, topology=TOPOLOGY, mixtures=mixtures)
    utterances = ja.read_corpus(synthetic.write_corpus(tmp_path, {"s": 1.0}, 2))
    speech = ja.batch_speakers(model, utterances)[0]
    in_context = np.float32(np.arange(TOPOLOGY.states.size) >= 15)

    def objective(lead, speech, graph):
        def scores(frames):
            return jnp.tile(lead * in_context, (len(frames), 1))

        return ja.mmi(scores, speech, graph, scale=1.0, exact=True)

    loop = ja.Grammar.phone_loop(model).graph
    bigram = ja.Grammar.from_transcripts(model, [u.text for u in utterances]).graph
    for call in (
        objective,
        lambda lead, *rest: jax.jit(jax.grad(lambda x: objective(x, *rest)))(lead),
    ):
        with pytest.raises(ValueError, match=r"graph lacks \d+ of the states"):
            call(10.0, speech, loop)
    traced = jax.jit(jax.value_and_grad(objective))
    assert np.isnan(traced(10.0, speech, loop)).all()
    low, high = (objective(lead, speech, bigram) for lead in (10.0, 100.0))
    assert high < low + 1 < 100


def test_timings_at_a_third_of_the_rate_and_the_states_phones(tone_model):
    audio, labels = synthetic.say(np.random.default_rng(0), "bad ab dc")
    scores = ja.score(tone_model.mixtures, ja.extract_features(tone_model.frontend, audio))
    grammar = ja.Grammar.from_text(tone_model, "bad ab dc")
    usual = grammar.timings(path := ja.viterbi(grammar.graph, scores)).words
    third = grammar.timings(ja.viterbi(grammar.graph, scores[1::3]), frame_rate=100 / 3).words
    assert_allclose([x[:2] for x in third], [x[:2] for x in usual], atol=0.04)
    phones = tone_model.state_phones[grammar.graph.emissions[path.states]]
    assert np.mean(phones == labels[205::160][: len(phones)]) > 0.9
