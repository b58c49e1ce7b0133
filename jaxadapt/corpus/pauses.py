"""Cutting speech that has no transcript."""

import dataclasses
from collections.abc import Iterable, Iterator

from ..errors import InputError
from ..io.audio import duration, read_audio
from ..io.corpus import Utterance

_LONGEST = 30.0  # seconds; lattices grow much faster than the speech
_RATE = 8000  # Hz, at which loudness is judged
_BLOCK = 1600  # samples in a pause


def _quietest(u: Utterance, start: float, end: float) -> float:
    samples = read_audio(u.path, _RATE, start=start, end=end, channel=u.channel)
    power = samples[: len(samples) // _BLOCK * _BLOCK].reshape(-1, _BLOCK).var(1)
    return round(start + (int(power.argmin()) + 0.5) * _BLOCK / _RATE, 6)


def _pieces(u: Utterance) -> list[Utterance]:
    cuts = [u.start]
    end = u.end or duration(u.path)
    while end - cuts[-1] > _LONGEST:
        cuts.append(_quietest(u, cuts[-1] + _LONGEST / 2, min(cuts[-1] + _LONGEST, end - 1)))
    if len(cuts) == 1:
        return [u]
    return [
        dataclasses.replace(
            u, id=f"{u.id}@{a:08.2f}", start=a, end=b, recording=u.recording or u.id
        )
        for a, b in zip(cuts, [*cuts[1:], end], strict=True)
    ]


def cut_at_pauses(utterances: Iterable[Utterance]) -> Iterator[Utterance]:
    """Cut utterances into pieces of half a minute at most, each where it is quietest."""
    for utterance in utterances:
        try:
            yield from _pieces(utterance)
        except InputError:  # which is reported when the utterance is read
            yield utterance
