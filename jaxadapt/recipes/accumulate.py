"""One Baum-Welch pass over a corpus, in memory that does not grow with it."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from jax.sharding import Mesh

from ..corpus.inputs import CorpusLike, LexiconLike, ModelLike, as_corpus, as_model, describe
from ..corpus.packing import Batch
from ..corpus.passes import on_all_cores
from ..corpus.stream import batch_corpus
from ..corpus.transcripts import NO_PATH, merge_skipped, nothing_usable
from ..corpus.unknown import report_unknown
from ..errors import Skipped
from ..hmm.expectation import accumulate_speech
from ..hmm.mixtures import Mixtures
from ..hmm.statistics import Statistics, no_statistics
from ..io.corpus import Utterance, by_speaker
from ..runtime.cluster import Cluster

T = TypeVar("T")


class Accumulated(NamedTuple):
    """What one Baum-Welch pass finds.

    Attributes:
        statistics: The sum over the utterances that were used.
        log_likelihood: Their total log-likelihood.
        frames: Their number of frames.
        skipped: Why each of the other utterances was not used.
    """

    statistics: Statistics
    log_likelihood: float
    frames: int
    skipped: Skipped


def baum_welch(mixtures: Mixtures, speech: Iterable[Batch], skipped: Skipped) -> Accumulated:
    """One pass over a stream of batches."""

    def one(batch: Batch) -> tuple[Batch, Statistics]:
        batch = batch.aligned(mixtures)
        return batch, accumulate_speech(mixtures, batch.speech, batch.alignment, batch.weights)

    statistics = no_statistics(mixtures)
    total = 0.0
    frames = 0
    for batch, sums in on_all_cores(one, speech):
        rows = batch.utterances, batch.log_likelihoods.tolist(), batch.speech.lengths.tolist()
        for utterance, score, length in zip(*rows, strict=False):
            if np.isfinite(score):
                total += score
                frames += length
            else:
                skipped[utterance.id] = NO_PATH
        statistics += sums
    return Accumulated(statistics, total, frames, skipped)


def shared_pass(
    cluster: Cluster, one: Callable[[Sequence[T]], Accumulated], items: Sequence[T]
) -> Accumulated:
    """The sum over the mesh of a pass that each device makes over some of its process's items."""
    parts = cluster.split(one, items)
    total, frames = cluster.add(np.sum([(part.log_likelihood, part.frames) for part in parts], 0))
    skipped = merge_skipped(cluster, {k: why for part in parts for k, why in part.skipped.items()})
    statistics = cluster.sum([part.statistics for part in parts])
    return Accumulated(statistics, float(total), int(frames), skipped)


def accumulate_corpus(
    model: ModelLike,
    data: CorpusLike,
    *,
    lexicon: LexiconLike = None,
    add_words: LexiconLike = None,
    cache: str | Path | None = None,
    mesh: Mesh | None = None,
) -> Accumulated:
    """One Baum-Welch pass over transcribed speech, streamed from disk.

    Args:
        model: `en-us`, a model's folder or zip, or a loaded model.
        data: A corpus in any layout, or some of `read_corpus`'s utterances, such as one speaker's.
        lexicon: Takes the place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        cache: A folder in which features are kept for later runs.
        mesh: The devices that share the utterances. By default all those of all processes.
    """
    loaded = as_model(model, lexicon, add_words)
    utterances = as_corpus(data)
    cluster = Cluster(mesh)

    def one(groups: Sequence[list[Utterance]]) -> Accumulated:
        skipped: Skipped = {}
        speech = batch_corpus(loaded, itertools.chain(*groups), cache=cache, skipped=skipped)
        return baum_welch(loaded.mixtures, speech, skipped)

    together = loaded.frontend.normalize_mean == "speaker"
    groups = by_speaker(utterances).values() if together else ([u] for u in utterances)
    result = shared_pass(cluster, one, cluster.share(groups))
    if result.frames == 0:
        raise nothing_usable(describe(data), result.skipped)
    report_unknown(loaded, utterances)
    return result
