"""An open bank: from a new speaker's audio to their model."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._arrays import einsum
from ..._jit import is_eager
from ...adapt.mllr import mllr
from ...adapt.transform import apply_transform
from ...corpus.extraction import (
    UNNAMED,
    Audio,
    audio_features,
    checked_samples,
    read_utterances,
    with_features,
)
from ...corpus.inputs import CorpusLike, as_corpus, describe
from ...corpus.noise import NoiseLike, as_noise, with_noise
from ...corpus.packing import batches
from ...corpus.passes import as_speaker
from ...corpus.transcripts import Transcribed, is_constant, nothing_usable, with_networks
from ...errors import InputError, Skipped
from ...hmm.mixtures import Mixtures
from ...hmm.statistics import Statistics
from ...io.bank import read_index, read_start, read_voices, sum_speakers
from ...methods.bank import FEWEST_FRAMES, FromBank
from ...methods.speaker import Speaker
from ...model import Model
from ...options.bank import SelectionOptions
from ...options.checks import build, changed
from ..accumulate import baum_welch

NO_SPEECH = "the audio is too short or too constant to choose speakers by"


class Selected(NamedTuple):
    """A new speaker's model, and the weight of each bank speaker in it, the nearest first.

    With eigenvoices, all have weight 1.
    """

    model: Model
    chosen: dict[str, float]


class Bank:
    """A bank that `build_bank` wrote. Only the GMMs and eigenvoices are held in memory.

    Args:
        model: The model that the bank was made from.
        path: The bank's folder.
        **options: The fields of `SelectionOptions`, such as `select`.

    Attributes:
        start: The model that the statistics belong to: `model`, or the one matched to the noise.
        method: The bank's start as a step for `methods.chain`.

    Example:
        ```python
        build_bank(model, corpus, "bank")
        own_model, chosen = Bank(model, "bank")([audio])
        ```
    """

    def __init__(self, model: Model, path: str | Path, **options: Any) -> None:
        self.path = Path(path)
        self.options = build(SelectionOptions, options)
        self.index = read_index(self.path)
        self.start = model
        if self.index.model != model.fingerprint:
            raise InputError(
                f"{path}: was made from the model with fingerprint {self.index.model}, "
                f"and this model's is {model.fingerprint}"
            )
        if self.index.matched:
            kept = read_start(self.path)
            # Sphinx cannot subtract, so such a model no longer goes back into its format.
            origin = None if kept.frontend.subtraction else model.origin
            self.start = Model(
                kept.frontend, kept.mixtures, model.topology, model.lexicon, origin=origin
            )
        placing = self.index.voices and not changed(self.options)
        self.voices = read_voices(self.path, self.start.mixtures) if placing else None
        self.method = FromBank(
            start=self.start,
            gmms=self.index.gmms,
            total=self._total,
            voices=self.voices,
            **vars(self.options),
        )

    def _total(self, weights: Float[Array, " speakers"]) -> Statistics:
        """It reads only the speakers who have weight; but under `jit` or `grad` it needs all."""
        read = functools.partial(sum_speakers, self.path, mixtures=self.start.mixtures)
        if is_eager(weights):
            return read(np.asarray(weights))
        every = map(read, np.eye(len(weights)))
        return jax.tree.map(lambda *x: einsum("s,s...->...", weights, np.stack(x)), *every)

    def chosen(
        self, weights: Float[ArrayLike, " speakers"], scores: Float[ArrayLike, " speakers"]
    ) -> dict[str, float]:
        """By name, the weights that are not 0, with the best of the `scores` first."""
        own = np.asarray(weights).tolist()
        order = np.argsort(-np.asarray(scores), kind="stable")
        return {self.index.speakers[i]: own[i] for i in order if own[i]}

    def _speaker(self, chunk: Sequence[Audio]) -> Speaker:
        frontend = self.start.frontend
        chunk = [checked_samples(frontend, samples) for samples in chunk]
        items = [
            Transcribed(UNNAMED, features, None, samples)  # type: ignore[arg-type]
            for features, samples in zip(audio_features(frontend, chunk), chunk, strict=True)
            if len(features) >= FEWEST_FRAMES and not is_constant(self.start, features)
        ]
        return as_speaker(self.start.mixtures, batches(items, self.start.free_loop.graph, frontend))

    def hears(self, audio: Audio) -> bool:
        """Whether an utterance is long and varied enough to choose speakers by."""
        return bool(self._speaker([audio]).parts)

    def __call__(self, chunk: Sequence[Audio]) -> Selected:
        """The model for whoever spoke `chunk`, a list of one or more utterances' samples."""
        speaker = self._speaker(chunk)
        if not speaker.parts:
            raise InputError(NO_SPEECH)
        method = self.method
        scores = method.scores(self.start, speaker)
        mixtures, weights = (
            method.from_voices(speaker) if self.voices else method.from_nearest(scores)
        )
        return Selected(self.start.adapted(mixtures), self.chosen(weights, scores))


def mllr_on_noisy_speakers(
    selected: Selected, data: CorpusLike, noise: NoiseLike, snr: float
) -> Mixtures:
    """The older method: after a clean bank's choice, MLLR on the chosen speakers' speech in noise.

    `data` is the corpus that the bank was made from. Unlike a noisy bank, this needs its audio.
    MLLR has 32 regression classes and one for silence, where the paper has about 37, and no prior.
    """
    model = selected.model
    frontend = model.frontend
    skipped: Skipped = {}
    utterances = (u for u in as_corpus(data) if u.speaker in selected.chosen)
    recordings = read_utterances(sorted(utterances, key=lambda u: u.speaker), frontend, skipped)
    noisy = with_noise(recordings, as_noise(noise, frontend), [snr])
    speech = with_networks(model, with_features(frontend, noisy), skipped)
    found = baum_welch(model.mixtures, batches(speech, model.topology), skipped)
    if not found.frames:
        raise nothing_usable(describe(data), skipped)
    transform = mllr(model.mixtures, found.statistics, tree=model.class_tree(32))
    return apply_transform(model.mixtures, transform)
