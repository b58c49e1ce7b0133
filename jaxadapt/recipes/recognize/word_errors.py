"""Word error rates."""

import dataclasses
from collections.abc import Sequence

import numpy as np


@dataclasses.dataclass(frozen=True)
class WordErrors:
    """Errors against reference transcripts, counted as NIST's `sclite` counts them.

    Attributes:
        words: The number of reference words.
        substitutions: How many were recognised as another.
        deletions: How many were missed.
        insertions: How many were added.
        interval: The 95% bootstrap interval of `rate`, from resampling the utterances.
    """

    words: int
    substitutions: int
    deletions: int
    insertions: int
    interval: tuple[float, float]

    @property
    def rate(self) -> float:
        """In percent."""
        return 100 * (self.substitutions + self.deletions + self.insertions) / max(self.words, 1)


def _edits(reference: Sequence[str], hypothesis: Sequence[str]) -> tuple[int, int, int]:
    """Substitutions, deletions and insertions, at sclite's costs of 4, 3 and 3.

    kaldialign has these costs too, but settles ties differently, which changes the counts.
    """
    differ = np.array(reference, str)[:, None] != np.array(hypothesis, str)[None]
    ramp = 3 * np.arange(len(hypothesis) + 1)
    costs = [ramp]
    for row in differ:
        best = costs[-1] + 3
        best[1:] = np.minimum(best[1:], costs[-1][:-1] + 4 * row)
        costs.append(ramp + np.minimum.accumulate(best - ramp))
    i, j = differ.shape
    substitutions = 0
    paired = 0
    while i and j:
        if costs[i][j] == costs[i - 1][j - 1] + 4 * differ[i - 1, j - 1]:
            i = i - 1
            j = j - 1
            paired = paired + 1
            substitutions += int(differ[i, j])
        elif costs[i][j] == costs[i][j - 1] + 3:
            j -= 1
        else:
            i -= 1
    return substitutions, len(reference) - paired, len(hypothesis) - paired


def word_errors(
    references: Sequence[Sequence[str]], hypotheses: Sequence[Sequence[str]]
) -> WordErrors:
    """Compare utterances, each a list of words. Letter case does not count."""
    rows = []
    for pair in zip(references, hypotheses, strict=True):
        reference, hypothesis = ([word.casefold() for word in words] for words in pair)
        rows.append([len(reference), *_edits(reference, hypothesis)])
    counts = np.array(rows, int).reshape(-1, 4)
    rng = np.random.default_rng(0)
    rates = []
    for _ in range(1000):
        words, *errors = counts[rng.integers(len(counts), size=len(counts))].sum(0)
        rates.append(100 * sum(errors) / max(words, 1))
    low, high = np.percentile(rates, [2.5, 97.5]).tolist()
    words, substitutions, deletions, insertions = counts.sum(0).tolist()
    return WordErrors(words, substitutions, deletions, insertions, (low, high))
