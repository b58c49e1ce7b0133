"""Interviews in which each speaker has a microphone, and so a channel, of their own."""

import collections
import dataclasses
from collections.abc import Iterable, Sequence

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

_SAMPLE = 8  # utterances of a speaker that are listened to
_LONGEST = 15.0  # seconds of each
_ALIKE = 0.95  # the correlation from which channels hold the same sound
_LOUDER = np.log(4)  # by how much speakers must differ in log power
_CLEARER = 0.3  # or else in how well their words fit

Channels = Float[np.ndarray, "samples channels"]


def _strengths(model: Model, u: Utterance, audio: Channels, rate: int) -> list[float]:
    """How well each channel bears the words out."""
    text = [word.phones for word in words_of(model, [u])]

    def strength(samples: np.ndarray) -> float:
        samples = convert(samples, rate, model.frontend.sample_rate)
        (features,) = audio_features(model.frontend, [samples])
        fits = phone_fits(model, [model.mixtures], features, samples)[:SIZE]
        return search(fits, text, 0.4, Ends(True, True, False))[0].strengths.sum()

    return [strength(x) if text and x.std() else 0.0 for x in audio.T]


def _clear_channels(scores: Float[np.ndarray, "speakers channels"], margin: float) -> list[int]:
    """Pick each speaker's channel, whatever the channels' gains. Pick none unless all are clear."""
    scores = scores - scores.mean(1, keepdims=True)
    scores -= (scores.max(0) + scores.min(0)) / 2
    second, first = np.sort(scores)[:, -2:].T
    return scores.argmax(1).tolist() if 2 * (first - second).min() > margin else []


def _channels(model: Model, speakers: Sequence[Sequence[Utterance]]) -> list[int]:
    """Pick each speaker's channel by loudness, or by the words where speakers talk at once."""
    samples = []
    audio = []
    for utterances in speakers:
        chosen = utterances[:: -(-len(utterances) // _SAMPLE)]
        said = [
            (u, *read_channels(u.path, u.start, min(u.end or 0, u.start + _LONGEST)))
            for u in chosen
        ]
        samples.append(said)
        audio.append(np.concatenate([x for _, x, _ in said]))
        if audio[0].shape[1] == 1:
            return []
    powers = np.array([x.var(0) for x in audio]) + 1e-10
    if found := _clear_channels(np.log(powers), _LOUDER):
        return found
    covariances = np.array([np.abs(np.cov(x.T)[0]) for x in audio]) + 1e-10
    if np.all(covariances > _ALIKE * np.sqrt(powers * powers[:, :1])):
        return []
    strengths = np.array([np.sum([_strengths(model, *x) for x in said], 0) for said in samples])
    return _clear_channels(strengths / strengths.max(1, keepdims=True).clip(1), _CLEARER)


def own_channels(model: Model, utterances: Iterable[Utterance]) -> list[Utterance]:
    """Give each speaker of a timed transcript a channel, if the channels tell them apart."""
    every = list(utterances)
    if not model.frontend.takes_audio:
        return every
    timed = collections.defaultdict(list)
    for u in every:
        if u.slack and u.channel is None and not u.problem and (u.end or 0) > u.start + 0.1:
            timed[u.path].append(u)
    found = {}
    for path, group in timed.items():
        speakers = by_speaker(group)
        if len(speakers) < 2:
            continue
        try:
            channels = dict(zip(speakers, _channels(model, [*speakers.values()]), strict=False))
        except InputError:  # which is reported when the utterance is read
            continue
        if channels:
            sides = (f"{name} from channel {number + 1}" for name, number in channels.items())
            notify(f"{path}: took {', '.join(sides)}")
        found[path] = channels

    def with_channel(u: Utterance) -> Utterance:
        channel = found.get(u.path, {}).get(u.speaker)
        return u if channel is None else dataclasses.replace(u, channel=channel)

    return list(map(with_channel, every))
