"""Tune an MLLR transform with optax on MMI, against a bigram of the transcripts' phones."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from voices import load

import jaxadapt as ja

model, (name,), corpus = load(speakers=1)
mixtures, rivals = (
    model.mixtures,
    ja.Grammar.from_transcripts(model, [u.text or "" for u in corpus]).graph,
)
speech = ja.batch_speakers(model, corpus)[0]
odd = jnp.arange(len(speech.lengths)) % 2
seen, held = (dataclasses.replace(speech, lengths=speech.lengths * x) for x in (1 - odd, odd))

start = ja.mllr(mixtures, ja.e_step(mixtures, seen).statistics, prior=100.0)
spread = jnp.sqrt(mixtures.variances.mean((0, 1)))
Change = tuple[jax.Array, jax.Array]  # of the matrix and the offset, in units of the spread


@jax.jit
@jax.value_and_grad
def loss(change: Change, speaker: ja.Speech) -> jax.Array:
    matrix = start.matrix + (change[0] * jnp.outer(spread, 1 / spread))[None]
    transform = dataclasses.replace(
        start, matrix=matrix, offset=start.offset + (change[1] * spread)[None]
    )
    return -ja.mmi(ja.apply_transform(mixtures, transform), speaker, rivals) / speaker.lengths.sum()


change = jnp.zeros((mixtures.dim, mixtures.dim)), jnp.zeros(mixtures.dim)
optimizer = optax.adam(0.002)
state = optimizer.init(change)
for step in range(21):
    value, slope = loss(change, seen)
    if step % 5 == 0:
        print(
            f"{name}, step {step}: MMI a frame {-value:.4f}; held out {-loss(change, held)[0]:.4f}"
        )
    update, state = optimizer.update(slope, state)
    change = optax.apply_updates(change, update)
