"""Train a small network through the forward score, by MMI, and recognise with it.

For AN4: python examples/train_network.py an4/etc/an4_train.fileids an4/etc/an4.dic
"""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
import optax
from voices import digit_corpus, load, own_words

import jaxadapt as ja

english, names, corpus = load(synthesize=digit_corpus)
train, held = ([u for u in corpus if (u.speaker in names[::5]) == x] for x in (False, True))

# The mixtures give the network its features and its states, and are its rival.
model = ja.train_model(train, lexicon=own_words(english, corpus)).model
speakers, unheard = (ja.batch_speakers(model, part) for part in (train, held))
rivals = ja.Grammar.from_transcripts(model, [u.text or "" for u in train]).graph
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
    """From frames to the states' scores. It sees each frame and some on both sides."""

    layers: eqx.nn.MLP

    def __call__(self, frames: jax.Array) -> jax.Array:
        around = [jax.numpy.roll(frames, shift, 0) for shift in (-6, -3, 0, 3, 6)]
        return jax.vmap(self.layers)(jax.numpy.hstack(around))


EPOCHS, states = 6, len(model.state_phones)
network = Network(eqx.nn.MLP(5 * model.mixtures.dim, states, 256, 2, key=jax.random.key(0)))
steps = EPOCHS * len(speakers.lengths)
optimizer = optax.adamw(optax.cosine_decay_schedule(3e-3, steps), weight_decay=0.1)
state = optimizer.init(eqx.filter(network, eqx.is_array))


@eqx.filter_jit
def step(network: Network, state: optax.OptState, speech: ja.Speech) -> tuple:
    def loss(network: Network) -> jax.Array:
        return -ja.mmi(network, speech, rivals, scale=1.0) / speech.lengths.sum()

    value, gradient = eqx.filter_value_and_grad(loss)(network)
    update, state = optimizer.update(gradient, state, eqx.filter(network, eqx.is_array))
    return eqx.apply_updates(network, update), state, value


rng = np.random.default_rng(0)
for epoch in range(EPOCHS):
    values = []
    for index in rng.permutation(len(speakers.lengths)):
        network, state, value = step(network, state, speakers[index])
        values.append(-value)
    print(f"epoch {epoch}: MMI {np.mean(values):.3f} a frame", flush=True)

# The grammar's weights suit mixtures, whose scores are some fifteen times as far apart.
print("mixtures:", errors(model.mixtures))
print("network:", errors(lambda frames: 15 * network(frames)))
