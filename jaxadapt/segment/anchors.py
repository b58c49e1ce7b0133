"""Where in a text some speech may belong, and the best chain of the runs of words found there."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from .fits import Fits

_GRAM, _COMMON = 3, 64  # phones in a seed; the most places that a seed may vote for
_BAND = 32  # phones by which seeds that agree may drift apart
_LOOK_BACK = 2048  # runs
_BREAK, _SPREAD, _ODD_RATE = 2.0, 0.7, 2.0  # see `_jump`
_RATES, _WORD = (1.5, 7.0), 4.0  # plausible steps of speech to a phone; phones to a word


def _grams(phones: Int[np.ndarray, " phones"], kinds: int) -> Int[np.ndarray, " grams"]:
    return np.convolve(phones, kinds ** np.arange(_GRAM), "valid")[
        : max(len(phones) - _GRAM + 1, 0)
    ]


class Seeds:
    """An index of a text's triples of phones. Looking speech up costs the same in any text."""

    def __init__(self, ways: Sequence[Sequence[int]], kinds: int) -> None:
        self.kinds = kinds
        self.ends = np.cumsum([len(way) for way in ways])
        grams = _grams(np.concatenate(ways), kinds)
        self.places = np.argsort(grams, kind="stable")
        self.grams = grams[self.places]

    def starts(self, fits: Fits) -> Iterator[int]:
        """The words at which the speech may start, the likeliest first."""
        smooth = fits[1:] + fits[:-1]
        heard = smooth[:, :-1].argmax(1)[smooth[:, -1] < smooth.max(1)]
        if not len(heard := heard[np.diff(heard, prepend=-1) != 0]):
            return
        grams = _grams(heard, self.kinds)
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
    slow = steps > _RATES[1] * (phones + _WORD)
    fast = steps < _RATES[0] * (phones - _WORD)
    spread = np.log1p(phones / _WORD) + np.log1p(steps / (_WORD * _RATES[0]))
    return _BREAK * (phones + steps > 0) + _SPREAD * spread + _ODD_RATE * (slow | fast)


def best_chain(
    firsts: Int[np.ndarray, "runs 3"],
    stops: Int[np.ndarray, "runs 3"],
    strengths: Float[np.ndarray, " runs"],
    end: Int[np.ndarray, "3"],
) -> list[int]:
    """The runs, in the order of both text and time, whose strength less their jumps is greatest.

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
        before[run], totals[run] = earlier[offers.argmax()], offers.max() + strengths[run]
        leader = run if totals[run] > totals[leader] else leader
    chain = []
    run = before[-1]
    while run:
        chain.append(int(order[run - 1]))
        run = before[run]
    return chain[::-1]
