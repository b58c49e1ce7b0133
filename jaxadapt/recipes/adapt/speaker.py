"""One speaker's usable speech, and the passes that adaptation makes over it."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Int

from ...adapt.warp import warp_mixtures
from ...corpus.extraction import Skipped
from ...corpus.packing import Batch, batches
from ...corpus.transcripts import Transcribed
from ...hmm.mixtures import Mixtures
from ...hmm.statistics import Statistics
from ...model import Model
from ...runtime.compiled import stored
from .. import passes
from ..screening import doubts

_warp_mixtures = stored(warp_mixtures)


class Speaker:
    """Speech aligned with `model`. What does not fit its transcript is moved to `skipped`."""

    def __init__(self, model: Model, speech: Iterable[Transcribed], skipped: Skipped) -> None:
        items, self.model = list(speech), model
        found = passes.aligned(model.mixtures, batches(items, model.topology))
        odd = doubts(model, found)
        skipped.update({items[index].utterance.id: why for index, why in odd.items()})
        kept = ~np.isin(np.arange(len(items)), list(odd))
        self.speech = [item for item, keep in zip(items, kept, strict=True) if keep]
        self.frames = sum(len(item.features) for item in self.speech)
        self._batches = passes.only(found, kept)
        self._before = passes.by_utterance(found)[kept].sum()

    def aligned(self, mixtures: Mixtures) -> list[Batch]:
        if mixtures is self.model.mixtures:
            return self._batches
        return passes.aligned(mixtures, self._batches)

    def statistics(self, mixtures: Mixtures) -> Statistics:
        """From a fresh alignment with `mixtures`."""
        return passes.statistics(mixtures, self.aligned(mixtures))

    def part(self, aligned: Sequence[Batch], chosen: Int[np.ndarray, " chosen"]) -> list[Batch]:
        """Just some utterances, by their numbers in `speech`."""
        kept = np.concatenate([b.speech.lengths[: len(b.utterances)] > 0 for b in aligned])
        return passes.only(aligned, kept & np.isin(kept.cumsum() - 1, chosen))

    def warped(self, start: Mixtures, folds: int = 1) -> tuple[Mixtures, float, float]:
        """`start` carried to this speaker by the warp that suits them best, and that warp.

        Last comes the gain of each of `folds` parts of the speech, under the others' best warp.
        """
        frontend, mixtures, numbers = self.model.frontend, start, np.arange(len(self.speech))
        alpha = frontend.alpha
        for spacing, reach in (0.04, 4), (0.015, 2):
            aligned = self.aligned(mixtures)
            parts = [self.part(aligned, numbers[i::folds]) for i in numbers[:folds]]
            grid = (alpha + spacing * np.arange(-reach, reach + 1)).clip(-0.99, 0.99).tolist()
            alphas = [frontend.alpha, *(a for a in grid if a != frontend.alpha)]
            models = [start, *(_warp_mixtures(start, frontend, a) for a in alphas[1:])]
            curves = np.array([[passes.held_score(m, part) for m in models] for part in parts])
            best = curves.sum(0).argmax()
            alpha, mixtures = alphas[best], models[best]
        held_out = curves[np.arange(len(curves)), (curves.sum(0) - curves).argmax(1)]
        return mixtures, alpha, float(np.sum(held_out - curves[:, 0]))

    def log_likelihood(self, mixtures: Mixtures) -> float | None:
        """Per frame, or None if there are no frames."""
        same = mixtures is self.model.mixtures
        total = self._before if same else passes.by_utterance(self.aligned(mixtures)).sum()
        return float(total) / self.frames if self.frames else None
