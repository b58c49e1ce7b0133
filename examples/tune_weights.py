"""Learn how to adapt: tune priors and frames' weights, so that held-out speech is told apart best.

The gradient goes back through MAP, `weight_estimate`, MLLR's solves and the statistics.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from voices import load

import jaxadapt as ja

model, names, corpus = load(speakers=18)
mixtures, speech = model.mixtures, ja.batch_speakers(model, corpus)
pauses = np.isin(model.state_phones, list(model.topology.fillers))
FRAMES, RIVALS, rng = 384, 768, np.random.default_rng(0)


def split(whole: ja.Speech) -> tuple:
    """Every other utterance is adapted on. Each frame of the rest has a state to be recognised."""
    odd, found = np.arange(len(whole.lengths)) % 2, ja.align_speech(mixtures, whole, best=True)
    states = np.asarray(whole.graph.emissions)[found.path]
    held = (np.asarray(found.path) >= 0) & ~pauses[states]
    held &= odd[np.searchsorted(whole.starts, np.arange(len(held)), "right") - 1] > 0
    seen = dataclasses.replace(whole, lengths=whole.lengths * (1 - odd))
    return (seen, found, pauses[states]), (np.asarray(whole.features)[held], states[held])


seen, held = zip(*(split(speech[i]) for i in range(len(names))), strict=True)
counts = np.bincount(np.concatenate([states for _, states in held]), minlength=len(pauses))


def draw(index: int, rng: np.random.Generator) -> tuple:
    """Some frames, their states, and as rivals the commonest of the others."""
    frames = np.resize(rng.permutation(len(held[index][0])), FRAMES)
    features, states = (x[frames] for x in held[index])
    rivals = np.argsort(-counts - 1e6 * np.isin(np.arange(len(counts)), states))[:RIVALS]
    return features, states, rivals


def adapt(logs: dict, speech: ja.Speech, alignment: ja.Alignment, pause: jax.Array) -> ja.Mixtures:
    given = jax.tree.map(jnp.exp, logs)
    weights = jnp.where(
        pause, given["pause"], given["loud"] ** jnp.tanh(speech.features[:, 0] / 20)
    )
    statistics = ja.accumulate_speech(mixtures, speech, alignment, weights)
    moved = ja.apply_transform(mixtures, ja.mllr(mixtures, statistics, prior=given["transform"]))
    moved = ja.map_estimate(moved, statistics, given["means"])
    kernel = {name: given[name] for name in ("codebook_tau", "share", "reach")}
    return ja.weight_estimate(moved, statistics, given["tau"], **kernel)


def objective(logs: dict, seen: tuple, drawn: tuple) -> jax.Array:
    """Frame-level MMI: the log posterior of each frame's state among its rivals."""
    features, states, rivals = drawn
    scores = jnp.exp(logs["scale"]) * ja.score(adapt(logs, *seen), features, rivals)
    scores += jnp.log(jnp.asarray(counts)[rivals] + 1.0)[None]
    return jnp.sum(jax.nn.log_softmax(scores), where=states[:, None] == rivals[None]) / FRAMES


usual = {"transform": 100, "means": 10, "tau": 100, "codebook_tau": 4, "share": 0.2, "reach": 0.5}
first = logs = {
    k: jnp.log(float(x)) for k, x in (usual | {"pause": 1, "loud": 1, "scale": 0.3}).items()
}
known, STEPS = max(2 * len(names) // 3, 1), min(len(corpus) // 6, 60)
optimizer = optax.adam(optax.cosine_decay_schedule(0.25, STEPS, 0.1))
state, climb = optimizer.init(logs), jax.jit(jax.value_and_grad(objective))
for index in rng.integers(known, size=STEPS):
    gradient = climb(logs, seen[index], draw(index, rng))[1]
    update, state = optimizer.update(jax.tree.map(jnp.negative, gradient), state)
    logs = optax.apply_updates(logs, update)
print("tuned:", ", ".join(f"{name} {np.exp(x):.2g}" for name, x in logs.items()))

trials = {
    "the usual priors": first | {"scale": logs["scale"]},
    "tuned priors": logs | {name: first[name] for name in ("pause", "loud")},
    "and tuned weights of frames": logs,
}
tests = [(seen[i], draw(i, rng)) for i in range(known, len(names))]
for name, tried in trials.items():
    print(f"new speakers, {name}: {np.mean([climb(tried, *x)[0] for x in tests]):.3f} a frame")
