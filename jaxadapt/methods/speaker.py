"""What a method takes and what it returns."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jit import jitted
from ..adapt.auto import Choice
from ..adapt.fmllr import FeatureStatistics, FeatureTransform, accumulate_speech_features
from ..adapt.transform import Transform
from ..hmm.alignment import Alignment, align_speech
from ..hmm.expectation import ROW, accumulate_speech, aligned_scores
from ..hmm.lattice import Pruning
from ..hmm.mixtures import Mixtures
from ..hmm.speech import Speech
from ..hmm.statistics import Statistics, no_statistics

T = TypeVar("T")


class Part(NamedTuple):
    """Some of a speaker's speech, with its alignment and perhaps a weight for each frame."""

    speech: Speech
    alignment: Alignment = None  # type: ignore[assignment]
    weights: Float[ArrayLike, " frames"] | None = None

    def changed(self, **fields: Any) -> "Part":
        """With other values for fields of the speech."""
        return self._replace(speech=dataclasses.replace(self.speech, **fields))


# From mixtures, parts and whether confidences are wanted, to the parts with new alignments.
Search = Callable[[Mixtures, Sequence[Part], bool], list[Part]]


def force_align(
    mixtures: Mixtures, parts: Sequence[Part], _: bool = True, map: Callable[..., Iterable] = map
) -> list[Part]:
    """The usual `Search`. A later pass keeps to the first one's lattice, so needs no fallback."""

    def align(part: Part) -> Alignment:
        pruning = Pruning(fallback=part.alignment is None)
        return align_speech(mixtures, part.speech, near=part.alignment, pruning=pruning)

    return [x._replace(alignment=found) for x, found in zip(parts, map(align, parts), strict=True)]


@jitted()
def _totals(lengths: Array, log_likelihoods: Array) -> tuple[Array, Array, Array]:
    return (lengths > 0).sum(), lengths.sum(), log_likelihoods.sum(where=lengths > 0)


class Speaker(eqx.Module):
    """One speaker's aligned speech, and the passes that a method makes over it.

    The speech is in parts of one shape, so that any amount of it runs the same compiled programs.

    Attributes:
        mixtures: Those that made the alignment.
        parts: Each has `speech`, its `alignment`, and `weights` for its frames or None.
    """

    mixtures: Mixtures
    parts: list[Part]
    search: Search = eqx.field(static=True, default=force_align)
    map: Callable[..., Iterable] = eqx.field(static=True, default=map)  # the commands use threads

    def aligned(self, mixtures: Mixtures, weigh: bool = True) -> "Speaker":
        """Aligned anew. A recogniser weighs frames by confidence, unless `weigh` is false."""
        parts = self.search(mixtures, self.parts, weigh)
        return dataclasses.replace(self, mixtures=mixtures, parts=parts)

    def unaligned(self) -> "Speaker":
        """For a model so different that `aligned` should not start from the last lattice."""
        return dataclasses.replace(
            self, parts=[Part(x.speech, weights=x.weights) for x in self.parts]
        )

    def _sum(self, function: Callable[..., T], mixtures: Mixtures) -> T:
        return sum(self.map(lambda part: function(mixtures, *part), self.parts))  # type: ignore[return-value]

    def statistics(self, mixtures: Mixtures | None = None) -> Statistics:
        """With the alignment held fixed; by default under the mixtures that made it."""
        mixtures = mixtures or self.mixtures
        return self._sum(accumulate_speech, mixtures) if self.parts else no_statistics(mixtures)

    def feature_statistics(self, mixtures: Mixtures) -> FeatureStatistics:
        return self._sum(accumulate_speech_features, mixtures)

    def scores(self, mixtures: Mixtures, every: int = 1) -> list[Float[Array, " utterances"]]:
        """`aligned_log_likelihood` by part and utterance, on one row of frames in `every`."""

        def one(part: Part) -> Array:
            rows = np.arange(len(part.speech.features)) // ROW
            weights = (rows % every == 0).astype(part.alignment.occupancy.dtype)
            weights = weights if part.weights is None else weights * part.weights
            return aligned_scores(mixtures, part.speech, part.alignment, weights)

        return list(self.map(one, self.parts))

    def _total(self, index: int) -> Any:
        each = (_totals(x.speech.lengths, x.alignment.log_likelihoods)[index] for x in self.parts)
        return functools.reduce(operator.add, each, next(each, 0))

    @property
    def utterances(self) -> Int[Array, ""]:
        """How many have frames."""
        return self._total(0)

    @property
    def frames(self) -> Int[Array, ""]:
        return self._total(1)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """That of the last alignment."""
        return self._total(2)

    def only(self, chosen: Iterable[Bool[ArrayLike, " utterances"]]) -> "Speaker":
        """With the lengths of each part's other utterances set to 0."""
        pairs = zip(self.parts, chosen, strict=True)
        parts = [part.changed(lengths=jnp.where(x, part.speech.lengths, 0)) for part, x in pairs]
        return dataclasses.replace(self, parts=parts)

    def transformed(self, transform: FeatureTransform) -> "Speaker":
        """With other features, and the same alignment."""
        parts = [x.changed(features=transform(x.speech.features)) for x in self.parts]
        return dataclasses.replace(self, parts=parts)


class Adapted(eqx.Module):
    """What a method made of one speaker's speech. What it does not estimate is None.

    Attributes:
        mixtures: The speaker's model.
        speaker: Their speech as it was last aligned. What was left out has a length of 0.
        alpha: The warp that was applied to the model; the front end's own if none was.
        transform: MLLR's.
        feature_transform: fMLLR's. `mixtures` are for features that have been through it.
        choice: The priors that `auto` picked. Its `gain` is in the held-out log-likelihood, and 0
            for one utterance. If it is below 0, the model was left as it was.
        statistics: Those of `speaker`, if the method's last estimate was made from them.
    """

    mixtures: Mixtures
    speaker: Speaker
    alpha: Float[Array, ""] | None = None
    transform: Transform | None = None
    feature_transform: FeatureTransform | None = None
    choice: Choice | None = None
    statistics: Statistics | None = None


Method = Callable[[Speaker], Adapted]  # it starts from the speaker's `mixtures`
