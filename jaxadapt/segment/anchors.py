"""Where in a text some speech may belong, and the best chain of the runs of words found there."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from .fits import Fits

_GRAM = 3  # phones in a seed
_COMMON = 64  # the most places that a seed may vote for
_BAND = 32  # phones by which seeds that agree may drift apart
_LOOK_BACK = 2048  # runs
# The costs of a jump between two runs: at all, for its length, and for an odd speaking rate.
_BREAK = 2.0
_SPREAD = 0.7
_ODD_RATE = 2.0
_FASTEST = 1.5  # steps of speech to a phone
_SLOWEST = 7.0
_WORD = 4.0  # phones to a word


def _grams(phones: Int[np.ndarray, " phones"], kinds: int) -> Int[np.ndarray, " grams"]:
    """Number each triple of phones in a row."""
    return np.convolve(phones, kinds ** np.arange(_GRAM))[_GRAM - 1 : len(phones)]


class Seeds:
    """An index of a text's triples of phones. Looking speech up costs the same in any text."""

    def __init__(self, text: Sequence[Sequence[int]], kinds: int) -> None:
        self.kinds = kinds
        self.ends = np.cumsum(list(map(len, text)))
        grams = _grams(np.concatenate(text), kinds)
        self.places = np.argsort(grams, kind="stable")
        self.grams = grams[self.places]

    def starts(self, fits: Fits) -> Iterator[int]:
        """The words at which the speech may start, the likeliest first."""
        smooth = fits[1:] + fits[:-1]
        heard = smooth[:, :-1].argmax(1)[smooth[:, -1] < smooth.max(1)]
        if not len(heard):
            return
        grams = _grams(heard[np.diff(heard, prepend=-1) != 0], self.kinds)
        first, stop = (np.searchsorted(self.grams, grams, side) for side in ("left", "right"))
        counts = np.where(stop - first > _COMMON, 0, stop - first)
        voters = np.arange(len(grams)).repeat(counts)
        places = self.places[np.arange(len(voters)) + (stop - counts.cumsum())[voters]]
        bands = (places - voters).clip(0) // _BAND
        weights = np.log(self.ends[-1] / counts[voters])
        bands, which = np.unique(np.r_[bands, (bands - 1).clip(0)], return_inverse=True)
        for band in bands[np.argsort(-np.bincount(which, np.tile(weights, 2)))]:
            yield int(np.searchsorted(self.ends, band * _BAND))


def _jump(phones: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The cost of leaving out so many phones of the text, and so many steps of speech.

    The more is left out, the more places there were for a match by chance.
    """
    slow = steps > _SLOWEST * (phones + _WORD)
    fast = steps < _FASTEST * (phones - _WORD)
    spread = np.log1p(phones / _WORD) + np.log1p(steps / (_WORD * _FASTEST))
    return _BREAK * (phones + steps > 0) + _SPREAD * spread + _ODD_RATE * (slow | fast)


def best_chain(
    firsts: Int[np.ndarray, "runs 3"],
    stops: Int[np.ndarray, "runs 3"],
    strengths: Float[np.ndarray, " runs"],
    end: Int[np.ndarray, "3"],
) -> list[int]:
    """Chain runs, in the order of both text and time, for the most strength less jump costs.

    A place is how many phones, steps of speech and steps of any kind lie before it. The chain leads
    from 0 to `end`.
    """
    order = np.argsort(firsts[:, 2], kind="stable")
    firsts, stops = (np.vstack([0 * end, x[order], end]) for x in (firsts, stops))
    strengths = np.r_[0, strengths[order], 0]
    totals = np.zeros(len(firsts))
    before = np.zeros(len(firsts), int)
    leader = 0
    for run in range(1, len(firsts)):
        earlier = np.r_[0, leader, max(run - _LOOK_BACK, 0) : run]
        phones, speech, steps = (firsts[run] - stops[earlier]).T
        offers = totals[earlier] - _jump(phones.clip(0), speech.clip(0))
        offers[(phones < 0) | (steps < 0)] = -np.inf
        before[run] = earlier[offers.argmax()]
        totals[run] = offers.max() + strengths[run]
        if totals[run] > totals[leader]:
            leader = run
    chain = []
    run = before[-1]
    while run:
        chain.append(int(order[run - 1]))
        run = before[run]
    return chain[::-1]
