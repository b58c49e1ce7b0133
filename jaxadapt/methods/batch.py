"""Some utterances as one `Speech`, with their alignment, and the ways in and out of that layout."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from .._checks import check_shape
from ..hmm.alignment import Alignment, align_speech
from ..hmm.mixtures import Mixtures
from ..hmm.search import BestPath
from ..hmm.speech import Speech, check_speech


def best_paths(speech: Speech, alignment: Alignment) -> list[BestPath]:
    """Each utterance's path, as `viterbi` gives it on the utterance's own graph. Not for `jit`.

    Args:
        speech: One speaker's.
        alignment: Of that speech, from `align_speech` or `e_step` with `best=True`.
    """
    check_speech(speech)
    if alignment.path is None:
        raise ValueError("the alignment has posteriors, not paths: pass best=True")
    check_shape("alignment.path", alignment.path, len(speech.features))
    totals, spans = jax.device_get((alignment.log_likelihoods, speech.spans))
    split = Batch(speech).split
    states = (
        (x - first).clip(-1) for x, (first, _) in zip(split(alignment.path), spans, strict=True)
    )
    warps = [] if alignment.warps is None else [split(alignment.warps)]
    return list(map(BestPath, totals, states, split(alignment.entered), *warps))


def end_to_end(
    arrays: Sequence[np.ndarray], starts: Int[ArrayLike, " arrays"], size: int
) -> np.ndarray:
    """The arrays at their `starts` among `size` rows of float32 zeros."""
    joined = np.zeros((size, *arrays[0].shape[1:]), np.float32)
    for values, start in zip(arrays, np.asarray(starts), strict=False):
        joined[start : start + len(values)] = values
    return joined


@jax.tree_util.register_static
class OnHost(tuple):
    """A tuple of Python objects, which JAX carries along in a pytree and leaves alone."""


class Batch(NamedTuple):
    """Some utterances as one `Speech`, from `batch_corpus` or in a `Speaker`.

    Attributes:
        speech: What the core's functions take.
        alignment: The last one that was made of the speech, or None.
        weights: What each frame counts for, or None if all count fully.
        utterances: In the order of `speech.lengths`, which is padded with zeros after them. A
            batch that was made of a bare `Speech` has none.
        networks: Their transcripts, as networks of phones.
        levels: Those of their noise, once `methods.VTS` has measured them.
    """

    speech: Speech
    alignment: Alignment = None  # type: ignore[assignment]
    weights: Float[ArrayLike, " frames"] | None = None
    utterances: Sequence[Any] = ()
    networks: Sequence[Any] = ()
    levels: Any = None

    @property
    def log_likelihoods(self) -> Float[np.ndarray, " utterances"]:
        return np.asarray(self.alignment.log_likelihoods)[: len(self.utterances)]

    def aligned(self, mixtures: Mixtures, **options: Any) -> "Batch":
        """Aligned by `align_speech`, by default near the last alignment if there is one."""
        found = align_speech(mixtures, self.speech, **{"near": self.alignment} | options)
        return self._replace(alignment=jax.block_until_ready(found))

    def split(self, values: ArrayLike | None) -> list[np.ndarray]:
        """Each utterance's own part of an array that goes with the frames."""
        rows, starts, lengths = jax.device_get((values, self.speech.starts, self.speech.lengths))
        lengths = lengths[: len(self.utterances) or None]
        return [rows[s : s + n] for s, n in zip(starts, lengths, strict=False)]

    def paths(self) -> list[BestPath]:
        return best_paths(self.speech, self.alignment)[: len(self.utterances)]

    def changed(self, **fields: Any) -> "Batch":
        """The batch with other values for fields of its speech."""
        return self._replace(speech=dataclasses.replace(self.speech, **fields))

    def only(self, chosen: Sequence[bool]) -> "Batch":
        """The batch with the other utterances' lengths set to 0."""
        lengths = self.speech.lengths
        return self.changed(lengths=lengths * np.pad(chosen, (0, len(lengths) - len(chosen))))

    def with_features(self, features: Iterator[np.ndarray]) -> "Batch":
        """The batch with as many of `features` as it has utterances."""
        taken = list(itertools.islice(features, len(self.utterances)))
        speech = self.speech
        return self.changed(features=end_to_end(taken, speech.starts, len(speech.features)))
