"""How sure it is that each word and phone was said where the best path has it."""

import numpy as np
from jaxtyping import Float, Int

from ..language.segments import Timed

# A word with this shortfall has confidence 0.5, as do about 3% of those that are read rightly.
_EVEN = 0.36
_STEEPNESS = 8.0


def confidences(
    found: Timed, edges: Int[np.ndarray, " edges"], gaps: Float[np.ndarray, " frames"]
) -> tuple[list[float], list[float]]:
    """Return the confidences of words and of phones, from `labelled`'s result and `Misfit.gaps`.

    A phone's shortfall is the mean of its frames' gaps. A word's shortfall sums its phones' as
    independent evidence is summed, over the square root of their number.
    """

    def squashed(shortfalls: np.ndarray) -> list[float]:
        return ((1 - np.tanh(_STEEPNESS * (shortfalls - _EVEN) / 2)) / 2).round(3).tolist()

    words, phones = (np.array([x[:2] for x in tier], int).reshape(-1, 2) for tier in found)
    starts, stops = edges[phones].T
    sums = np.append(0, gaps.cumsum(dtype=float))
    each = (sums[stops] - sums[starts]) / (stops - starts)
    owners = np.searchsorted(words[:, 0], phones[:, 0], "right") - 1
    return squashed(np.bincount(owners, each) / np.sqrt(np.bincount(owners))), squashed(each)
