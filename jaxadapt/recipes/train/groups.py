"""A model for each group of speakers, such as each sex, picked by likelihood."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...adapt.bank import smoothed_estimate
from ...corpus.extraction import Features
from ...corpus.inputs import CorpusLike, describe
from ...corpus.stream import batch_corpus
from ...corpus.transcripts import nothing_usable
from ...errors import Skipped, notify_skipped
from ...hmm.mixtures import Mixtures
from ...model import Model
from ..accumulate import baum_welch
from ..recognize.recognizer import Recognizer

_PASSES = 3
_PRIOR = 20.0  # frames; a small group would otherwise leave some Gaussians with none


def train_groups(model: Model, groups: Mapping[str, CorpusLike]) -> dict[str, Mixtures]:
    """Re-estimate the model's mixtures on each group's transcribed speech."""

    def train(data: CorpusLike) -> Mixtures:
        skipped: Skipped = {}
        speech = list(batch_corpus(model, data, skipped=skipped))
        mixtures = model.mixtures
        if not speech:
            raise nothing_usable(describe(data), skipped)
        for _ in range(_PASSES):
            statistics = baum_welch(mixtures, speech, skipped).statistics
            mixtures = smoothed_estimate(model.mixtures, statistics, _PRIOR)
        notify_skipped(skipped)
        return mixtures

    return {name: train(data) for name, data in groups.items()}


def recognize_by_group(
    recognizer: Recognizer, groups: Mapping[str, Mixtures], features: Sequence[Features]
) -> tuple[str, list[list[str]]]:
    """The group that best explains one speaker's utterances, and the words under its mixtures."""
    found = {name: recognizer.search(features, mixtures) for name, mixtures in groups.items()}
    totals = np.array([result.log_likelihoods for result in found.values()])
    best = list(found)[totals.sum(1, where=np.isfinite(totals)).argmax()]
    return best, found[best].words
