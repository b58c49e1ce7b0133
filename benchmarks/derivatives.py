"""Derivatives of the E-step, and through adaptation, beside finite differences on real speech."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxadapt as ja

from .common import data_folder, machine

Point = dict[str, np.ndarray]
PRUNING = ja.Pruning(
    fallback=False
)  # the exact search only picks a lattice, and is slow to compile
RNG = np.random.default_rng(0)


def _way(point: Point, name: str) -> Point:
    """A random direction in one argument. Variances and mixture weights stay positive along it."""
    scale = point[name] if name in ("variances", "mixture weights") else 1
    way = scale * RNG.normal(size=point[name].shape)
    return {key: way if key == name else np.zeros_like(x) for key, x in point.items()}


def _along(gradient: Any, way: Point) -> float:
    return float(sum(np.vdot(gradient[name], way[name]) for name in way))


def _around(function: Callable[[Point], Any], point: Point, way: Point, step: float) -> Any:
    above, below = (function({k: x + s * way[k] for k, x in point.items()}) for s in (step, -step))
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), above, below)


def arguments(mixtures: ja.Mixtures, speech: ja.Speech) -> None:
    """Of the log-likelihood plus a random mix of the statistics."""
    point = {
        "features": np.zeros(speech.features.shape),
        "alpha": np.array(0.03),
        "means": mixtures.means,
        "variances": mixtures.variances,
        "mixture weights": mixtures.weights,
        "weights": RNG.random(len(speech.features)),
        "loops": speech.graph.loops,
        "arcs": speech.graph.arcs.weights,
    }
    point = {name: np.asarray(x, float) for name, x in point.items()}
    mix = RNG.normal(size=mixtures.means.shape)

    def objective(at: Point) -> jax.Array:
        arrays = at["means"], at["variances"], at["mixture weights"]
        model = ja.Mixtures(*arrays, mixtures.codebooks, mixtures.streams)
        moved = eqx.tree_at(
            lambda x: (x.features, x.graph.loops, x.graph.arcs.weights),
            speech,
            (speech.warped(at["alpha"]).features + at["features"], at["loops"], at["arcs"]),
        )
        found = ja.align_speech(model, moved, pruning=PRUNING)
        sums = ja.accumulate_speech(model, moved, found, at["weights"])
        return found.log_likelihoods.sum() + jnp.sum(mix * (sums.first + sums.second / 20))

    every = jax.jit(lambda at, way: jax.jvp(jax.value_and_grad(objective), [at], [way]))
    for name in point:
        way = _way(point, name)
        (_, gradient), (slope, curvature) = every(point, way)
        # The likelihood bends wherever an FFT bin crosses a filter's corner.
        step = 1e-8 if name == "alpha" else 1e-6
        first, second = _around(lambda at, way=way: every(at, way)[0], point, way, step)
        probe = _way(point, "features" if name == "weights" else name)
        found = slope / first, _along(gradient, way) / first
        errors = np.abs(np.array([*found, _along(curvature, probe) / _along(second, probe)]) - 1)
        print(f"{name}: forward {errors[0]:.0e}, reverse {errors[1]:.0e}, twice {errors[2]:.0e}")


def estimators(mixtures: ja.Mixtures, speakers: ja.Speech) -> None:
    """Of a held-out likelihood, in the features that were adapted on."""
    speech, *others = (jax.tree.map(lambda x, i=i: x[i], speakers) for i in range(4))
    early = np.arange(len(speech.lengths)) < 3
    seen, held = (dataclasses.replace(speech, lengths=speech.lengths * x) for x in (early, ~early))
    each = [ja.e_step(mixtures, x, pruning=PRUNING).statistics for x in others]
    bank = jax.tree.map(lambda *x: jnp.stack(x), *each)
    gmms = jax.vmap(lambda x, n: ja.train_gmm(x, 4, n))(
        speakers.features[1:4], speakers.lengths[1:4, 0]
    )
    voices = ja.train_eigenvoices(mixtures, bank, 2)

    def kalman(seen: ja.Speech, found: ja.Expectation) -> ja.Mixtures:
        def step(state: ja.KalmanState, chunk: jax.Array) -> tuple[ja.KalmanState, None]:
            sums = ja.accumulate_speech(mixtures, seen, found.alignment, chunk)
            dynamics = ja.mllr(ja.kalman_mixtures(mixtures, state), sums, prior=100.0)
            return ja.kalman_step(mixtures, state, sums, dynamics), None

        state = jax.lax.scan(step, ja.kalman_init(mixtures), jnp.eye(3, len(early)))[0]
        return ja.kalman_mixtures(mixtures, state)

    def from_bank(seen: ja.Speech, found: ja.Expectation) -> ja.Mixtures:
        grown = jax.tree.map(lambda x, more: x + more[None], bank, found.statistics)
        return ja.bank_estimate(mixtures, gmms, grown, seen.features, seen.lengths[0], select=2)[0]

    def fmllr(seen: ja.Speech, found: ja.Expectation) -> ja.FeatureTransform:
        sums = ja.accumulate_speech_features(mixtures, seen, found.alignment)
        return ja.fmllr(mixtures, sums, prior=100.0)

    methods: dict[str, Callable] = {
        "MLLR": lambda _, x: ja.apply_transform(
            mixtures, ja.mllr(mixtures, x.statistics, prior=100.0)
        ),
        "MAP": lambda _, x: ja.map_estimate(mixtures, x.statistics),
        "fMLLR": fmllr,
        "VFS": lambda _, x: ja.vfs_estimate(mixtures, x.statistics),
        "eigenvoices": lambda _, x: ja.eigenvoice_estimate(mixtures, x.statistics, voices)[0],
        "the bank": from_bank,
        "a Kalman scan": kalman,
    }
    for name, method in methods.items():

        def held_out(at: Point, method: Callable = method) -> jax.Array:
            moved = dataclasses.replace(seen, features=at["features"])
            model, rest = method(moved, ja.e_step(mixtures, moved, pruning=PRUNING)), held
            if isinstance(model, ja.FeatureTransform):
                model, rest = mixtures, dataclasses.replace(held, features=model(held.features))
            return ja.align_speech(model, rest, pruning=PRUNING).log_likelihoods.sum()

        way = _way(point := {"features": np.asarray(seen.features)}, "features")
        ratio = _along(jax.grad(held_out)(point), way) / _around(held_out, point, way, 1e-6)
        print(f"through {name}: {abs(ratio - 1):.0e}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ja.Notice)
    print(machine(), "Relative errors, in float64:", sep="\n")
    model = ja.load_model("en-us", data_folder() / "ocean/lexicon.dic")
    corpus = ja.read_corpus(data_folder() / "ocean/adapt")[:40:2]
    given = model.mixtures, ja.batch_speakers(model, corpus, keep_audio=True)
    jax.config.update("jax_enable_x64", True)
    mixtures, speakers = jax.tree.map(
        lambda x: x.astype(float) if x.dtype.kind == "f" else x, given
    )
    estimators(mixtures, dataclasses.replace(speakers, audio=None))
    arguments(mixtures, jax.tree.map(lambda x: x[0], speakers))
