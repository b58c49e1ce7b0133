"""A bank's eigenvoices: finding them, and a new speaker's place among them."""

from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from ...adapt.bank import smoothed_estimate
from ...adapt.priors import Priors, chain_estimate
from ...adapt.voices import Eigenvoices, principal_voices, speaker_means
from ...corpus.extraction import Features
from ...corpus.packing import shared_batch, small_bundles
from ...hmm.mixtures import Mixtures
from ...io.bank import sum_speakers, write_voices
from ...model import Model
from ...runtime.compiled import stored
from ...runtime.threads import parallel_map
from .. import passes
from ..adapt.regressor import auto_tree

FEWEST_SPEAKERS = 10  # fewer say too little of how speakers differ
SCALE = 0.3  # of the loop of phones that stands in for a transcript
_PRIORS = Priors(30.0, 2300.0, 30.0)  # from tune_priors; see benchmarks/priors.py
_RANK, _MOST_SPEAKERS, _MOST_NUMBERS = 30, 256, 2**27  # the last bounds their means, in memory
_SMOOTHING = 10.0
_speaker_means, _chain_estimate = stored(speaker_means), stored(chain_estimate)
_principal_voices = stored(jax.jit(principal_voices, static_argnums=3))


def store_voices(start: Model, root: Path, speakers: int) -> None:
    """`train_eigenvoices`, reading the speakers one by one. Of very many it takes a sample."""
    total = sum_speakers(root, np.ones(speakers), start.mixtures)
    pooled = smoothed_estimate(start.mixtures, total, _SMOOTHING)
    tree = auto_tree(start)

    def means(number: int) -> np.ndarray:
        own = sum_speakers(root, np.arange(speakers) == number, pooled)
        return np.asarray(_speaker_means(pooled, own, tree))

    count = min(speakers, _MOST_SPEAKERS, max(_MOST_NUMBERS // pooled.means.size, FEWEST_SPEAKERS))
    numbers = map(round, np.linspace(0, speakers - 1, count))
    each = np.stack(list(parallel_map(means, numbers)))
    write_voices(pooled, _principal_voices(pooled, each, total.occupancy, _RANK), root)


def place_speaker(model: Model, voices: Eigenvoices, features: Sequence[Features]) -> Mixtures:
    """`model` is that of all the bank's speakers. The speech needs no transcript."""
    loop = (shared_batch(own, model.free_loop.graph) for own in small_bundles(features))
    statistics = passes.statistics(
        model.mixtures, passes.align_each(model.mixtures, loop, scale=SCALE)
    )
    return _chain_estimate(model.mixtures, statistics, _PRIORS, voices)
