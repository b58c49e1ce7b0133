"""The test of transcripts in training. A model would pass any transcript that it has learned."""

import functools
import operator
import zlib
from collections.abc import Iterator, Sequence

from ..adapt.map import ml_estimate
from ..corpus.packing import Batch
from ..corpus.screening import doubts
from ..corpus.transcripts import merge_skipped
from ..errors import Skipped
from ..io.corpus import Utterance
from ..methods.base import Evidence
from ..methods.screening import Reference, evidence
from ..methods.speaker import Speaker
from ..model import Model
from ..runtime.cluster import Cluster
from .estimates import variance_floor
from .sums import Batches, accumulated

_FOLDS = 8
_LOWEST_LIMIT = 0.44  # right transcripts fit a model of their own corpus better than any other


def _fold(utterance: Utterance) -> int:
    return zlib.crc32(utterance.id.encode(errors="replace")) % _FOLDS


def wrong_transcripts(cluster: Cluster, batches: Batches, model: Model) -> Skipped:
    """Each fold of the utterances is aligned and tested with a model estimated from the others."""
    reference = Reference.of(model)
    floor = variance_floor(cluster, batches)
    folds = [
        [x.only([_fold(u) == n for u in x.utterances]) for x in batches] for n in range(_FOLDS)
    ]
    sums = [accumulated(cluster, own, model.mixtures, Speaker.statistics) for own in folds]

    def test_fold(fold: int) -> Iterator[tuple[Sequence[Utterance], Evidence]]:
        others = functools.reduce(operator.add, sums[:fold] + sums[fold + 1 :])
        mixtures = ml_estimate(model.mixtures, others, variance_floor=floor)

        def test(batch: Batch) -> tuple[Sequence[Utterance], Evidence]:
            alignment = batch.aligned(mixtures, near=None).alignment
            return batch.utterances, evidence(reference, mixtures, batch.speech, alignment)

        return cluster.map(test, folds[fold])

    tested = (x for fold in range(_FOLDS) for x in test_fold(fold))
    return merge_skipped(cluster, doubts(tested, _LOWEST_LIMIT))
