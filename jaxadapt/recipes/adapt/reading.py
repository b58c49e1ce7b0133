"""Reading each speaker's speech for `adapt`: all that needs the host before a method runs."""

import dataclasses
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from ...corpus.cutting import speakers_of, usable_pieces
from ...corpus.extraction import Audio, Recording, corpus_features, read_utterances
from ...corpus.pauses import cut_at_pauses
from ...corpus.stream import transcribed
from ...corpus.transcripts import Transcribed
from ...errors import Reason, Skip, Skipped
from ...io.corpus import Utterance, by_speaker
from ...model import Model

# Samples between -1 and 1, at the model's rate, to the words recognised in them.
FirstPass = Callable[[Audio], str | Sequence[str]]

_NO_WORDS = Skip(Reason.NO_SPEECH, "the first pass found no words")
_ONE_AT_A_TIME = threading.Lock()  # another recogniser may not be safe in threads


def _with_words(
    first_pass: FirstPass, recordings: Iterable[Recording], skipped: Skipped
) -> Iterator[Utterance]:
    """Each utterance with the first pass's words for a transcript."""
    for utterance, audio in recordings:
        with _ONE_AT_A_TIME:
            words = first_pass(audio)
        if words:
            text = words if isinstance(words, str) else " ".join(words)
            yield dataclasses.replace(utterance, text=text)
        else:
            skipped[utterance.id] = _NO_WORDS


@dataclasses.dataclass(frozen=True)
class Reader:
    """Its call streams one speaker's speech, and notes why any of it cannot be used."""

    model: Model  # it finds the words of long recordings
    start: Model  # the features are for its front end
    first_pass: FirstPass | None
    untranscribed: bool  # the method needs no words
    keep_audio: bool
    cache: str | Path | None

    @property
    def uses_transcripts(self) -> bool:
        return not (self.untranscribed or self.first_pass)

    def speakers(self, utterances: Sequence[Utterance]) -> dict[str, list[Utterance]]:
        if self.uses_transcripts:
            return speakers_of(self.model, utterances)
        return by_speaker(utterances)

    def __call__(self, pieces: Iterable[Utterance], skipped: Skipped) -> Iterable[Transcribed]:
        frontend = self.start.frontend
        if self.first_pass:
            recordings = read_utterances(pieces, frontend, skipped)
            pieces = _with_words(self.first_pass, recordings, skipped)
        elif self.untranscribed:
            pieces = cut_at_pauses(frontend, pieces)
        else:
            pieces = sorted(usable_pieces(self.model, pieces, skipped), key=lambda u: u.id)
        features = corpus_features(frontend, pieces, skipped, self.cache)
        speech = transcribed(self.model, features, skipped, self.untranscribed)
        if not self.keep_audio:
            return speech
        return (
            item._replace(audio=audio)
            for item in speech
            for _, audio in read_utterances([item.utterance], frontend, skipped)
        )
