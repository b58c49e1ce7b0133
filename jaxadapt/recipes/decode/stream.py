"""Recognising a stream of speech while adapting to it, one chunk at a time."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtyping import Array, Bool

from ..._jit import jitted
from ...adapt.change import StreamState
from ...adapt.kalman import kalman_mixtures
from ...adapt.transform import apply_transform
from ...corpus.extraction import UNNAMED, Audio, Features, audio_features
from ...corpus.packing import batches
from ...corpus.passes import as_speaker
from ...corpus.transcripts import with_networks
from ...errors import InputError, Skipped, counted, notify
from ...hmm.mixtures import Mixtures
from ...hmm.speech import Speech
from ...methods.batch import Batch
from ...methods.incremental import Incremental
from ...methods.speaker import Speaker, force_align
from ...options.checks import build
from ...options.decode import StreamOptions
from ..recognize.recognizer import Recognizer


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


@jitted("stream", "unsupervised", staged=True)
def _update(stream: "Stream", state: StreamState, speech: Speech, unsupervised: bool) -> tuple:
    mixtures = stream.mixtures(state)
    search = stream.recognizer.exact_search if unsupervised else force_align
    speaker = Speaker(mixtures, [Batch(speech)], search).aligned(mixtures, stream._method.weigh)
    return stream._method.step(state, speaker, None if unsupervised else speaker)


class Stream:
    """Incremental adaptation. It holds no state: `step` takes one and returns the next.

    Args:
        recognizer: What recognises each chunk. Its model is the one that is adapted.
        **options: The fields of `StreamOptions`, such as `u0`.

    Example:
        ```python
        stream = Stream(Recognizer(model, lm="words.arpa"))
        state = stream.init()
        for chunk in [audio], [audio]:
            heard, state = stream.step(state, chunk)
        ```
    """

    def __init__(self, recognizer: Recognizer, **options: Any) -> None:
        self.recognizer = recognizer
        self.model = recognizer.model
        self.options = build(StreamOptions, options)
        self._method = Incremental(self.model, self.options)

    def init(self, start: Mixtures | None = None) -> StreamState:
        """The state before any speech. `start` gives the first means, as from batch MLLR."""
        fresh = dataclasses.replace(self._method.fresh, means=(start or self.model.mixtures).means)
        return StreamState(fresh, self._method.watch, self.model.fingerprint)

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
        mixtures = self.mixtures(state)
        supervised = transcripts is not None
        before = self.recognizer.search(features, mixtures, self._method.weigh and not supervised)
        told = None if transcripts is None else self._transcribed(mixtures, features, transcripts)
        state, changed = self._method.step(state, self.recognizer.speaker(before, mixtures), told)
        after = self.recognizer.search(features, self.mixtures(state))
        return Heard(after.words, before.words, bool(changed)), state

    def update(
        self, state: StreamState, speech: Speech, unsupervised: bool = False
    ) -> tuple[StreamState, Bool[Array, ""]]:
        """The adaptation in `step` as a pure function, for `jax.lax.scan` and `jax.vmap`.

        Args:
            state: As for `step`.
            speech: One chunk, as from `batch_speakers` with `chunk`. Padding changes nothing.
            unsupervised: Adapt on the hypotheses of an exact search, and not on the transcripts.
                The scores that are watched for a change are those of whichever is adapted on.

        Returns:
            The next state, and whether adaptation began anew.
        """
        return _update(self, state, speech, unsupervised)

    def batch_start(self, features: Sequence[Features]) -> StreamState:
        """The state after unsupervised MLLR on all of `features` at once."""
        start = self.model.mixtures
        recognizer = self.recognizer
        speaker = recognizer.speaker(recognizer.search(features, start, self._method.weigh), start)
        transform = self._method.dynamics(start, speaker.statistics(), speaker.frames)
        return self.init(apply_transform(start, transform))

    def _transcribed(
        self, mixtures: Mixtures, features: Sequence[Features], transcripts: Sequence[str]
    ) -> Speaker:
        if len(transcripts) != len(features):
            counts = counted(len(transcripts), "transcript"), counted(len(features), "utterance")
            raise InputError(" for ".join(counts))
        skipped: Skipped = {}
        told = (dataclasses.replace(UNNAMED, id=str(i), text=t) for i, t in enumerate(transcripts))
        speech = list(with_networks(self.model, zip(told, features, strict=True), skipped))
        for number, why in skipped.items():
            notify(f"not adapted on utterance {number} of the chunk: {why}")
        return as_speaker(mixtures, batches(speech, self.model.topology)).aligned(mixtures)
