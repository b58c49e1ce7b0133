"""Random models, and a language whose phones are chords, so that tests need no recordings."""

import dataclasses
import itertools

import numpy as np
import soundfile

import jaxadapt as ja
from jaxadapt.language.lexicon import Lexicon
from jaxadapt.language.topology import Topology

PHONES = {"A": (700, 1200), "B": (300, 2300), "C": (450, 3400), "D": (1700, 4800), "SIL": ()}
WORDS = {"ab": ["A B"], "cad": ["C A D", "C D"], "b": ["B"], "dc": ["D C"], "bad": ["B A D"]}
LEXICON = Lexicon({w: tuple(tuple(p.split()) for p in ways) for w, ways in WORDS.items()})


def mixtures(rng, kind="continuous", states=6, components=3, streams=(2, 3), dtype=np.float32):
    count = {"continuous": states, "tied": 2, "semi": 1}[kind]
    shape = count, components, sum(streams)
    return ja.Mixtures(
        rng.normal(0, 2, shape).astype(dtype),
        rng.uniform(0.5, 2, shape).astype(dtype),
        rng.dirichlet(np.ones(components), (states, len(streams))).astype(dtype),
        np.arange(states) % count,
        streams,
    )


def statistics_at(model, means, counts):
    """Statistics of speech that has exactly these means and the model's variances."""
    counts = np.broadcast_to(counts, (*model.means.shape[:2], len(model.streams)))
    counts = counts.astype(model.means.dtype)
    n, means = np.repeat(counts, model.streams, -1), np.asarray(means, model.means.dtype)
    by_state = counts.transpose(0, 2, 1)[np.asarray(model.codebooks)]
    return ja.Statistics(counts, n * means, n * (means**2 + np.asarray(model.variances)), by_state)


def topology(triphones=False, skips=False):
    """With `triphones`, every context has states of its own."""
    count = len(PHONES)
    every = itertools.product(range(4), range(count - 1), range(count), range(count))
    contexts = np.array(list(every) if triphones else [], np.int32).reshape(-1, 4)
    rows = (
        [[0.6, 0.3, 0.1, 0], [0, 0.6, 0.3, 0.1]] if skips else [[0.7, 0.3, 0, 0], [0, 0.8, 0.2, 0]]
    )
    transitions = np.tile(np.float32([*rows, [0, 0, 0.6, 0.4]]), (count, 1, 1))
    states = np.arange(3 * (count + len(contexts)), dtype=np.int32).reshape(-1, 3)
    matrices = np.concatenate([np.arange(count), contexts[:, 1]]).astype(np.int32)
    return Topology(tuple(PHONES), frozenset([4]), 4, contexts, states, matrices, transitions)


def say(rng, text, stretch=1.0, rate=16000):
    """The audio of `text` with frequencies multiplied by `stretch`, and each sample's phone."""
    phones = ["SIL", *(p for w in text.split() for p in [*WORDS[w][0].split(), "SIL"])]
    pieces, labels = [], []
    for phone in phones:
        time = np.arange(int(rate * rng.uniform(0.12, 0.2))) / rate
        tones = [
            np.sin(2 * np.pi * hz * stretch * rng.uniform(0.96, 1.04) * time)
            for hz in PHONES[phone]
        ]
        pieces.append(0.1 * sum(tones) + rng.normal(0, 0.003, len(time)))
        labels += [list(PHONES).index(phone)] * len(time)
    return np.concatenate(pieces).astype(np.float32), np.array(labels)


def sentence(rng, words=5):
    return " ".join(rng.choice(list(WORDS), words))


def write_corpus(root, speakers, count=4, seed=0):
    """A folder per speaker. `speakers` gives each one's stretch."""
    rng = np.random.default_rng(seed)
    for speaker, stretch in speakers.items():
        (root / speaker).mkdir(parents=True)
        for number in range(count):
            text = sentence(rng)
            soundfile.write(
                root / speaker / f"{speaker}{number}.wav", say(rng, text, stretch)[0], 16000
            )
            (root / speaker / f"{speaker}{number}.txt").write_text(text)
    return root


def tone_model(frontend=None):
    """A model of the chords, fitted with plain NumPy to frames whose phone is known."""
    rng, frontend = np.random.default_rng(0), frontend or ja.Frontend()
    audio, labels = say(rng, sentence(rng, 60))
    features = np.asarray(ja.extract_features(frontend, audio))
    labels = labels[np.minimum(160 * np.arange(len(features)) + 205, len(labels) - 1)]
    frames = [features[labels == state // 3] for state in range(3 * len(PHONES))]
    variances = np.stack([[x.var(0)] * 8 for x in frames])
    means = np.stack(
        [x.mean(0) + 0.3 * x.std(0) * rng.normal(size=(8, x.shape[1])) for x in frames]
    )
    weights = np.full((len(frames), 8), 1 / 8, np.float32)
    return ja.Model(
        frontend, ja.Mixtures(np.float32(means), variances, weights), topology(), LEXICON
    )


def tied_at_random(topology, rng):
    """Many contexts then share a unit, which the networks merge."""
    choice = np.concatenate(
        [np.arange(5), 5 + 2 * topology.contexts[:, 1] + rng.integers(2, size=400)]
    )
    return dataclasses.replace(topology, states=topology.states[choice])
