"""The Kalman recursion over a stream, by `lax.scan`, for a sweep of u0 in one `vmap`."""

import jax
import jax.numpy as jnp
from voices import load

import jaxadapt as ja

model, _, corpus = load(speakers=1)
mixtures, speech = model.mixtures, ja.batch_speakers(model, corpus[:10])[0]
alignment, one_each = ja.align_speech(mixtures, speech), jnp.eye(len(speech.lengths))
chunks = jax.vmap(ja.accumulate_speech, (None, None, None, 0))(
    mixtures, speech, alignment, one_each
)


def follow(u0: jax.Array, chunks: ja.Statistics) -> jax.Array:
    """What the model so far gains on each chunk, before it adapts on that chunk."""

    def step(state: ja.KalmanState, chunk: ja.Statistics) -> tuple[ja.KalmanState, jax.Array]:
        current = ja.kalman_mixtures(mixtures, state)
        new, old = (ja.expected_log_likelihood(m, chunk) for m in (current, mixtures))
        dynamics = ja.mllr(current, chunk, prior=100.0)
        return ja.kalman_step(mixtures, state, chunk, dynamics, u0), (new - old) / chunk.frames

    return jax.lax.scan(step, ja.kalman_init(mixtures, diagonal=True), chunks)[1]


sweep = jnp.array([1.0, 10.0, 100.0, jnp.inf])
for u0, gains in zip(sweep, jax.jit(jax.vmap(follow, (0, None)))(sweep, chunks), strict=True):
    print(f"u0 {u0:4.0f}, gain per frame:", *(f"{gain:5.2f}" for gain in gains))
