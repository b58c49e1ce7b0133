"""Learn a chain's priors with optax over minibatches of speakers, and then measure its WER."""

import jax
import jax.numpy as jnp
import optax
from voices import even_and_odd, load, own_words

import jaxadapt as ja

english, _, corpus = load(speakers=8)
model = ja.load_model("en-us", own_words(english, corpus))
method = ja.methods.chain(ja.methods.MLLR(prior=1000.0), ja.methods.MAP(tau=100.0))
optimizer = optax.adam(0.3)


def loss(logs: ja.methods.Method, speakers: ja.Speech) -> jax.Array:
    seen, held = even_and_odd(speakers)
    adapt = ja.adapter(model, jax.tree.map(jnp.exp, logs), screen=False)
    found = jax.vmap(ja.e_step)(jax.vmap(adapt)(seen).mixtures, held)
    return -found.log_likelihood.sum() / found.frames.sum()


@jax.jit
def step(logs: ja.methods.Method, state: optax.OptState, speakers: ja.Speech) -> tuple:
    updates, state = optimizer.update(jax.grad(loss)(logs, speakers), state)
    return optax.apply_updates(logs, updates), state


logs = jax.tree.map(jnp.log, method)  # priors are positive, so their logarithms are learned
state = optimizer.init(logs)
for speakers in ja.minibatches(model, corpus, speakers=2, key=jax.random.key(0), epochs=2):
    logs, state = step(logs, state, speakers)
method = jax.tree.map(jnp.exp, logs)
print("MLLR's prior and MAP's tau:", *jax.tree.leaves(method))
errors = ja.decode_corpus(model, corpus, adapt=method).errors
print(f"WER, adapting on the recogniser's own hypotheses: {errors and errors.rate:.1f}")
