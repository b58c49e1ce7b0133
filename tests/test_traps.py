"""Slips that would give a plausible wrong number raise, or under `jit` give NaN."""

import dataclasses
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxadapt as ja

from . import synthetic

RNG = np.random.default_rng(0)
MODEL = synthetic.mixtures(RNG, streams=(5,))
X = np.float32(RNG.normal(size=(20, 5)))
SEEN = synthetic.statistics_at(MODEL, MODEL.means + 1, np.float32(RNG.uniform(0.1, 1, (6, 3, 1))))
AUDIO = np.float32(RNG.normal(0, 0.1, 3000))
GRAPH = ja.make_graph(np.full((3, 3), 1 / 3), np.ones(3), emissions=[0, 2, 5])
OTHER = dataclasses.replace(GRAPH, emissions=np.int32([0, 2, 6]))
SHIFT = ja.Transform(np.eye(5, dtype="f")[None], np.ones((1, 5), "f"), np.ones((1, 5), "f"))


def twice(tree):
    return jax.tree.map(lambda x: np.stack([x, x]), tree)


def one_hot(count):
    return np.eye(20, count, dtype=np.float32)


WRONG_VALUES = [
    (lambda g: ja.forward(g, X), GRAPH, "graph.emissions refers to number 5, and there are 5"),
    (lambda g: ja.forward_backward(g, X).occupancy, GRAPH, "5 columns in scores"),
    (lambda g: ja.viterbi(g, X).log_likelihood, GRAPH, "5 columns in scores"),
    (lambda g: jax.grad(ja.forward, 1)(g, X)[:, 0], GRAPH, "5 columns in scores"),
    (lambda g: ja.log_likelihood(MODEL, g, X), OTHER, "6 states in mixtures"),
    (lambda s: ja.score(MODEL, X, s), OTHER.emissions, "states refers to number 6"),
    (lambda s: ja.accumulate(MODEL, X, one_hot(3), s), OTHER.emissions, "number 6"),
    (lambda s: ja.accumulate_features(MODEL, X, one_hot(3), s), OTHER.emissions, "number 6"),
    (lambda x: ja.score(MODEL, x), twice(X), "(2, 20, 5), not (frames, dim)"),
    (lambda n: ja.extract_features(ja.Frontend(), AUDIO, n), 2000, "goes in length="),
    (lambda a: ja.extract_features(ja.Frontend(), AUDIO, length=a), 0.1, "not a whole number"),
    (lambda a: ja.mel_cepstrum(X**2, a, 2), 12, "alpha is 12"),
    (lambda a: ja.allpass_matrix(a, 3, 3), 1.1, "between -1 and 1"),
    (lambda tau: ja.map_estimate(MODEL, SEEN, tau).means, -0.01, "tau must be 0 or more"),
    (lambda p: ja.mllr(MODEL, SEEN, prior=p).matrix, -1.0, "prior must be 0 or more"),
    (lambda u: ja.kalman_step(MODEL, ja.kalman_init(MODEL), SEEN, None, u), -1.0, "u0 must"),
    (
        lambda c: ja.apply_transform(MODEL, dataclasses.replace(SHIFT, classes=c)).means,
        np.ones((6, 3, 1), np.int32),
        "transform.classes refers to number 1",
    ),
]


