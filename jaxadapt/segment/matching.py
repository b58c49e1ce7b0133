"""Finding which words of a long text were said, and about when.

After Moreno, Joerg, Van Thong and Glickman, "A recursive algorithm for the forced alignment of very
long audio segments" (1998). Each half minute is searched against the likeliest parts of the text.
The runs of words that it finds are candidates, and the best chain of them are the anchors. What
lies between two anchors is then matched in the same way, with only its own text, until one search
can take it whole.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .anchors import Seeds, best_chain
from .fits import Fits, is_speech
from .lenient import SIZE, Ends, Found, Ways, is_one_search, search, words_within

Map = Callable[..., Iterable]

_MARGIN, _LEAD = 10, 15  # steps at a stretch's edge, where a word may be cut; words before a guess
_WEAK, _STRONG = 2.0, 20.0  # strengths: not worth weighing; hardly ever found by chance
_LOOSE = 2  # words at each end of an anchor, which are searched for again
_SEEDS = 2
_DEPTH = 8
# Words are taken where they fall short by less than a tolerance. The first anchors must meet a
# strict one. Between anchors it lies a little above what the speaker's words have there.
_USUAL = 0.38
_STRICT = 0.33
_ABOVE = 0.2
_TOLERANCES = (0.3, 0.42)
_NEAR = 600
_ANYWHERE = Ends(open_start=True, open_end=True, ending=False)


class Matches(NamedTuple):
    """The words that were found with their first and next steps, and where other speech is."""

    words: Int[np.ndarray, "found 3"]
    untold: Bool[np.ndarray, " steps"]
    shortfall: float  # how far their average step fits below the best phone


def _runs(found: Found, untold: Bool[np.ndarray, " steps"]) -> Iterator[Found]:
    """Words in a row, with no other speech between."""
    rows = found.words
    passed = np.append(0, untold.cumsum())
    broken = (np.diff(rows[:, 0]) > 1) | (passed[rows[1:, 1]] > passed[rows[:-1, 2]])
    runs = map(found.only, np.split(np.arange(len(rows)), 1 + np.flatnonzero(broken)))
    return (run for run in runs if run.strengths.sum() > _WEAK)


def _candidates(fits: Fits, ways: Ways, tolerance: float, map: Map) -> Iterator[Found]:
    seeds = Seeds(ways, fits.shape[1])
    said = np.append(0, is_speech(fits).cumsum())
    last = len(ways) - words_within(ways[::-1], SIZE)

    def in_stretch(span: tuple[int, int]) -> list[Found]:
        start, stop = span
        tried = list[int]()
        runs = []
        explained = 0
        stretch = fits[start:stop]
        even = len(ways) * said[start] // max(said[-1], 1)
        low = _MARGIN * (start > 0)
        high = len(stretch) - _MARGIN * (stop < len(fits))
        ends = [0] * (start == 0) + [len(ways)] * (stop == len(fits))
        for guess in [*itertools.islice(seeds.starts(stretch), _SEEDS), even, *ends]:
            first = min(max(guess - _LEAD, 0), last)
            if 2 * explained >= said[stop] - said[start]:
                break
            if any(abs(first - other) < _LEAD for other in tried):
                continue
            tried.append(first)
            found, untold = search(stretch, ways[first : first + SIZE], tolerance, _ANYWHERE)
            inner = (found.words[:, 1] >= low) & (found.words[:, 2] <= high)
            for run in _runs(found.only(inner), untold):
                runs.append(run := run.moved(first, start))
                if run.strengths.sum() > _STRONG:
                    explained += said[run.words[-1, 2]] - said[run.words[0, 1]]
        return runs

    edges = np.linspace(0, len(fits), -(-len(fits) // SIZE) + 1).astype(int).tolist()
    return itertools.chain.from_iterable(map(in_stretch, itertools.pairwise(edges)))


def _anchors(fits: Fits, ways: Ways, tolerance: float, map: Map) -> list[Found]:
    runs = list(_candidates(fits, ways, tolerance, map))
    phones = np.cumsum([0, *(len(way) for way in ways)])
    said = np.append(0, is_speech(fits).cumsum())

    def places(pairs: Sequence[tuple[int, int]]) -> Int[np.ndarray, "pairs 3"]:
        words, steps = np.array(pairs, int).reshape(-1, 2).T
        return np.column_stack([phones[words], said[steps], steps])

    firsts = places([(run.words[0, 0], run.words[0, 1]) for run in runs])
    stops = places([(run.words[-1, 0] + 1, run.words[-1, 2]) for run in runs])
    strengths = np.array([run.strengths.sum() for run in runs])
    chain = best_chain(firsts, stops, strengths, *places([(len(ways), len(fits))]))
    return [runs[number] for number in chain]


def _between(anchors: Sequence[Found], steps: int, words: int) -> list[tuple[slice, slice]]:
    """The steps and the words before each anchor, and after the last."""
    stops = [(0, 0), *((x.words[-1, 2], x.words[-1, 0] + 1) for x in anchors)]
    firsts = [*((x.words[0, 1], x.words[0, 0]) for x in anchors), (steps, words)]
    return [(slice(a, c), slice(b, d)) for (a, b), (c, d) in zip(stops, firsts, strict=True)]


def _loosened(anchors: Sequence[Found], fits: Fits, ways: Ways) -> list[Found]:
    """An anchor's outer words are the least sure, so they go back where one search can follow."""
    counts = [min(_LOOSE, (len(x.words) - 1) // 2) for x in anchors]
    cores = [x.only(slice(n, -n or None)) for x, n in zip(anchors, counts, strict=True)]
    easy = [is_one_search(fits[a], ways[b]) for a, b in _between(cores, len(fits), len(ways))]
    rows = zip(anchors, counts, easy, easy[1:], strict=False)
    return [x.only(slice(n * before, -n * after or None)) for x, n, before, after in rows]


def _tolerance(known: Found, steps: slice) -> float:
    near = known.words[:, 1].searchsorted([steps.start - _NEAR, steps.stop + _NEAR])
    return float(np.clip(known.only(slice(*near)).shortfall + _ABOVE, *_TOLERANCES))


def _match(
    fits: Fits, ways: Ways, tolerance: float, ends: Ends, depth: int, map: Map
) -> tuple[Found, Bool[np.ndarray, " steps"]]:
    if not (len(fits) and ways and depth):
        return Found.joined([]), is_speech(fits)
    if is_one_search(fits, ways):
        return search(fits, ways, tolerance, ends)
    anchors = _anchors(fits, ways, _STRICT, map) if depth == _DEPTH else []
    if not (anchors := _loosened(anchors or _anchors(fits, ways, tolerance, map), fits, ways)):
        return Found.joined([]), is_speech(fits)
    known = Found.joined(anchors)
    parts = list(anchors)
    untold = np.zeros(len(fits), bool)
    for steps, words in _between(anchors, len(fits), len(ways)):
        inner = ends.within(steps.start == 0, steps.stop == len(fits))
        given = fits[steps], ways[words], _tolerance(known, steps), inner, depth - 1
        found, untold[steps] = _match(*given, map)
        parts.append(found.moved(words.start, steps.start))
    return Found.joined(parts), untold


def match_words(fits: Fits, ways: Ways, rough: bool, map: Map = map) -> Matches:
    """With `rough` times, other speech may lie at both ends. `map` may use threads."""
    found, untold = _match(fits, ways, _USUAL, Ends(rough, rough), _DEPTH, map)
    return Matches(found.words, untold, found.shortfall)
