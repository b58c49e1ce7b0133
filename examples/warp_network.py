"""A small network predicts a warp for every frame, and learns through the HMM's likelihood."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from voices import load, row

import jaxadapt as ja

model, names, corpus = load(speakers=6)
alphas, batch = ja.warp_grid(model.frontend), ja.batch_speakers(model, corpus, keep_audio=True)
# Features at every candidate warp, each with its own deltas and mean taken out.
speakers = [row(batch, index).warped(alphas) for index in range(len(names))]


@eqx.filter_jit
@eqx.filter_value_and_grad
def loss(network: eqx.nn.MLP, speech: ja.Speech, chosen: jax.Array) -> jax.Array:
    plain = speech.features[:, len(alphas) // 2]
    predicted = alphas[-1] * jnp.tanh(jax.vmap(network)(plain / 20))
    # Between candidates the features are interpolated, so the warp stays differentiable.
    shares = jax.nn.softmax(-2 * ((predicted - alphas[None]) / (alphas[1] - alphas[0])) ** 2)
    features = jnp.einsum("tw,twd->td", shares, speech.features)
    own = dataclasses.replace(speech, features=features, lengths=speech.lengths * chosen)
    found = ja.e_step(model.mixtures, own)
    return -found.log_likelihood / found.frames


held = jnp.arange(batch.lengths.shape[1]) % 4 == 0
network, optimizer = eqx.nn.MLP(39, 1, 16, 1, key=jax.random.key(0)), optax.adam(0.01)
state = optimizer.init(eqx.filter(network, eqx.is_array))
for epoch in range(7):
    score = -sum(loss(network, speech, held)[0] for speech in speakers) / len(speakers)
    print(f"epoch {epoch}: held-out log-likelihood {score:.2f} per frame")
    for speech in speakers:
        update, state = optimizer.update(loss(network, speech, ~held)[1], state)
        network = eqx.apply_updates(network, update)
