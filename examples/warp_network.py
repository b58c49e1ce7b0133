"""A small network predicts a speaker's warp from two seconds of audio, with no transcript.

It is never shown a warp. It learns from the likelihood of the model that its warp adapts.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from voices import load

import jaxadapt as ja

model, names, corpus = load()
speech, frontend = ja.batch_speakers(model, corpus), model.frontend
train, held = (np.flatnonzero((np.arange(len(names)) % 3 == 2) == x) for x in (False, True))
CLIP = 2 * frontend.sample_rate


def clip(utterance: ja.Utterance, place: float = 0.5) -> jax.Array:
    audio = ja.read_audio(utterance.path, start=utterance.start, end=utterance.end)
    start = int(place * max(len(audio) - CLIP, 0))
    return ja.extract_features(frontend, np.resize(audio[start:], CLIP))


class Network(eqx.Module):
    """Each frame votes for a warp, and says how much its vote counts."""

    layers: eqx.nn.MLP

    def __call__(self, features: jax.Array) -> jax.Array:
        votes, weights = jax.vmap(self.layers)(features[:, :13] / 15).T
        return 0.2 * jnp.tanh(jax.nn.softmax(weights) @ votes)


def warped(alpha: jax.Array) -> ja.Mixtures:
    return ja.warp_mixtures(model.mixtures, frontend, alpha)


spoken = [[u for u in corpus if u.speaker == name] for name in names]
alignments = {i: ja.align_speech(model.mixtures, speech[i]) for i in train}
STEPS, rng = min(len(corpus), 1000), np.random.default_rng(0)
network = Network(eqx.nn.MLP(13, 2, 32, 2, key=jax.random.key(0)))
optimizer = optax.chain(optax.clip(1.0), optax.adam(optax.cosine_decay_schedule(0.01, STEPS)))
state = optimizer.init(eqx.filter(network, eqx.is_array))


@jax.jit
def slope(alpha: jax.Array, one: ja.Speech, alignment: ja.Alignment) -> jax.Array:
    def score(alpha: jax.Array) -> jax.Array:
        return ja.aligned_log_likelihood(warped(alpha), one, alignment) / one.lengths.sum()

    return jax.jacfwd(score)(alpha)  # for one number, forward mode is the quicker


@eqx.filter_jit
def step(
    network: Network, state: optax.OptState, heard: jax.Array, one: ja.Speech, near: ja.Alignment
) -> tuple:
    alpha, backward = eqx.filter_vjp(lambda network: network(heard), network)
    update, state = optimizer.update(*backward(-slope(alpha, one, near)), state)
    return eqx.apply_updates(network, update), state


for index in rng.choice(train, STEPS):
    whole, (first, second) = speech[index], rng.integers(len(spoken[index]), size=2)
    lengths = whole.lengths * (np.arange(len(whole.lengths)) == second % np.sum(whole.lengths > 0))
    given = clip(spoken[index][first], rng.random()), dataclasses.replace(whole, lengths=lengths)
    network, state = step(network, state, *given, alignments[index])

search = ja.adapter(model, "warp", screen=False)
searched = np.array([search(speech[i]).alpha for i in held], float)
predicted = np.array([network(clip(spoken[i][0])) for i in held])
print("searched, with transcripts:", searched.round(2))
print("predicted from two seconds:", predicted.round(2))
if len(held) > 2:
    print(f"correlation on {len(held)} new speakers: {np.corrcoef(searched, predicted)[0, 1]:.2f}")
