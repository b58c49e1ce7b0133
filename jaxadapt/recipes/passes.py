"""The core's passes over `Speech`, for lists of batches and on all cores."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Bool

from ..adapt.evidence import move_means
from ..adapt.fmllr import FeatureStatistics, FeatureTransform, accumulate_speech_features, fmllr
from ..adapt.tree import ClassTree
from ..corpus.extraction import Features, transformed
from ..corpus.packing import Batch
from ..hmm.alignment import align_speech
from ..hmm.corridor import Corridor, no_corridor
from ..hmm.expectation import accumulate_speech, aligned_log_likelihood
from ..hmm.mixtures import Mixtures, replace
from ..hmm.statistics import Statistics, no_statistics
from ..runtime.compiled import stored
from ..runtime.threads import parallel_map

Sums = TypeVar("Sums", Statistics, FeatureStatistics)

PRIOR_FRAMES = 100.0  # of a transform that is found while recognising or training

_align, _accumulate, _score = (
    stored(x, scans=True) for x in (align_speech, accumulate_speech, aligned_log_likelihood)
)
_accumulate_features, _nothing = stored(accumulate_speech_features), stored(no_statistics)
_move_means = stored(move_means)


@stored
@jax.jit
def add(first: Sums, second: Sums) -> Sums:
    return first + second


def align(
    mixtures: Mixtures,
    batch: Batch,
    scale: float = 1.0,
    near: Corridor | None = None,
    **options: Any,
) -> Batch:
    """`align_speech`, by default near the batch's last alignment if it has one."""
    # With a blank corridor and a scale of 1 in place of None, all passes share one compilation.
    near = near or (batch.alignment.corridor if batch.alignment else no_corridor(batch.speech))
    found = _align(mixtures, batch.speech, near=near, scale=scale, **options)
    return batch._replace(alignment=jax.block_until_ready(found))


def align_each(mixtures: Mixtures, batches: Iterable[Batch], **options: Any) -> Iterator[Batch]:
    return parallel_map(functools.partial(align, mixtures, **options), batches, 1)


def aligned(mixtures: Mixtures, batches: Iterable[Batch], **options: Any) -> list[Batch]:
    return list(align_each(mixtures, batches, **options))


def _each(function: Callable[..., Any], mixtures: Mixtures, batches: Iterable[Batch]) -> Iterator:
    def one(batch: Batch) -> Any:
        return jax.block_until_ready(
            function(mixtures, batch.speech, batch.alignment, batch.weights)
        )

    return parallel_map(one, batches, 1)


def statistics(mixtures: Mixtures, batches: Iterable[Batch]) -> Statistics:
    parts = _each(_accumulate, mixtures, batches)
    return functools.reduce(add, parts, next(parts, None) or _nothing(mixtures))


def feature_statistics(mixtures: Mixtures, batches: Iterable[Batch]) -> FeatureStatistics:
    return functools.reduce(add, _each(_accumulate_features, mixtures, batches))


def improve_transform(
    transform: FeatureTransform, mixtures: Mixtures, batches: Iterable[Batch]
) -> FeatureTransform:
    """One EM step of a speaker's fMLLR. The batches' features are those that `transform` gives."""
    return fmllr(mixtures, feature_statistics(mixtures, batches), prior=PRIOR_FRAMES) @ transform


def fit_transform(
    mixtures: Mixtures,
    batches: Sequence[Batch],
    features: Sequence[Features],
    steps: int,
    start: FeatureTransform | None = None,
) -> tuple[FeatureTransform, list[Features]]:
    """Several such steps from `start`. Returns the transform, and `features` through it."""
    transform = start or FeatureTransform.linear(np.eye(mixtures.dim, dtype=np.float32))
    for _ in range(steps):
        transform = improve_transform(transform, mixtures, batches)
        stream = iter(moved := list(transformed(transform, features)))
        batches = [batch.with_features(stream) for batch in batches]
    return transform, moved


def sized_mllr(mixtures: Mixtures, sums: Statistics, tree: ClassTree, trust: float) -> Mixtures:
    return replace(mixtures, means=_move_means(mixtures, sums, tree, trust)[0])


def held_score(mixtures: Mixtures, batches: Iterable[Batch]) -> float:
    """`aligned_log_likelihood` of them all."""
    return sum(map(float, _each(_score, mixtures, batches)))


def by_utterance(batches: Iterable[Batch]) -> np.ndarray:
    """The log-likelihoods of all their utterances."""
    parts = [np.asarray(b.alignment.log_likelihoods)[: len(b.utterances)] for b in batches]
    return np.concatenate([np.zeros(0), *parts])


def log_likelihood(batches: Iterable[Batch]) -> float:
    return float(by_utterance(batches).sum())


def only(batches: Sequence[Batch], chosen: Bool[np.ndarray, " utterances"]) -> list[Batch]:
    """The batches that have chosen utterances, with the others' lengths set to 0."""
    kept, edges = [], np.cumsum([len(batch.utterances) for batch in batches])
    for batch, own in zip(batches, np.split(chosen, edges), strict=False):
        if own.any():
            lengths = batch.speech.lengths
            kept.append(batch.changed(lengths=lengths * np.pad(own, (0, len(lengths) - len(own)))))
    return kept
