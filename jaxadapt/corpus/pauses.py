"""Cutting speech that has no transcript."""

import dataclasses
from collections.abc import Iterable, Iterator

from ..errors import InputError
from ..features.frontend import Frontend
from ..io.corpus import Utterance
from .extraction import read_utterance, recording_seconds

_LONGEST = 30.0  # seconds; lattices grow much faster than the speech
_PAUSE = 0.2  # seconds


def _quietest(frontend: Frontend, u: Utterance, start: float, end: float) -> float:
    """The middle of the block in which the samples, or the stored features, vary least."""
    samples = read_utterance(dataclasses.replace(u, start=start, end=end), frontend)
    block = max(round(_PAUSE * frontend.sample_rate), 2)
    count = len(samples) // block
    power = samples[: count * block].reshape(count, block, -1).var(1).sum(1)
    return round(start + (int(power.argmin()) * block + block // 2) / frontend.sample_rate, 6)


def _pieces(frontend: Frontend, u: Utterance) -> list[Utterance]:
    cuts = [u.start]
    end = u.end or recording_seconds(u, frontend)
    while end - cuts[-1] > _LONGEST:
        latest = min(cuts[-1] + _LONGEST, end - 1)
        cuts.append(_quietest(frontend, u, cuts[-1] + _LONGEST / 2, latest))
    if len(cuts) == 1:
        return [u]
    return [
        dataclasses.replace(
            u, id=f"{u.id}@{a:08.2f}", start=a, end=b, recording=u.recording or u.id
        )
        for a, b in zip(cuts, [*cuts[1:], end], strict=True)
    ]


def cut_at_pauses(frontend: Frontend, utterances: Iterable[Utterance]) -> Iterator[Utterance]:
    """Cut utterances into pieces of half a minute at most, each where it is quietest."""
    for utterance in utterances:
        try:
            yield from _pieces(frontend, utterance)
        except InputError:  # which is reported when the utterance is read
            yield utterance
