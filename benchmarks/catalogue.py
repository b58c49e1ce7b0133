"""A call of every public function of the core, for the tests of what they all promise."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxadapt as ja


class Case(NamedTuple):
    """`call(value)`; or if `pads`, `call(value, length)` where `value` is frames or samples."""

    call: Callable[..., Any]
    value: Any
    pads: bool = False
    smooth: bool = True  # whether finite differences in `value` give its gradient


PRUNED_PHONES = 100  # more than a lattice lists, and more than the coarse search's window holds


def end_to_end(utterances: list[np.ndarray], graph: ja.Graph, phone_states: int = 1) -> ja.Speech:
    """Speech in which every utterance has the whole graph for its transcript."""
    padded = [np.pad(x, [(0, -len(x) % 64), (0, 0)]) for x in utterances]
    starts = np.cumsum([0, *map(len, padded[:-1])], dtype=np.int32)
    lengths = np.int32([len(x) for x in utterances])
    states = len(graph.loops)
    spans = np.int32([[0, states]] * len(utterances))
    most_frames = int(lengths.max())
    return ja.Speech(
        np.concatenate(padded), starts, lengths, graph, spans, most_frames, states, phone_states
    )


def long_speech(dtype: Any = np.float32) -> tuple[ja.Mixtures, ja.Speech]:
    """A model, and two readings of a transcript that is long enough to be pruned."""
    rng = np.random.default_rng(0)
    means = 3 * rng.normal(size=(24, 1, 4)) + rng.normal(size=(24, 2, 4))
    model = ja.Mixtures(*(np.asarray(x, dtype) for x in (means, 0 * means + 2, [[0.5] * 2] * 24)))
    emissions = (3 * rng.integers(8, size=(PRUNED_PHONES, 1)) + np.arange(3)).ravel()
    step = np.eye(len(emissions), dtype=dtype)
    chain = 0.6 * step + 0.4 * np.eye(len(step), k=1, dtype=dtype)
    graph = ja.make_graph(chain, step[0], step[-1], emissions)
    paths = (emissions.repeat(rng.integers(1, most, len(emissions))) for most in (4, 3))
    readings = [rng.normal(means[path, 0]).astype(dtype) for path in paths]
    return model, end_to_end(readings, graph, phone_states=3)


def cases(
    states: int = 4, gaussians: int = 3, dim: int = 2, frames: int = 40, dtype: Any = np.float32
) -> dict[str, Case]:
    """By the function's name; what follows a comma tells calls of one function apart."""
    rng = np.random.default_rng(0)

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=shape).astype(dtype)

    def positive(*shape: int) -> np.ndarray:
        return rng.uniform(0.5, 2, shape).astype(dtype)

    def mixtures(count: int) -> ja.Mixtures:
        weights = rng.dirichlet(np.ones(gaussians), count).astype(dtype)
        return ja.Mixtures(normal(count, gaussians, dim), positive(count, gaussians, dim), weights)

    def statistics() -> ja.Statistics:
        n, mean = dim**2 * 5 * positive(states, gaussians, 1), np.asarray(model.means) + 1
        mean += normal(*mean.shape) / 3
        return ja.Statistics(n, n * mean, n * (mean**2 + positive(*mean.shape)), n.mT)

    def stack(make: Callable[[], Any]) -> Any:
        return jax.tree.map(lambda *x: np.stack(x), make(), make(), make())

    def warp_score(x: jax.Array) -> Callable[[jax.Array], jax.Array]:
        return lambda a: -jnp.sum((ja.allpass_frequency(a, x) - 1.1 * x) ** 2)

    def tuned(x: jax.Array) -> jax.Array:
        found = ja.tune_warp(
            lambda a: -jnp.mean((a * x - 0.1) ** 2),
            alpha,
            steps=5,
            optimizer=optax.sgd(0.5 / np.mean(omega**2)),
        )
        return found.alpha

    model, x, scores = mixtures(states), normal(frames, dim), normal(frames, states)
    chain = (0.6 * np.eye(states) + 0.4 * np.eye(states, k=1)).astype(dtype)
    graph, rule = ja.make_graph(chain, np.eye(states, dtype=dtype)[0]), ja.WarpRule(penalty=0.5)
    dense = ja.make_graph(positive(states, states) / states, positive(states))
    seen, several, gmms = statistics(), stack(statistics), stack(lambda: mixtures(1))
    occupancy = rng.dirichlet(np.ones(states), 2 * frames).astype(dtype)
    leaves = np.arange(states * gaussians, dtype=np.int32).reshape(states, gaussians, 1) % 2
    tree = ja.ClassTree(leaves, (np.zeros(2, np.int32),))
    matrix = np.eye(dim, dtype=dtype) + normal(1, dim, dim) / dim / 3
    transform = ja.Transform(matrix, normal(1, dim), positive(1, dim))
    width, state = np.eye(dim, dtype=dtype), ja.kalman_init(model)
    state = ja.KalmanState(state.means, state.covariances + width[None, None])
    extended = np.column_stack([np.ones(frames, dtype), x])
    moments = ja.FeatureStatistics(
        np.stack([extended.T @ extended] * dim), (x + 1).T @ extended, np.array(frames, dtype)
    )
    audio, noise, power = normal(160 * frames) / 10, normal(999), positive(frames, 65)
    alpha, omega, plain = np.array(0.13, dtype), positive(9), ja.Frontend(remove_noise=False)
    narrow = ja.Frontend(layout="1s_c", cepstra=dim, filters=max(dim, 25))
    frontends = {
        "": ja.Frontend(),
        ", mel-cepstra": ja.Frontend.mel_cepstral(),
        ", pitch": ja.Frontend(pitch=("voicing", "normalized"), pitch_step=0.05),
        ", subtracting": ja.Frontend(analysis="lpcc", subtraction=ja.Subtraction()),
    }

    found = {
        f"extract_features{name}": Case(
            lambda v, n=None, f=f: ja.extract_features(f, v, length=n), audio, True
        )
        for name, f in frontends.items()
    }
    for search in ja.forward, ja.forward_backward, ja.viterbi:
        name = search.__name__
        found[name] = Case(lambda v, n=None, f=search: f(graph, v, n), scores, True)
        found[f"{name}, dense"] = Case(lambda v, n=None, f=search: f(dense, v, n), scores, True)
        found[f"{name}, 3-D"] = Case(
            lambda v, n=None, f=search: f(graph, v, n, rule=rule), normal(frames, states, 3), True
        )
    for gather in ja.accumulate, ja.accumulate_features:
        found[gather.__name__] = Case(
            lambda v, n=None, f=gather: f(model, v, occupancy[: len(v)], length=n), x, True
        )
    speech = end_to_end([x, x[::2]], graph)
    distinct, long = long_speech(dtype)
    alignment = ja.align_speech(model, speech, exact=True)
    loop = ja.FreeLoop(dense, np.arange(states, dtype=np.int32), np.arange(states) > 0)

    voices, phones = (
        ja.Eigenvoices(normal(2, states, gaussians, dim)),
        np.arange(states, dtype=np.int32),
    )
    sketch = ja.Sketch(dense, phones, phones // 2, (states, states // 2))

    def heard(features: jax.Array) -> ja.Speech:
        return dataclasses.replace(speech, features=features)

    def scored_phones(features: jax.Array) -> jax.Array:
        lattice = ja.pick_lattice(distinct, dataclasses.replace(long, features=features))
        return jnp.where(lattice.margins >= 0, lattice.phones[:, None], -1)

    def best_path(features: jax.Array) -> tuple[jax.Array, ...]:
        speech = dataclasses.replace(long, features=features)
        found = ja.align_speech(distinct, speech, best=True, pruning=ja.Pruning(fallback=False))
        return found.log_likelihoods, found.path, found.occupancy

    def estimated(features: jax.Array) -> tuple[ja.Statistics, jax.Array]:
        found = ja.e_step(distinct, dataclasses.replace(long, features=features))
        return found.statistics, found.log_likelihood

    for gather in ja.accumulate_speech, ja.accumulate_speech_features, ja.aligned_log_likelihood:
        found[gather.__name__] = Case(
            lambda v, f=gather: f(model, heard(v), alignment), speech.features
        )
    return found | {
        "pick_lattice": Case(scored_phones, long.features, smooth=False),
        "align_speech": Case(best_path, long.features),
        "e_step": Case(estimated, long.features),
        "mmi": Case(lambda v: ja.mmi(model, heard(v), dense, exact=True), speech.features),
        "survey": Case(lambda v: ja.survey(model, heard(v), sketch), speech.features),
        "train_eigenvoices": Case(lambda v: ja.train_eigenvoices(model, v, 1), several),
        "eigenvoice_estimate": Case(lambda v: ja.eigenvoice_estimate(model, v, voices), seen),
        "weight_estimate": Case(lambda v: ja.weight_estimate(model, v), seen),
        "chain_estimate": Case(lambda v: ja.chain_estimate(model, v, ja.Priors(), voices), seen),
        "tune_priors": Case(lambda v: ja.tune_priors(model, several, v, steps=1)[1], several),
        "watch_score": Case(lambda v: ja.watch_score(ja.Watch(), v), alpha),
        "allpass_compose": Case(lambda v: ja.allpass_compose(v, 0.3), alpha),
        "allpass_frequency": Case(lambda v: ja.allpass_frequency(v, omega), alpha),
        "allpass_log_jacobian": Case(lambda v: ja.allpass_log_jacobian(v, 12), alpha),
        "allpass_matrix": Case(lambda v: ja.allpass_matrix(v, 20, 12), alpha),
        "apply_transform": Case(lambda v: ja.apply_transform(model, v), transform),
        "auto_estimate": Case(lambda v: ja.auto_estimate(model, v, tree, trust=0.9)[0], several),
        "auto_mllr": Case(lambda v: ja.auto_mllr(model, v, tree)[0], seen),
        "misfit": Case(lambda v: ja.misfit(model, heard(v), alignment, loop), speech.features),
        "bank_estimate": Case(
            lambda v, n=None: ja.bank_estimate(model, gmms, several, v, n, select=2), x, True
        ),
        "class_tree": Case(
            lambda v: ja.class_tree(ja.Mixtures(v, model.variances, model.weights), 2),
            np.asarray(model.means),
            smooth=False,
        ),
        "expected_log_likelihood": Case(lambda v: ja.expected_log_likelihood(model, v), seen),
        "fmllr": Case(lambda v: ja.fmllr(model, _symmetric(v), prior=10.0), moments),
        "kalman_init": Case(
            lambda v: ja.kalman_init(ja.Mixtures(v, model.variances, model.weights)),
            np.asarray(model.means),
        ),
        "kalman_mixtures": Case(lambda v: ja.kalman_mixtures(model, v), state),
        "kalman_step": Case(lambda v: ja.kalman_step(model, state, v, transform), seen),
        "log_likelihood": Case(lambda v, n=None: ja.log_likelihood(model, graph, v, n), x, True),
        "lpc_cepstrum": Case(lambda v: ja.lpc_cepstrum(v, alpha, 12), power),
        "map_estimate": Case(lambda v: ja.map_estimate(model, v, variance_tau=5.0), seen),
        "mel_cepstrum": Case(lambda v: ja.mel_cepstrum(v, alpha, 12), power),
        "mix_noise": Case(
            lambda v, n=None: ja.mix_noise(v, noise, 10.0, jax.random.key(0), n), audio, True
        ),
        "ml_estimate": Case(lambda v: ja.ml_estimate(model, v), seen),
        "mllr": Case(lambda v: ja.mllr(model, v, tree=tree, prior=5.0, variances=True), seen),
        "noise_spectrum": Case(lambda v: ja.noise_spectrum(plain, v), audio),
        "score": Case(lambda v: ja.score(model, v), x),
        "search_warp": Case(
            lambda v: ja.search_warp(warp_score(v), ja.warp_grid(plain).astype(dtype)), omega
        ),
        "speaker_scores": Case(lambda v, n=None: ja.speaker_scores(gmms, v, n), x, True),
        "subtract_spectrum": Case(lambda v: ja.subtract_spectrum(v, power[0] / 2), 1.5 * power),
        "train_gmm": Case(lambda v, n=None: ja.train_gmm(v, 2, n, iterations=2), x, True),
        "tune_warp": Case(tuned, omega),
        "vfs_estimate": Case(lambda v: ja.vfs_estimate(model, v), seen),
        "warp_log_jacobian": Case(lambda v: ja.warp_log_jacobian(plain, v), alpha),
        "warp_mixtures": Case(lambda v: ja.warp_mixtures(model, narrow, v), alpha),
    }


def _symmetric(moments: ja.FeatureStatistics) -> ja.FeatureStatistics:
    return ja.FeatureStatistics(
        (moments.gram + moments.gram.mT) / 2, moments.target, moments.frames
    )
