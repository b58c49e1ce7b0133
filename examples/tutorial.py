"""From audio to a new adaptation method, tuned by gradient. docs/tutorial.md explains it."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from voices import load

import jaxadapt as ja

model, names, corpus = load()
mixtures, first = model.mixtures, corpus[0]

audio = ja.read_audio(first.path, start=first.start, end=first.end)
features = ja.extract_features(model.frontend, audio)
grammar = ja.Grammar.from_text(model, first.text or "")
words, phones = grammar.timings(ja.viterbi(grammar.graph, ja.score(mixtures, features)))

figure, axes = plt.subplots(figsize=(8, 2.2), layout="constrained")
axes.plot(jnp.arange(len(audio)) / model.frontend.sample_rate, audio, linewidth=0.4)
for start, end, word in words:
    axes.axvspan(start, end, facecolor="#ff7f0e22", edgecolor="grey")
    axes.text((start + end) / 2, 1.1 * audio.max(), word.lower(), ha="center")
axes.set(xlabel="seconds", yticks=[], ylim=(audio.min(), 1.4 * audio.max()))
figure.savefig("tutorial-words.png")

speech = ja.batch_speakers(model, corpus)


@jax.vmap
def split(speaker: ja.Speech) -> tuple[ja.Statistics, ja.Statistics]:
    found, early = ja.e_step(mixtures, speaker), jnp.arange(len(speaker.lengths)) < 3
    seen = ja.accumulate_speech(mixtures, speaker, found.alignment, early)
    return seen, found.statistics - seen


seen, held = split(speech)


def shift_estimate(log_priors: dict[str, jax.Array], statistics: ja.Statistics) -> ja.Mixtures:
    transform = ja.mllr(mixtures, statistics, prior=jnp.exp(log_priors["MLLR"]))
    means = ja.apply_transform(mixtures, transform).means
    counts = mixtures.per_dimension(statistics.occupancy)
    for name, shared in ("by codebook", (1,)), ("one by one", ()):
        residual = (statistics.first - counts * means).sum(shared, keepdims=True)
        prior = jnp.exp(log_priors[name])[None, None]
        means += residual / (counts.sum(shared, keepdims=True) + prior)
    return dataclasses.replace(mixtures, means=means)


def gain(adapted: ja.Mixtures, held: ja.Statistics) -> jax.Array:
    after, before = (ja.expected_log_likelihood(m, held) for m in (adapted, mixtures))
    return (after - before) / held.frames.clip(1)


new = jnp.arange(len(names)) % 3 == 1


@jax.jit
@jax.value_and_grad
def loss(log_priors: dict, seen: ja.Statistics, held: ja.Statistics, who: jax.Array) -> jax.Array:
    adapted = jax.vmap(shift_estimate, (None, 0))(log_priors, seen)
    return -jax.vmap(gain)(adapted, held).mean(where=who)


usual = jnp.full(mixtures.dim, jnp.log(10.0))
log_priors = {"MLLR": jnp.log(100.0), "by codebook": usual, "one by one": usual}
optimizer = optax.adam(0.2)
state, curve = optimizer.init(log_priors), []
for _ in range(30):
    curve.append(-loss(log_priors, seen, held, new)[0])
    update, state = optimizer.update(loss(log_priors, seen, held, ~new)[1], state)
    log_priors = optax.apply_updates(log_priors, update)

rivals = {
    "MAP": lambda sums: ja.map_estimate(mixtures, sums),
    "MLLR": lambda sums: ja.apply_transform(mixtures, ja.mllr(mixtures, sums, prior=100.0)),
}
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.plot(curve, label="ours")
for colour, (name, method) in zip(["C1", "C2"], rivals.items(), strict=True):
    level = jax.vmap(gain)(jax.vmap(method)(seen), held).mean(where=new)
    left.axhline(level, color=colour, linestyle="--", label=name)
    print(f"{name}: {level:.2f} per frame")
print(f"ours: {curve[0]:.2f} untuned, {curve[-1]:.2f} tuned")
left.set(xlabel="step", ylabel="new speakers' gain per frame")
left.legend()
for name, values in log_priors.items():
    right.semilogy(jnp.broadcast_to(jnp.exp(values), mixtures.dim), ".-", label=name)
right.set(xlabel="dimension", ylabel="learned prior, frames")
right.legend()
figure.savefig("tutorial-learning.png")
