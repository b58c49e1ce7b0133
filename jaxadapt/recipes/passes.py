"""The core's passes over `Speech`, for lists of batches and on all cores."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..adapt.evidence import move_means
from ..adapt.fmllr import FeatureStatistics, FeatureTransform, accumulate_speech_features, fmllr
from ..adapt.tree import ClassTree
from ..corpus.extraction import UNNAMED, Features, transformed
from ..corpus.packing import Batch
from ..corpus.packing import batches as packed
from ..corpus.transcripts import Transcribed
from ..hmm.alignment import align_speech, pick_lattice
from ..hmm.expectation import accumulate_speech, aligned_scores
from ..hmm.lattice import Lattice, Pruning, no_lattice
from ..hmm.mixtures import Mixtures, replace
from ..hmm.statistics import Statistics, no_statistics
from ..language.transcript import transcript_network
from ..model import Model
from ..runtime.compiled import prepare, stored
from ..runtime.threads import parallel_map

Sums = TypeVar("Sums", Statistics, FeatureStatistics)

PRIOR_FRAMES = 100.0  # of a transform that is found while recognising or training

_pick, _align = stored(pick_lattice, scans=True), stored(align_speech, scans=True)
_accumulate = stored(accumulate_speech, scans=True)
_score = stored(aligned_scores, scans=True)
_accumulate_features, _nothing = stored(accumulate_speech_features), stored(no_statistics)
_move_means = stored(move_means)


@stored
@jax.jit
def add(first: Sums, second: Sums) -> Sums:
    return first + second


def pruning() -> Pruning:
    """Without the exact search, which `align` compiles only if some speech needs it."""
    return Pruning(fallback=False)


def align(
    mixtures: Mixtures,
    batch: Batch,
    scale: float = 1.0,
    near: Lattice | None = None,
    best: bool = False,
    **warping: Any,
) -> Batch:
    """`align_speech`, by default near the batch's last alignment if it has one."""
    # With a lattice and a scale in place of None, all passes share one compilation.
    speech, options = batch.speech, dict(warping, scale=scale, pruning=pruning())
    if not (near or speech.shared):
        near = batch.alignment.corridor if batch.alignment else _pick(mixtures, speech, **options)
    found = _align(mixtures, speech, near=near, best=best, **options)
    if (doubtful := np.asarray(found.doubtful)).any():
        alone = dataclasses.replace(speech, lengths=speech.lengths * doubtful)
        exact = jax.device_get(_pick(mixtures, alone, exact=True, **options))
        searched = exact.phones[:, 0] >= 0
        near = jax.tree.map(
            lambda new, old: np.where(searched, new.T, old.T).T, exact, jax.device_get(near)
        )
        found = _align(mixtures, speech, near=near, best=best, **options)
    return batch._replace(alignment=jax.block_until_ready(found))


def compile_ahead(model: Model, best: bool = False) -> None:
    """Start compiling the passes for the usual batch, by making them over no speech."""
    mixtures, topology = model.mixtures, model.topology
    pause, nothing = transcript_network([], model.lexicon, topology), np.zeros((0, mixtures.dim))
    (batch,) = packed([Transcribed(UNNAMED, nothing, pause)], topology)
    speech, blank = batch.speech, no_lattice(batch.speech, pruning())

    def align_and_sum() -> None:
        statistics(mixtures, [align(mixtures, batch, near=blank)])

    prepare(
        lambda: _pick(mixtures, speech, scale=1.0, pruning=pruning()),
        align_and_sum,
        *[lambda: align(mixtures, batch, near=blank, best=True)] * best,
    )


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


def held_scores(mixtures: Mixtures, batches: Sequence[Batch]) -> Float[np.ndarray, " kept"]:
    """`aligned_log_likelihood` of each utterance that has frames."""
    pairs = zip(batches, _each(_score, mixtures, batches), strict=True)
    return np.concatenate([np.zeros(0), *(np.asarray(x)[b.speech.lengths > 0] for b, x in pairs)])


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
