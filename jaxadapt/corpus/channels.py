"""Interviews in which each speaker has a microphone, and so a channel, of their own."""

import collections
import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ..errors import InputError, notify
from ..io.audio import convert, read_channels
from ..io.corpus import Utterance, by_speaker
from ..model import Model
from ..segment.fits import phone_fits
from ..segment.lenient import SIZE, Ends, search
from .extraction import audio_features
from .stretch import words_of

_SAMPLE, _LONGEST = 8, 15.0  # utterances of a speaker that are listened to, and seconds of each
_ALIKE = 0.95  # the correlation from which channels hold the same sound
_LOUDER, _CLEARER = np.log(4), 0.15  # by how much speakers must differ: in power, and in their fit

Channels = Float[np.ndarray, "samples channels"]


def _strengths(model: Model, u: Utterance, audio: Channels, rate: int) -> list[float]:
    """How well each channel bears the words out."""
    ways = [word.phones for word in words_of(model, [u])]

    def strength(samples: np.ndarray) -> float:
        samples = convert(samples, rate, model.frontend.sample_rate)
        fits = phone_fits(model, audio_features(model.frontend, [samples])[0], samples)[:SIZE]
        return search(fits, ways, 0.4, Ends(True, True, False))[0].strengths.sum()

    return [strength(x) if ways and x.std() else 0.0 for x in audio.T]


def _favourites(leanings: Float[np.ndarray, "speakers channels"], margin: float) -> list[int]:
    """Each speaker's channel, whatever the channels' gains; or none, unless all lean clearly."""
    leanings = leanings - leanings.mean(1, keepdims=True)
    leanings -= (leanings.max(0) + leanings.min(0)) / 2
    second, first = np.sort(leanings)[:, -2:].T
    return leanings.argmax(1).tolist() if 2 * (first - second).min() > margin else []


def _channels(model: Model, speakers: Sequence[Sequence[Utterance]]) -> list[int]:
    """By loudness; or by the words, where speakers talk at once."""
    samples = []
    for utterances in speakers:
        chosen = utterances[:: -(-len(utterances) // _SAMPLE)]
        spans = ((u, u.start, min(u.end or 0, u.start + _LONGEST)) for u in chosen)
        samples.append([(u, *read_channels(u.path, *span)) for u, *span in spans])
        if samples[0][0][1].shape[1] == 1:
            return []
    audio = [np.concatenate([x for _, x, _ in said]) for said in samples]
    powers = np.array([x.var(0) for x in audio]) + 1e-10
    if found := _favourites(np.log(powers), _LOUDER):
        return found
    covariances = np.array([np.abs(np.cov(x.T)[0]) for x in audio]) + 1e-10
    if np.all(covariances > _ALIKE * np.sqrt(powers * powers[:, :1])):
        return []
    strengths = np.array([np.sum([_strengths(model, *x) for x in said], 0) for said in samples])
    return _favourites(strengths / strengths.max(1, keepdims=True).clip(1), 2 * _CLEARER)


def own_channels(model: Model, utterances: Iterable[Utterance]) -> list[Utterance]:
    """With a channel for each speaker of a timed transcript, where the channels tell them apart."""
    every = list(utterances)
    timed = collections.defaultdict(list)
    for u in every:
        if u.slack and u.channel is None and not u.problem and (u.end or 0) > u.start + 0.1:
            timed[u.path].append(u)
    found: dict[tuple[Path, str], int] = {}
    for path, group in timed.items():
        if len(speakers := by_speaker(group)) < 2:
            continue
        try:
            channels = dict(zip(speakers, _channels(model, [*speakers.values()]), strict=False))
        except InputError:  # which is reported when the utterance is read
            continue
        if channels:
            sides = (f"{name} from channel {number + 1}" for name, number in channels.items())
            notify(f"{path}: took {', '.join(sides)}")
        found |= {(path, name): number for name, number in channels.items()}
    return [
        dataclasses.replace(u, channel=found[key]) if (key := (u.path, u.speaker)) in found else u
        for u in every
    ]
