"""Recognising a stream of speech while adapting to it, one chunk at a time."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Unpack

import numpy as np

from ...adapt.change import StreamState, Watch, watch_score
from ...adapt.kalman import kalman_init, kalman_mixtures, kalman_step
from ...adapt.transform import apply_transform
from ...corpus.extraction import UNNAMED, Audio, Features, audio_features
from ...corpus.packing import batches
from ...corpus.transcripts import with_networks
from ...errors import InputError, Skipped, notify
from ...hmm.mixtures import Mixtures
from ...hmm.statistics import Statistics
from .. import passes
from ..adapt.regressor import Regressor
from ..checks import build
from ..keywords import StreamKeywords
from ..recognize.recognizer import Recognized, Recognizer
from .options import StreamOptions

# In this many frames a mean may wander, on its own, by its Gaussian's standard deviation. With no
# transcripts that must be slow, or a word soon learns the speech that it was mistaken for.
_DRIFT_SUPERVISED, _DRIFT_UNSUPERVISED = 2_000, 200_000
_TAU = 10.0


def _prior(frames: int) -> float:
    """The trust that the means have not moved. A short chunk, with few phones, counts less."""
    return 80 + 8000 / max(frames, 1)


class Heard(NamedTuple):
    """What one chunk held.

    Attributes:
        words: Those of each utterance, after adapting on the chunk.
        before: The same from before adapting on it.
        changed: Whether a new speaker or room was noticed, and adaptation began anew.
    """

    words: list[list[str]]
    before: list[list[str]]
    changed: bool


class Stream:
    """Incremental adaptation. It holds no state: `step` takes one and returns the next.

    Args:
        recognizer: What recognises each chunk. Its model is the one that is adapted.
        **options: The fields of `StreamOptions`, such as `u0`.

    Example:
        ```python
        stream = Stream(Recognizer(model, lm="words.arpa"))
        state = stream.init()
        for chunk in chunks:
            heard, state = stream.step(state, chunk)
        ```
    """

    def __init__(self, recognizer: Recognizer, **options: Unpack[StreamKeywords]) -> None:
        self.recognizer, self.model = recognizer, recognizer.model
        self.options = build(StreamOptions, options)
        self._regress = Regressor(self.model, self.options)
        self._hear = recognizer.search if self.options.best_path else recognizer.weighed
        # Where A is diagonal or Q is never kept, diagonal covariances are exact.
        exact = self.options.update != "kalman" or self.options.structure in ("bias", "diagonal")
        self._diagonal = exact or self.options.diagonal
        self._fresh = kalman_init(self.model.mixtures, diagonal=self._diagonal)

    def init(self, start: Mixtures | None = None) -> StreamState:
        """The state before any speech. `start` gives the first means, as from batch MLLR."""
        means = (start or self.model.mixtures).means
        return StreamState(
            dataclasses.replace(self._fresh, means=means), Watch(), self.model.fingerprint
        )

    def mixtures(self, state: StreamState) -> Mixtures:
        """The model as adapted so far."""
        if state.model != self.model.fingerprint:
            raise InputError(f"the state is of model {state.model}, not {self.model.fingerprint}")
        return kalman_mixtures(self.model.mixtures, state.posterior)

    def step(
        self, state: StreamState, chunk: Sequence[Audio], transcripts: Sequence[str] | None = None
    ) -> tuple[Heard, StreamState]:
        """Recognise the chunk's utterances, adapt, and recognise them again.

        Args:
            state: From `init`, the step before, or `load`.
            chunk: The samples of each utterance, as `read_audio` returns them.
            transcripts: If given, adapt on these and not on what was recognised.
        """
        return self.advance(state, audio_features(self.model.frontend, chunk), transcripts)

    def advance(
        self,
        state: StreamState,
        features: Sequence[Features],
        transcripts: Sequence[str] | None = None,
    ) -> tuple[Heard, StreamState]:
        """`step` on features."""
        options, mixtures = self.options, self.mixtures(state)
        hear = self._hear if transcripts is None else self.recognizer.search
        before = found = hear(features, mixtures)
        posterior, watch, changed = state.posterior, state.watch, False
        watching = options.update == "kalman" and not options.no_restart
        if watching and not np.array_equal(mixtures.means, self.model.mixtures.means):
            # The unadapted model's score takes out what is due to the words and not the voice.
            plain = self.recognizer.search(features)
            with np.errstate(invalid="ignore"):  # neither may have a path
                gains = before.log_likelihoods - plain.log_likelihoods
            for gain, x in zip(gains.tolist(), features, strict=True):
                watch, alarm = watch_score(watch, gain / len(x) if len(x) else np.nan)
                changed |= bool(alarm)
            if changed:
                posterior, watch, mixtures = self._fresh, Watch(), self.model.mixtures
                found = hear(features, mixtures)

        statistics = self._statistics(mixtures, features, found, transcripts)
        frames, dynamics = sum(map(len, features)), None
        if options.update != "map":
            dynamics = self._regress(mixtures, statistics, prior=_prior(frames))
        if options.update == "kalman":
            drift = _DRIFT_UNSUPERVISED if transcripts is None else _DRIFT_SUPERVISED
            u0 = options.u0 or drift / max(frames, 1)
        else:
            posterior = dataclasses.replace(self._fresh, means=posterior.means)
            u0 = np.inf if options.update == "mllr" else options.u0 or _TAU
        posterior = kalman_step(mixtures, posterior, statistics, dynamics, float(u0))
        state = StreamState(posterior, watch, state.model)
        after = self.recognizer.search(features, self.mixtures(state))
        return Heard(after.words, before.words, changed), state

    def batch_start(self, features: Sequence[Features]) -> StreamState:
        """The state after unsupervised MLLR on all of `features` at once."""
        start = self.model.mixtures
        statistics = self._statistics(start, features, self._hear(features, start), None)
        transform = self._regress(start, statistics, prior=_prior(sum(map(len, features))))
        return self.init(apply_transform(start, transform))

    def _statistics(
        self,
        mixtures: Mixtures,
        features: Sequence[Features],
        found: Recognized,
        transcripts: Sequence[str] | None,
    ) -> Statistics:
        if transcripts is None:
            return passes.statistics(mixtures, found.batches)
        if len(transcripts) != len(features):
            raise InputError(f"{len(transcripts)} transcripts for {len(features)} utterances")
        skipped: Skipped = {}
        told = (dataclasses.replace(UNNAMED, id=str(i), text=t) for i, t in enumerate(transcripts))
        speech = list(with_networks(self.model, zip(told, features, strict=True), skipped))
        for number, why in skipped.items():
            notify(f"not adapted on utterance {number} of the chunk: {why}")
        aligned = passes.aligned(mixtures, batches(speech, self.model.topology))
        return passes.statistics(mixtures, aligned)