@pytest.mark.parametrize(("call", "value", "message"), WRONG_VALUES)
def test_a_wrong_value_raises_or_under_jit_gives_nan(call, value, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call(value)
    with pytest.raises(ValueError, match=re.escape(message)):
        jax.jit(lambda: call(value))()
    assert all(np.isnan(x).all() for x in jax.tree.leaves(jax.jit(call)(value)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ja.score(twice(MODEL), X), "mixtures.means has shape (2, 6, 3, 5), not"),
        (lambda: ja.forward(twice(GRAPH), X), "graph.loops has shape (2, 3), not (3,): for a"),
        (lambda: ja.viterbi(GRAPH, twice(X)), "scores has shape (2, 20, 5), not (frames, columns)"),
        (lambda: ja.forward(GRAPH, one_hot(6), np.arange(2)), "length has shape (2,), not ()"),
        (lambda: ja.mllr(MODEL, twice(SEEN)), "statistics.first has shape (2, 6, 3, 5), not (6,"),
        (lambda: ja.mllr(MODEL, SEEN, np.ones((5, 5))), "mask has shape (5, 5), not (5, 6)"),
        (lambda: ja.mllr(MODEL, SEEN, tree=ja.ClassTree(X, ())), "tree.leaves has shape (20, 5)"),
        (lambda: ja.apply_transform(MODEL, twice(SHIFT)), "transform.matrix has shape (2, 1, 5,"),
        (lambda: ja.accumulate(MODEL, X, one_hot(3)), "occupancy has shape (20, 3), not (20, 6)"),
        (lambda: ja.auto_estimate(MODEL, SEEN, None), "folds.first has shape (6, 3, 5)"),
        (lambda: ja.class_tree(MODEL, 2, np.ones(1, bool)), "silence has shape (1,), not (6,)"),
        (lambda: ja.extract_features(ja.Frontend(), twice(AUDIO)), "audio has shape (2, 3000)"),
        (lambda: ja.extract_features(ja.Frontend(), np.int16(AUDIO)), "audio is of int16"),
        (lambda: ja.Mixtures(MODEL.means, X, MODEL.weights), "variances has shape (20, 5)"),
        (lambda: dataclasses.replace(MODEL, codebooks=np.arange(1, 7)), "codebooks refers to"),
        (lambda: SEEN + twice(SEEN), "the right side's occupancy has shape (2, 6, 3, 1)"),
        (lambda: np.ones(5) * SEEN, "the weight of statistics has shape (5,)"),
    ],
)
def test_a_wrong_shape_names_its_argument(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call()


def test_many_warps_of_few_frames_are_no_batch(tone_model):
    audio = synthetic.say(np.random.default_rng(0), "b")[0][1500:3500]
    extract = jax.vmap(ja.extract_features, (None, None, 0), 1)
    features = extract(tone_model.frontend, audio, np.linspace(-0.16, 0.16, 21))
    one_by_one = jax.vmap(ja.score, (None, 1), 2)(tone_model.mixtures, features)
    assert_allclose(jax.jit(ja.score)(tone_model.mixtures, features), one_by_one, 1e-4)
    with pytest.raises(ValueError, match="use jax"):
        ja.score(tone_model.mixtures, features[:, 10][None])


def test_statistics_are_vectors():
    assert_allclose((0.5 * SEEN).first, SEEN.first / 2)
    for doubled in np.float64(2) * SEEN, jnp.array(2) * SEEN, SEEN * 2, SEEN / 0.5:
        assert doubled.second.dtype == np.float32
        assert_allclose((doubled - SEEN).state_occupancy, SEEN.state_occupancy)


@pytest.mark.parametrize("number", [np.array(3.0), np.array(3), np.float64(3), 3])
def test_settings_of_any_type_leave_float32_as_it_is(number, float64):
    state, power = ja.kalman_init(MODEL), X**2
    moments = ja.accumulate_features(MODEL, X, one_hot(6))

    def calls(n):
        return (
            ja.kalman_step(MODEL, state, SEEN, SHIFT, n),
            ja.map_estimate(MODEL, SEEN, n, variance_tau=n, weight_tau=n, variance_floor=n),
            ja.mllr(MODEL, SEEN, prior=n, min_frames=n, variances=True),
            ja.fmllr(MODEL, moments, prior=n, min_frames=n),
            ja.vfs_estimate(MODEL, SEEN, reach=n, min_frames=n),
            ja.train_gmm(X, 2, min_frames=n),
            ja.subtract_spectrum(power, power[0], n, n),
            ja.mix_noise(AUDIO, AUDIO, n, jax.random.key(0)),
        )

    with jax.numpy_dtype_promotion("strict"):
        results = jax.tree.leaves(jax.eval_shape(calls, number))
    assert {x.dtype for x in results if x.dtype.kind == "f"} == {np.dtype("float32")}
    assert_allclose(*(ja.kalman_step(MODEL, state, SEEN, None, n).means for n in (number, 3.0)))


def test_an_infinite_prior_changes_nothing():
    plenty, moments = 1000 * SEEN, 1000 * ja.accumulate_features(MODEL, X, one_hot(6))
    transform = ja.mllr(MODEL, plenty, prior=np.inf, min_frames=0.0, variances=True)
    assert jax.tree.all(jax.tree.map(np.array_equal, ja.apply_transform(MODEL, transform), MODEL))
    assert transform.gain == 0
    assert_array_equal(ja.fmllr(MODEL, moments, prior=np.inf)(X), X)


def test_a_prior_needs_no_least_number_of_frames():
    little, full = 0.1 * SEEN, ja.structure_mask("full", 5)
    assert ja.mllr(MODEL, little, full).gain == 0 == ja.mllr(MODEL, little, full, prior=0.0).gain
    own, asked = (ja.mllr(MODEL, little, full, prior=5.0, min_frames=n) for n in (None, 0.0))
    assert own.gain > 0 and np.array_equal(own.matrix, asked.matrix)
    assert ja.fmllr(MODEL, ja.accumulate_features(MODEL, X, one_hot(6)), full, prior=5.0).gain > 0


@pytest.mark.parametrize("diagonal", [False, True])
def test_no_trust_in_the_prediction_gives_the_chunks_own_means(diagonal):
    counts = np.float32(np.arange(18).reshape(6, 3, 1) % 3)
    chunk = synthetic.statistics_at(MODEL, MODEL.means + 2, counts)
    mixing = dataclasses.replace(SHIFT, matrix=SHIFT.matrix + 0.1)
    state = ja.kalman_init(MODEL, diagonal=diagonal)
    for _ in range(3):
        state = ja.kalman_step(MODEL, state, chunk, mixing, 0.0)
    variances = state.covariances if diagonal else np.diagonal(state.covariances, 0, 2, 3)
    assert np.isfinite(state.means).all() and np.isfinite(state.covariances).all()
    assert_allclose(state.means[:, 1:], MODEL.means[:, 1:] + 2, atol=1e-4)
    assert_allclose(variances[:, 1:], MODEL.variances[:, 1:] / counts[:, 1:], 1e-3)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()])
