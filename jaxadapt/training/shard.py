"""One process's part of a training corpus, and the sums over every process's part."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from .._jit import jitted
from ..adapt.fmllr import FeatureStatistics
from ..corpus.extraction import Features
from ..corpus.packing import Batch
from ..corpus.passes import as_speaker, on_all_cores
from ..hmm.alignment import Alignment
from ..hmm.expectation import without_garbage
from ..hmm.mixtures import Mixtures
from ..hmm.statistics import Statistics
from ..io.cache import spill
from ..methods.speaker import Speaker
from ..runtime.cluster import Cluster

T = TypeVar("T")


_without_garbage = jitted()(without_garbage)


@dataclasses.dataclass(frozen=True)
class Shard:
    """`batches` are this process's, and lie on disk. The sums are the whole corpus's."""

    cluster: Cluster
    batches: Sequence[Batch]

    @property
    def features(self) -> list[Features]:
        return [x for batch in self.batches for x in batch.split(batch.speech.features)]

    def with_features(self, features: Iterable[Features]) -> "Shard":
        stream = iter(features)
        moved = spill(batch.with_features(stream).speech.features for batch in self.batches)
        pairs = zip(self.batches, moved, strict=True)
        return Shard(self.cluster, [batch.changed(features=x) for batch, x in pairs])

    def aligned(self, mixtures: Mixtures, best: bool) -> "Shard":
        def align(batch: Batch) -> Alignment:
            # Not every estimate goes through `accumulate_speech`, which leaves OOV words out.
            return _without_garbage(batch.speech, batch.aligned(mixtures, best=best).alignment)

        parts = self.cluster.split(lambda some: spill(on_all_cores(align, some)), self.batches)
        pairs = zip(self.batches, itertools.chain(*parts), strict=True)
        return Shard(self.cluster, [batch._replace(alignment=found) for batch, found in pairs])

    def _sum(self, gather: Callable[[Speaker, Mixtures], T], mixtures: Mixtures) -> T:
        def one(some: Sequence[Batch]) -> T:
            return gather(as_speaker(mixtures, some or [self.batches[0].only([False])]), mixtures)

        return self.cluster.sum(self.cluster.split(one, self.batches))

    def statistics(self, mixtures: Mixtures) -> Statistics:
        return self._sum(Speaker.statistics, mixtures)

    def feature_statistics(self, mixtures: Mixtures) -> FeatureStatistics:
        return self._sum(Speaker.feature_statistics, mixtures)

    def mean(self, rows: Callable[[np.ndarray], np.ndarray]) -> Float[np.ndarray, " columns"]:
        """Over all the rows that `rows` makes of each utterance's features."""
        count = 0
        total = np.zeros(())
        for x in map(rows, self.features):
            count = count + len(x)
            total = total + x.sum(0, dtype=float)
        return self.cluster.add(total) / self.cluster.add(count)

    @functools.cached_property
    def spread(self) -> tuple[Float[np.ndarray, " dim"], Float[np.ndarray, " dim"]]:
        """The mean and variance of the frames. Every seventh does as well as all."""
        mean, square = np.split(self.mean(lambda x: np.hstack([x[::7], x[::7] ** 2])), 2)
        return np.float32(mean), np.float32(np.maximum(square - mean**2, 0) + 1e-4)  # type: ignore[return-value]
