"""Shifts of phones' boundaries, learned from alignments that someone has corrected."""

import collections
import dataclasses
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np

from ..language.segments import Interval, TimedText, joined

# The seconds of the phones after and before a boundary, under names such as `start of AH`.
Sides = dict[str, float]
Example = tuple[Sides, float]  # with the seconds by which the boundary was moved

_FAR = 0.1  # seconds; a boundary that is further off is taken for another one
_ROOM = 0.4  # the share of a phone that each of its boundaries may take
_HUBER = 0.01  # seconds of error, from which the loss grows only linearly
_RIDGE = 3  # boundaries that the prior of no shift is worth
_SWEEPS = 6
_FOLDS = 5
_SURE = 2  # standard errors by which cross-validation must show a gain


def _boundaries(phones: Sequence[Interval], end: float = np.inf) -> Iterator[tuple[float, Sides]]:
    starts = {x.start: x.label for x in phones}
    ends = {x.end: x.label for x in phones}
    times = [0, *sorted(starts | ends), end]
    for last, time, following in zip(times, times[1:], times[2:], strict=False):
        after = f"start of {starts.get(time, 'a pause')}"
        before = f"end of {ends.get(time, 'a pause')}"
        yield time, {after: following - time, before: time - last}


def _shift(weights: Mapping[str, float], sides: Sides) -> float:
    after, before = sides.values()
    total = sum(weights.get(name, 0) for name in sides)
    return max(min(total, _ROOM * after), -_ROOM * before)


@dataclasses.dataclass(frozen=True)
class Shifts:
    """What `learn_shifts` found. `save` stores it, and `align_corpus` takes it as `corrected`.

    Attributes:
        weights: By names such as `start of AH` and `end of T`, the seconds that each side of a
            boundary adds to its time. It is empty if shifts did not help.
        boundaries: How many corrected boundaries it was learned from.
        before: Their mean distance from the aligner's, in seconds.
        after: The same with shifts, by cross-validation.
    """

    weights: dict[str, float]
    boundaries: int
    before: float
    after: float

    def apply(self, texts: Collection[TimedText], end: float = np.inf) -> list[TimedText]:
        """Move the phones and words of one speaker's utterances in a recording of `end` seconds.

        Every phone and pause keeps its place in the order, and a fifth of its length at least.
        """
        boundaries = _boundaries(joined(texts).phones, end)
        times = {time: round(time + _shift(self.weights, sides), 6) for time, sides in boundaries}

        def moved(tier: list[Interval]) -> list[Interval]:
            return [Interval(times[start], times[stop], label) for start, stop, label in tier]

        return [dataclasses.replace(x, words=moved(x.words), phones=moved(x.phones)) for x in texts]


def _examples(found: Sequence[Interval], corrected: Sequence[Interval]) -> Iterator[Example]:
    """Pair each boundary with the nearest start of its next phone, or else end of its last one."""
    times = collections.defaultdict(list)
    for time, sides in _boundaries(corrected):
        for name in sides:
            times[name].append(time)
    for time, sides in _boundaries(found):
        for name in sides:
            if near := [x - time for x in times[name] if abs(x - time) < _FAR]:
                yield sides, min(near, key=abs)
                break


def _fit(examples: Sequence[Example]) -> dict[str, float]:
    """Huber's regression with a ridge, by coordinate descent."""
    weights = {name: 0.0 for sides, _ in examples for name in sides}
    for name in sorted(weights) * _SWEEPS:
        errors = [error - _shift(weights, sides) for sides, error in examples if name in sides]
        pull = np.clip(errors, -_HUBER, _HUBER).sum() - _RIDGE * weights[name]
        weights[name] += float(pull) / (len(errors) + _RIDGE)
    return weights


def learn_shifts(pairs: Iterable[tuple[Sequence[Interval], Sequence[Interval]]]) -> Shifts:
    """Learn how the aligner's boundaries are moved by someone who corrects them.

    A boundary's shift is a term for the phone that ends there plus one for the phone that starts.
    If cross-validation does not show a gain, nothing is shifted.

    Args:
        pairs: For each utterance, its phones as they were aligned, and as they were corrected.
            Phones may have been changed, added or deleted.
    """
    examples = [x for pair in pairs for x in _examples(*pair)]
    count = len(examples)
    errors = list[tuple]()
    for first, stop in itertools.pairwise(np.linspace(0, count, _FOLDS + 1, dtype=int)):
        weights = _fit(examples[:first] + examples[stop:])
        errors += ((x, x - _shift(weights, sides)) for sides, x in examples[first:stop])
    before, after = np.abs(errors or [(0, 0)]).T
    gains = before - after
    helps = gains.sum() > _SURE * np.linalg.norm(gains)
    return Shifts(_fit(examples) if helps else {}, count, float(before.mean()), float(after.mean()))
