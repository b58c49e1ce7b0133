"""Utterances made ready for alignment, setting aside what cannot be used."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import ADVICE, InputError, Reason, Skip, Skipped, skips_from_json, skips_to_json
from ..io.corpus import Utterance
from ..language.network import Network
from ..language.tokens import read_text
from ..language.transcript import (
    MISSING,
    fewest_frames,
    pronounce,
    transcript_network,
    unknown_words,
)
from ..model import Model
from ..runtime.cluster import Cluster
from .extraction import Audio, Features, recording_seconds

NO_PATH = Skip(Reason.TOO_SHORT, "no path through the transcript fits the audio")
NO_SPEECH = Skip(Reason.NO_SPEECH, "no speech was found in the audio")
LONG = 15.0  # seconds; shorter utterances are taken as they are
_BOOK = 10_000  # characters, which would take ten minutes to say
_SHOWN = 20


class Transcribed(NamedTuple):
    """An utterance that is ready to be aligned."""

    utterance: Utterance
    features: Features
    network: Network
    audio: Audio | None = None


def with_networks(
    model: Model, items: Iterable[tuple[Utterance, Features]], skipped: Skipped
) -> Iterator[Transcribed]:
    for utterance, features in items:
        if isinstance(found := _network(model, utterance, features), Skip):
            skipped[utterance.id] = found
        else:
            yield Transcribed(utterance, features, found)


def is_mostly_text(model: Model, parts: Sequence[Utterance]) -> bool:
    """Whether a short recording has a book beside it, whose words are not worth guessing."""
    is_book = sum(len(u.text or "") for u in parts) > _BOOK
    return is_book and 0 < recording_seconds(parts[0], model.frontend) <= LONG


def is_constant(model: Model, features: Features) -> bool:
    inner = features[5:-6]  # the edges differ even in a constant signal
    levels = inner[..., 0] if model.frontend.takes_audio else inner
    return len(inner) > 1 and np.ptp(levels, 0).max() < 1e-2


def _network(model: Model, utterance: Utterance, features: Features) -> Network | Skip:
    lexicon = model.lexicon
    topology = model.topology
    if (size := len(utterance.text or "")) > _BOOK + len(features):
        why = f"the transcript has {size} characters, and the audio has {len(features)} frames"
        return Skip(Reason.TOO_SHORT, why)
    tokens = read_text(utterance.text or "", lexicon, utterance.id)
    named = f"{utterance.path}: " if utterance.path.name else ""
    if not tokens:
        why = "has no transcript" if utterance.text is None else "its transcript has no words"
        return Skip(Reason.NO_TEXT, utterance.unread or named + why)
    words = [word for token in tokens for word in token[0].words]
    if not any(pronounce(word, lexicon, topology) for word in words):
        missing = " ".join(unknown_words(tokens, lexicon, topology))
        return Skip(Reason.NO_WORDS, MISSING + missing if missing else "has only marks, no words")
    if (needed := fewest_frames(tokens, lexicon, topology)) > len(features):
        return Skip(
            Reason.TOO_SHORT,
            f"the transcript needs {needed} frames, and the audio has {len(features)}",
        )
    if is_constant(model, features):
        return Skip(Reason.NO_SPEECH, f"{named}every frame is the same, so there is no speech")
    return transcript_network(tokens, lexicon, topology, model.stand_ins)


def merge_skipped(cluster: Cluster, skipped: Skipped) -> Skipped:
    """Every process's, sorted."""
    return skips_from_json(cluster.merge(skips_to_json(skipped)))


def nothing_usable(source: object, skipped: Skipped) -> InputError:
    """All that lack words are shown, since no file will list those."""
    lines = [
        f"\n  {name}: {why}"
        for number, (name, why) in enumerate(sorted(skipped.items()))
        if number < _SHOWN or why.reason is Reason.NO_WORDS
    ]
    more = f"\n  and {len(skipped) - len(lines)} more" * (len(skipped) > len(lines))
    reasons = {why.reason for why in skipped.values()}
    advice = (f"\n{text}" for reason, text in ADVICE.items() if reason in reasons)
    return InputError(f"{source}: no utterance can be used{''.join([*lines, more, *advice])}")
