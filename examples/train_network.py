"""Train a small network through the forward score of the transcripts, and recognise with it.

For AN4: python examples/train_network.py an4/etc/an4_train.fileids an4/etc/an4.dic
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from voices import digit_corpus, load, own_words

import jaxadapt as ja

english, names, corpus = load(synthesize=digit_corpus)
train, held = ([u for u in corpus if (u.speaker in names[::5]) == x] for x in (False, True))

# The mixtures give the network its features, states and lattices, and are its rival.
model = ja.train_model(train, lexicon=own_words(english, corpus)).model
speakers, unheard = (ja.batch_speakers(model, part) for part in (train, held))
words = ja.Grammar.from_ngram(model)


def errors(scorer: ja.Mixtures | Callable[[jax.Array], jax.Array]) -> str:
    heard = []
    for index in range(len(unheard.lengths)):
        speech = unheard[index].with_graph(words.graph)
        paths = ja.best_paths(speech, ja.align_speech(scorer, speech, best=True))
        count = sum(u.speaker == names[::5][index] for u in held)
        heard += [[word.label for word in words.timings(path).words] for path in paths[:count]]
    in_order = sorted(held, key=lambda u: (u.speaker, u.id))
    found = ja.word_errors([model.lexicon.tokenize(u.text or "") for u in in_order], heard)
    return "{:.1f}% of {} words wrong ({:.1f} to {:.1f})".format(
        found.rate, found.words, *found.interval
    )


class Network(eqx.Module):
    """From frames to the states' log posteriors. It sees each frame and some on both sides."""

    layers: eqx.nn.MLP

    def __call__(self, frames: jax.Array) -> jax.Array:
        around = jnp.hstack([jnp.roll(frames, shift, 0) for shift in (-6, -3, 0, 3, 6)])
        return jax.nn.log_softmax(jax.vmap(self.layers)(around))


first = [ja.e_step(model.mixtures, speakers[i]) for i in range(len(speakers.lengths))]
counts = 1 + sum(found.statistics.state_occupancy.sum((1, 2)) for found in first)
log_priors = jnp.log(counts / jnp.sum(counts))[None]

EPOCHS, key = 10, jax.random.key(0)
network = Network(eqx.nn.MLP(5 * model.mixtures.dim, len(model.state_phones), 256, 2, key=key))
optimizer = optax.adamw(optax.cosine_decay_schedule(3e-3, EPOCHS * len(first)), weight_decay=0.1)
state = optimizer.init(eqx.filter(network, eqx.is_array))


@eqx.filter_jit
def step(
    network: Network, state: optax.OptState, speech: ja.Speech, near: ja.Alignment, key: jax.Array
) -> tuple:
    noise = 0.5 * jax.random.normal(
        key, speech.features.shape
    )  # or it learns these voices by heart

    def loss(network: Network) -> jax.Array:
        # Over its prior, a posterior is a likelihood; without that, silence would take every frame.
        found = ja.align_speech(lambda x: network(x + noise) - log_priors, speech, near=near)
        return -found.log_likelihoods.sum() / speech.lengths.sum()

    value, gradient = eqx.filter_value_and_grad(loss)(network)
    update, state = optimizer.update(gradient, state, eqx.filter(network, eqx.is_array))
    return eqx.apply_updates(network, update), state, value


for epoch in range(EPOCHS):
    values = []
    for index in np.random.default_rng(epoch).permutation(len(first)):
        given = speakers[index], first[index].alignment, (key := jax.random.fold_in(key, 0))
        network, state, value = step(network, state, *given)
        values.append(-value)
    print(f"epoch {epoch}: forward score {np.mean(values):.2f} a frame", flush=True)

# The grammar's weights suit mixtures, whose scores lie further apart.
print("mixtures:", errors(model.mixtures))
print("network:", errors(lambda frames: 2 * (network(frames) - log_priors)))
