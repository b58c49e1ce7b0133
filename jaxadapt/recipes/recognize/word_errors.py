"""Word error rates."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

Counts = tuple[int, int, int, int]  # words, substitutions, deletions and insertions


@dataclasses.dataclass(frozen=True)
class WordErrors:
    """Errors against reference transcripts, counted as NIST's `sclite` counts them.

    They add with `+` and `sum`. The sum is what `word_errors` gives for all their utterances.

    Attributes:
        words: The number of reference words.
        substitutions: How many were recognised as another.
        deletions: How many were missed.
        insertions: How many were added.
        by_utterance: These four counts for each utterance.
        interval: The 95% bootstrap interval of `rate`, from resampling the utterances.
    """

    words: int
    substitutions: int
    deletions: int
    insertions: int
    by_utterance: tuple[Counts, ...] = dataclasses.field(repr=False)

    @property
    def rate(self) -> float:
        """The word error rate (WER), in percent."""
        return 100 * (self.substitutions + self.deletions + self.insertions) / max(self.words, 1)

    @functools.cached_property
    def interval(self) -> tuple[float, float]:
        counts = np.array(self.by_utterance, int).reshape(-1, 4)
        rng = np.random.default_rng(0)
        draws = (counts[rng.integers(len(counts), size=len(counts))] for _ in range(1000))
        sums = np.array([draw.sum(0) for draw in draws])
        rates = 100 * sums[:, 1:].sum(1) / sums[:, 0].clip(1)
        low, high = np.percentile(rates, [2.5, 97.5]).tolist()
        return low, high

    def __add__(self, other: "WordErrors") -> "WordErrors":
        if not isinstance(other, WordErrors):
            return NotImplemented
        return _total(self.by_utterance + other.by_utterance)

    def __radd__(self, other: int) -> "WordErrors":
        return self if other == 0 else NotImplemented


def _total(by_utterance: tuple[Counts, ...]) -> WordErrors:
    totals = np.array(by_utterance, int).reshape(-1, 4).sum(0).tolist()
    return WordErrors(*totals, by_utterance)  # type: ignore[call-arg]


def _counts(reference: Sequence[str], hypothesis: Sequence[str]) -> Counts:
    """Count one utterance's errors, at sclite's costs: 4 for a substitution and 3 for the others.

    kaldialign has these costs too, but settles ties differently, which changes the counts.
    """
    said = np.array([word.casefold() for word in reference], str)
    heard = np.array([word.casefold() for word in hypothesis], str)
    differ = said[:, None] != heard
    ramp = 3 * np.arange(len(heard) + 1)
    costs = [ramp]
    for row in differ:
        best = costs[-1] + 3
        best[1:] = np.minimum(best[1:], costs[-1][:-1] + 4 * row)
        costs.append(ramp + np.minimum.accumulate(best - ramp))
    i, j = differ.shape
    pairs = []  # for each pair of aligned words, whether they differ
    while i and j:
        if costs[i][j] == costs[i - 1][j - 1] + 4 * differ[i - 1, j - 1]:
            i -= 1
            j -= 1
            pairs.append(int(differ[i, j]))
        elif costs[i][j] == costs[i][j - 1] + 3:
            j -= 1
        else:
            i -= 1
    return len(said), sum(pairs), len(said) - len(pairs), len(heard) - len(pairs)


def word_errors(
    references: Sequence[Sequence[str]], hypotheses: Sequence[Sequence[str]]
) -> WordErrors:
    """Compare utterances, each a list of words. Letter case does not count.

    Example:
        ```python
        first = word_errors([["the", "cat", "sat"]], [["a", "cat", "sat"]])
        second = word_errors([["good", "morning"]], [["morning"]])
        print((first + second).rate)  # 40.0
        ```
    """
    return _total(tuple(_counts(*pair) for pair in zip(references, hypotheses, strict=True)))
