"""Utterances made ready for alignment, setting aside what cannot be used."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..io.corpus import Utterance
from ..language.network import Network
from ..language.transcript import MISSING, fewest_frames, transcript_network
from ..model import Model
from .extraction import Features, Skipped, corpus_features

NO_PATH = "no path through the transcript fits the audio"


class Transcribed(NamedTuple):
    """An utterance that is ready to be aligned."""

    utterance: Utterance
    features: Features
    network: Network


def with_networks(
    model: Model, items: Iterable[tuple[Utterance, Features]], skipped: Skipped
) -> Iterator[Transcribed]:
    for utterance, features in items:
        try:
            yield Transcribed(utterance, features, _network(model, utterance, features))
        except InputError as error:
            skipped[utterance.id] = str(error)


def is_constant(features: Features) -> bool:
    inner = features[5:-6]  # the edges differ even in a constant signal
    return len(inner) > 1 and np.ptp(inner[..., 0], 0).max() < 1e-2


def _network(model: Model, utterance: Utterance, features: Features) -> Network:
    words = model.lexicon.tokenize(utterance.text or "")
    if not words:
        raise InputError(f"{utterance.path}: has no transcript")
    network = transcript_network(words, model.lexicon, model.topology)
    crowded = len(network.units) * model.topology.fewest_frames > len(features)
    if crowded and (needed := fewest_frames(words, model.lexicon, model.topology)) > len(features):
        raise InputError(f"the transcript needs {needed} frames, and the audio has {len(features)}")
    if is_constant(features):
        raise InputError(f"{utterance.path}: every frame is the same, so there is no speech")
    return network


def prepare(
    model: Model, utterances: Iterable[Utterance], skipped: Skipped, cache: str | Path | None = None
) -> Iterator[Transcribed]:
    """Stream the usable utterances, and note the others in `skipped`."""
    model.require_lexicon()
    return with_networks(
        model, corpus_features(model.frontend, utterances, skipped, cache), skipped
    )


def nothing_usable(source: object, skipped: Skipped) -> InputError:
    reasons = [f"\n  {name}: {reason}" for name, reason in sorted(skipped.items())]
    more = f"\n  and {len(reasons) - 20} more" if len(reasons) > 20 else ""
    lists = (why.removeprefix(MISSING) for why in skipped.values() if why.startswith(MISSING))
    if more and (words := sorted({word for own in lists for word in own.split()})):
        more += f"\nIn all, {MISSING}{' '.join(words)}"
    return InputError(f"{source}: no utterance can be used{''.join(reasons[:20])}{more}")
