"""Tune MLLR's prior weight with optax, through the closed-form solve, for held-out likelihood."""

import jax
import jax.numpy as jnp
import optax
from voices import load

import jaxadapt as ja

model, _, corpus = load()
mixtures, speech = model.mixtures, ja.batch_speakers(model, corpus)


@jax.vmap
def split(own: ja.Speech) -> tuple[ja.Statistics, ja.Statistics]:
    """A speaker's first utterance is adapted on, and the others are held out."""
    found, first = ja.e_step(mixtures, own), jnp.arange(len(own.lengths)) == 0
    seen = ja.accumulate_speech(mixtures, own, found.alignment, first)
    return seen, found.statistics - seen


seen, held = split(speech)


def held_out_gain(prior: jax.Array, seen: ja.Statistics, held: ja.Statistics) -> jax.Array:
    adapted = ja.apply_transform(mixtures, ja.mllr(mixtures, seen, prior=prior))
    gain = ja.expected_log_likelihood(adapted, held) - ja.expected_log_likelihood(mixtures, held)
    return gain / held.frames.clip(1)


@jax.jit
@jax.value_and_grad
def loss(log_prior: jax.Array, seen: ja.Statistics, held: ja.Statistics) -> jax.Array:
    return -jax.vmap(held_out_gain, (None, 0, 0))(jnp.exp(log_prior), seen, held).mean()


optimizer, log_prior = optax.adam(0.3, b1=0.5), jnp.log(jnp.float32(3))
state = optimizer.init(log_prior)
for step in range(31):
    value, slope = loss(log_prior, seen, held)
    if step % 5 == 0:
        print(f"prior {jnp.exp(log_prior):6.1f} frames: held-out gain {-value:.3f} per frame")
    update, state = optimizer.update(slope, state)
    log_prior = optax.apply_updates(log_prior, update)