def test_the_tuned_warp_follows_the_peak(optimizer):
    def tuned(theta):
        return ja.tune_warp(lambda a: theta * a - jnp.cosh(3 * a), 0.0, optimizer=optimizer)

    thetas = np.float32([-0.5, 0.3, 1.0])
    alphas, slopes = jax.vmap(jax.value_and_grad(lambda t: tuned(t).alpha))(thetas)
    assert_allclose(alphas, np.arcsinh(thetas / 3) / 3, atol=1e-3)
    assert_allclose(slopes, 1 / (3 * np.sqrt(9 + thetas**2)), 2e-3)
    assert_allclose(jax.jit(jax.grad(lambda t: tuned(t).score))(1.0), alphas[2], 1e-3)


def test_the_usual_mel_cepstra_are_one_call_and_the_default_stays():
    assert ja.Frontend.mel_cepstral() == ja.Frontend(analysis="melcep", alpha=0.46)
    assert ja.Frontend(analysis="melcep").alpha == 0 < ja.Frontend.mel_cepstral(8000).alpha < 0.4


def test_a_models_repr_is_a_line(tone_model):
    assert repr(tone_model) == (
        "<Model: mfcc at 16000 Hz, 39 dimensions, 5 phones, 15 states, 15 x 8 Gaussians, 5 words>"
    )


@pytest.mark.optimised
def test_the_compiler_does_not_evaluate_a_model_that_is_closed_over(tone_model):
    """It does so one entry at a time, which for en-us takes about a minute."""
    mixtures, features = tone_model.mixtures, np.ones((2, 39), np.float32)

    def logs_taken_when_run(score):
        text = jax.jit(lambda x: score(mixtures, x)).lower(features).compile().as_text()
        return bool(re.search(r"f32\[15,8,(1,)?39\]\S* log\(", text))

    assert logs_taken_when_run(ja.score)
    if logs_taken_when_run(lambda model, x: x[0, 0] * jnp.log(model.variances)):
        pytest.skip("this release of the compiler leaves such constants alone")


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match=r"'metod' is no option .* did you mean 'method'"):
        ja.adapt_model("en-us", [], "out", metod="map")


def test_checked_functions_lower_and_pickle_as_jitted_ones_do():
    assert ja.score.lower(MODEL, X).out_info.shape == (20, 6)
    mapped = jax.jit(jax.vmap(ja.score, (None, 0)))
    assert mapped.lower(MODEL, twice(X)).out_info.shape == (2, 20, 6)
    assert pickle.loads(pickle.dumps(ja.score)) is ja.score
