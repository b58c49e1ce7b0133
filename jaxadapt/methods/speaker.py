"""One speaker's speech, and the passes that a method makes over it."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jit import jitted
from ..adapt.fmllr import FeatureStatistics, FeatureTransform, accumulate_speech_features
from ..hmm.alignment import Alignment, align_speech
from ..hmm.expectation import ROW, accumulate_speech, aligned_scores
from ..hmm.lattice import Pruning
from ..hmm.mixtures import Mixtures
from ..hmm.statistics import Statistics, no_statistics
from .batch import Batch

FOLDS = np.arange(4, dtype=np.int32)  # for cross-validation
# Without these, prompts that repeat in a cycle could put all of one prompt in one fold.
_SHUFFLES = np.random.default_rng(0).permuted(np.tile(FOLDS, (256, 1)), axis=1).ravel()

# It aligns a speaker's parts anew under some mixtures, and weighs their frames if it is asked to.
Search = Callable[["Speaker", Mixtures, bool], list[Batch]]


def force_align(speaker: "Speaker", mixtures: Mixtures, weigh: bool) -> list[Batch]:
    """The usual `Search`. A later pass keeps to the first one's lattice, so needs no fallback."""
    later = dataclasses.replace(speaker.pruning, fallback=False)

    def align(part: Batch) -> Alignment:
        pruning = later if part.alignment else speaker.pruning
        return align_speech(mixtures, part.speech, near=part.alignment, pruning=pruning)

    found = speaker.keep(speaker.map(align, speaker.parts))
    return [part._replace(alignment=x) for part, x in zip(speaker.parts, found, strict=True)]


@jitted()
def _deal(lengths: Array, dealt: Int[ArrayLike, ""]) -> tuple[Array, Array]:
    counts = dealt + jnp.cumsum(lengths > 0, dtype=jnp.int32)
    return jnp.asarray(_SHUFFLES)[(counts - 1) % len(_SHUFFLES)], counts[-1]


class Speaker(eqx.Module):
    """One speaker's aligned speech, and the passes that a method makes over it.

    The speech is in parts of one shape, so that any amount of it runs the same compiled programs.

    Attributes:
        mixtures: Those that made the alignment.
        parts: Each is a `Batch`, with `speech`, its `alignment`, and `weights` for its frames.
        pruning: The sizes of the searches.
    """

    mixtures: Mixtures
    parts: list[Batch]
    search: Search = eqx.field(static=True, default=force_align)
    # On the host, `map` uses threads, and `keep` puts all but the first few results on disk.
    map: Callable[..., Iterable] = eqx.field(static=True, default=map)
    keep: Callable[[Iterable], list] = eqx.field(static=True, default=list)
    pruning: Pruning = Pruning()

    def aligned(self, mixtures: Mixtures, weigh: bool = True) -> "Speaker":
        """Aligned anew. A recogniser weighs frames by confidence, unless `weigh` is false."""
        parts = self.search(self, mixtures, weigh)
        return dataclasses.replace(self, mixtures=mixtures, parts=parts)

    def unaligned(self, mixtures: Mixtures) -> "Speaker":
        """With mixtures so different that `aligned` should not start from the last lattice."""
        parts = [part._replace(alignment=None) for part in self.parts]  # type: ignore[arg-type]
        return dataclasses.replace(self, mixtures=mixtures, parts=parts)

    def _sum(self, function: Callable, mixtures: Mixtures) -> Any:
        each = self.map(lambda x: function(mixtures, x.speech, x.alignment, x.weights), self.parts)
        return sum(each)

    def statistics(self, mixtures: Mixtures | None = None) -> Statistics:
        """With the alignment held fixed; by default under the mixtures that made it."""
        mixtures = mixtures or self.mixtures
        return self._sum(accumulate_speech, mixtures) if self.parts else no_statistics(mixtures)

    def feature_statistics(self, mixtures: Mixtures) -> FeatureStatistics:
        return self._sum(accumulate_speech_features, mixtures)

    def scores(self, mixtures: Mixtures, every: int = 1) -> list[Float[Array, " utterances"]]:
        """`aligned_log_likelihood` by part and utterance, on one row of frames in `every`."""

        def one(part: Batch) -> Array:
            rows = np.arange(len(part.speech.features)) // ROW
            weights = (rows % every == 0).astype(part.alignment.occupancy.dtype)
            weights = weights if part.weights is None else weights * part.weights
            return aligned_scores(mixtures, part.speech, part.alignment, weights)

        return list(self.map(one, self.parts))

    @property
    def utterances(self) -> Int[Array, ""]:
        """How many have frames."""
        return added(jnp.count_nonzero(part.speech.lengths) for part in self.parts)

    @property
    def frames(self) -> Int[Array, ""]:
        return added(jnp.sum(part.speech.lengths) for part in self.parts)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """That of the last alignment."""
        return added(
            jnp.sum(x.alignment.log_likelihoods, where=x.speech.lengths > 0) for x in self.parts
        )

    @property
    def folds(self) -> Iterator[Int[Array, " utterances"]]:
        """Each part's. Every four utterances go to four folds, however they were batched."""
        dealt: ArrayLike = np.int32(0)
        for part in self.parts:
            folds, dealt = _deal(part.speech.lengths, dealt)
            yield folds

    def fold(self, number: Int[ArrayLike, ""]) -> "Speaker":
        return self.only(folds == number for folds in self.folds)

    def only(self, chosen: Iterable[Bool[ArrayLike, " utterances"]]) -> "Speaker":
        """With the lengths of each part's other utterances set to 0."""
        pairs = zip(self.parts, chosen, strict=True)
        parts = [part.changed(lengths=jnp.where(x, part.speech.lengths, 0)) for part, x in pairs]
        return dataclasses.replace(self, parts=parts)

    def transformed(self, transform: FeatureTransform) -> "Speaker":
        """With other features, and the same alignment."""
        parts = [x.changed(features=transform(x.speech.features)) for x in self.parts]
        return dataclasses.replace(self, parts=parts)


def added(values: Iterable[Array]) -> Any:
    """`sum`, with no first addition to compile."""
    values = iter(values)
    return sum(values, next(values, 0))
