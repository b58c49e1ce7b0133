"""One speaker's usable speech, and the passes that adaptation makes over it."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ...adapt.fmllr import FeatureTransform
from ...adapt.warp import warp_mixtures
from ...corpus.extraction import transformed
from ...corpus.packing import Batch, batches
from ...corpus.transcripts import Transcribed
from ...errors import Skipped
from ...hmm.mixtures import Mixtures
from ...hmm.statistics import Statistics
from ...model import Model
from ...runtime.compiled import stored
from .. import passes
from ..screening import doubts

_STEPS = 2  # of EM, for fMLLR
_warp_mixtures = stored(warp_mixtures)


class Warp(NamedTuple):
    mixtures: Mixtures
    alpha: float
    gain: float  # of each part of the speech, under the others' best warp
    aligned: list[Batch]  # with a warp close to this


def uphill(score: Callable[[int], float], start: int, count: int) -> dict[int, float]:
    """The scores met on the way uphill from `start`, among the indices up to `count`."""
    scores = {start: score(start)}
    for step in -1, 1:
        while 0 <= (index := max(scores, key=scores.__getitem__) + step) < count:
            if index in scores:
                break
            scores[index] = score(index)
    return scores


def through(transform: FeatureTransform, speech: Iterable[Transcribed]) -> Iterator[Transcribed]:
    items, again = itertools.tee(speech)
    features = transformed(transform, (item.features for item in again))
    return (item._replace(features=x) for item, x in zip(items, features, strict=True))


class Speaker:
    """Speech aligned with `model`. What does not fit its transcript is moved to `skipped`."""

    def __init__(self, model: Model, speech: Iterable[Transcribed], skipped: Skipped) -> None:
        items, self.model = list(speech), model
        found = passes.aligned(model.mixtures, batches(items, model.topology))
        odd = doubts(model, found)
        skipped.update(odd)
        kept = np.array([item.utterance.id not in odd for item in items], bool)
        self.speech = [item for item, keep in zip(items, kept, strict=True) if keep]
        self.frames = sum(len(item.features) for item in self.speech)
        self._batches = passes.only(found, kept)
        self._before = passes.by_utterance(found)[kept].sum()
        self._latest = model.mixtures, self._batches

    @functools.cached_property
    def trust(self) -> float:
        """What a frame counts for: little, until most phones have been heard.

        Adapting to a few phones favours the words that have them, which no likelihood shows.
        """
        return max(self.model.coverage(*(batch.speech for batch in self._batches)) ** 3, 1e-6)

    def aligned(self, mixtures: Mixtures) -> list[Batch]:
        if mixtures is self.model.mixtures:
            return self._batches
        self._latest = mixtures, passes.aligned(mixtures, self._batches)
        return self._latest[1]

    def statistics(self, mixtures: Mixtures) -> Statistics:
        """From a fresh alignment with `mixtures`."""
        return passes.statistics(mixtures, self.aligned(mixtures))

    def normalizing(self, normalized: Mixtures) -> FeatureTransform:
        """The fMLLR transform that fits this speech, as it was aligned, to `normalized`."""
        features = [x for batch in self._batches for x in batch.split(batch.speech.features)]
        return passes.fit_transform(normalized, self._batches, features, _STEPS)[0]

    def part(self, aligned: Sequence[Batch], chosen: Int[np.ndarray, " chosen"]) -> list[Batch]:
        """Just some utterances, by their numbers in `speech`."""
        kept = np.concatenate([b.speech.lengths[: len(b.utterances)] > 0 for b in aligned])
        return passes.only(aligned, kept & np.isin(kept.cumsum() - 1, chosen))

    def warped(self, start: Mixtures, folds: int = 1) -> Warp:
        """`start` carried to this speaker by the warp that suits them best."""
        frontend, numbers = self.model.frontend, np.arange(len(self.speech))

        def carried(alpha: float) -> Mixtures:
            return start if alpha == frontend.alpha else _warp_mixtures(start, frontend, alpha)

        def search(centre: float, spacing: float, reach: int) -> Warp:
            aligned = self.aligned(carried(centre))
            grid = (centre + spacing * np.arange(-reach, reach + 1)).clip(-0.99, 0.99).tolist()

            @functools.cache
            def by_part(alpha: float) -> np.ndarray:
                return np.bincount(numbers % folds, passes.held_scores(carried(alpha), aligned))

            tried = uphill(lambda index: sum(by_part(grid[index])), reach, len(grid))
            alphas = [frontend.alpha, *(grid[index] for index in tried)]
            curves = np.transpose(list(map(by_part, alphas)))
            held_out = curves[np.arange(len(curves)), (curves.sum(0) - curves).argmax(1)]
            alpha = alphas[curves.sum(0).argmax()]
            return Warp(carried(alpha), alpha, float(np.sum(held_out - curves[:, 0])), aligned)

        return search(search(frontend.alpha, 0.04, 4).alpha, 0.015, 2)

    def log_likelihood(self, mixtures: Mixtures) -> float | None:
        """Per frame, or None if there are no frames.

        For other mixtures than the model's it is EM's lower bound from the latest alignment, which
        spares a pass.
        """
        total, (latest, aligned) = float(self._before), self._latest
        if mixtures is not self.model.mixtures:
            aligned = [batch._replace(weights=None) for batch in aligned]
            gain = np.sum(
                passes.held_scores(mixtures, aligned) - passes.held_scores(latest, aligned)
            )
            kept = (np.asarray(b.alignment.log_likelihoods)[b.speech.lengths > 0] for b in aligned)
            total = float(gain) + sum(float(x.sum()) for x in kept)
        return total / self.frames if self.frames else None
