"""One small random model, with frames, statistics and a transform that fit it."""

import numpy as np

import jaxadapt as ja

from . import synthetic

RNG = np.random.default_rng(0)
MODEL = synthetic.mixtures(RNG, streams=(5,))
X = np.float32(RNG.normal(size=(20, 5)))
SEEN = synthetic.statistics_at(MODEL, MODEL.means + 1, np.float32(RNG.uniform(0.1, 1, (6, 3, 1))))
AUDIO = np.float32(RNG.normal(0, 0.1, 3000))
SHIFT = ja.Transform(np.eye(5, dtype="f")[None], np.ones((1, 5), "f"), np.ones((1, 5), "f"))


def one_hot(count):
    return np.eye(20, count, dtype=np.float32)
