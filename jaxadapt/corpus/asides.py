"""Short speech that a transcript lacks, which would drag the words beside it out of place."""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Array

from ..io.corpus import Utterance
from ..language.segments import TimedText, only
from ..language.tokens import Kind, Reading, Word, read_text
from ..language.transcript import transcript_network
from ..methods.batch import Batch
from ..model import Model
from .transcripts import Transcribed

_FRAMES = 21  # over which a misfit is averaged
_MISFIT = 0.4  # by how much it must exceed twice its upper quartile, which an accent raises
_GARBAGE = 14  # phones in the loop, at most. With fewer, short words jump onto the aside.
_SHORTEST = 0.2  # seconds; less is only a breath, or the edge of a word
_ASIDE = [Reading([]), Reading([Word("", Kind.MARK)], -50.0)]


def with_asides(model: Model, batch: Batch, gaps: Array) -> Iterator[Transcribed]:
    """The utterances of which a stretch fits badly, with any sound or none after each word."""
    phones = np.flatnonzero(model.free_loop.spoken).tolist()
    garbage = phones[:: 1 + len(phones) // _GARBAGE]
    columns = batch.utterances, batch.split(batch.speech.features), batch.split(gaps)
    for utterance, features, own in zip(*columns, strict=True):
        misfit = np.convolve(own, np.ones(_FRAMES) / _FRAMES)
        if misfit.max() > _MISFIT + 2 * np.quantile(misfit, 0.75):
            tokens = read_text(utterance.text or "", model.lexicon, utterance.id)
            tokens = [_ASIDE, *(x for token in tokens for x in (token, _ASIDE))]
            network = transcript_network(tokens, model.lexicon, model.topology, garbage)
            yield Transcribed(utterance, features, network)


def _displaces(timed: TimedText, first: TimedText) -> bool:
    """Whether a word has left its first place for one where it is in doubt.

    The garbage then took that word's own sound, as it does if the accent is strong.
    """
    pairs = zip(timed.words, timed.word_confidence, strict=True)
    doubted = (word for word, sure in pairs if word.label and sure < 0.5)
    return not all(
        any(x.label == label and x.start <= (start + end) / 2 <= x.end for x in first.words)
        for start, end, label in doubted
    )


def set_aside(
    timings: Mapping[Utterance, TimedText], first: Mapping[Utterance, TimedText]
) -> Iterator[tuple[Utterance, TimedText]]:
    """The timings in which an aside was found, with that as speech that has no text."""
    for utterance, timed in timings.items():
        asides = [word for word in timed.words if not word.label]
        is_long = any(end - start > _SHORTEST for start, end, _ in asides)
        if is_long and not _displaces(timed, first[utterance]):
            words = only(timed, [word.label for word in timed.words])
            other = sorted(timed.untranscribed + asides)
            yield utterance, dataclasses.replace(words, untranscribed=other)
