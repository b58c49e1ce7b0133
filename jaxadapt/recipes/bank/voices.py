"""Finding a bank's eigenvoices."""

from pathlib import Path

import numpy as np

from ...adapt.priors import SPEAKER_PRIORS, chain_estimate, principal_voices
from ...io.bank import sum_speakers, write_voices
from ...methods.bank import pooled_model
from ...methods.linear import auto_tree
from ...model import Model
from ...runtime.threads import parallel_map

FEWEST_SPEAKERS = 10  # fewer say too little of how speakers differ
_RANK = 30
_MOST_SPEAKERS = 256
_MOST_NUMBERS = 2**27  # in their means, which are held in memory


def store_voices(start: Model, root: Path, speakers: int) -> None:
    """`train_eigenvoices`, reading the speakers one by one. Of very many it takes a sample."""
    total = sum_speakers(root, np.ones(speakers), start.mixtures, normalized=True)
    pooled = pooled_model(start, total)

    def means(number: int) -> np.ndarray:
        statistics = sum_speakers(root, np.arange(speakers) == number, pooled, normalized=True)
        adapted = chain_estimate(pooled, statistics, SPEAKER_PRIORS, tree=auto_tree(start))
        return np.asarray(adapted.means)

    count = min(speakers, _MOST_SPEAKERS, max(_MOST_NUMBERS // pooled.means.size, FEWEST_SPEAKERS))
    numbers = map(round, np.linspace(0, speakers - 1, count))
    each = np.stack(list(parallel_map(means, numbers)))
    write_voices(pooled, principal_voices(pooled, each, total.occupancy, _RANK), root)
