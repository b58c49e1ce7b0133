"""Sums over the batches of all the processes. Each process must ask for them in the same order."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from ..corpus.extraction import Features
from ..corpus.packing import Batch
from ..corpus.passes import as_speaker
from ..hmm.mixtures import Mixtures
from ..methods.speaker import Speaker
from ..runtime.cluster import Cluster

T = TypeVar("T")
Batches = Sequence[Batch]  # one process's speech, whose arrays lie on disk


def accumulated(
    cluster: Cluster,
    batches: Batches,
    mixtures: Mixtures,
    accumulate: Callable[[Speaker, Mixtures], T],
) -> T:
    """The whole corpus's statistics, by a method such as `Speaker.statistics`."""

    def on_one_device(own: Batches) -> T:
        # A device with no batch of its own must still give zeros of the right shapes.
        return accumulate(as_speaker(mixtures, own or [batches[0].only([False])]), mixtures)

    return cluster.sum(cluster.split(on_one_device, batches))


def frame_mean(
    cluster: Cluster, batches: Batches, select: Callable[[Features], np.ndarray]
) -> Float[np.ndarray, " columns"]:
    """The mean of all the rows that `select` makes of each utterance's features."""
    count = 0
    total = np.zeros(())
    for batch in batches:
        for rows in map(select, batch.split(batch.speech.features)):
            count += len(rows)
            total = total + rows.sum(0, dtype=float)
    return cluster.add(total) / cluster.add(count)


def mean_and_variance(cluster: Cluster, batches: Batches) -> Float[np.ndarray, "2 dim"]:
    """The mean and variance of the frames. Every seventh frame does as well as all of them."""
    moments = frame_mean(cluster, batches, lambda x: np.hstack([x[::7], x[::7] ** 2]))
    mean, square = np.split(moments, 2)
    return np.array([mean, np.maximum(square - mean**2, 0) + 1e-4], np.float32)
