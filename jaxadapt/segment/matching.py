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
from .lenient import SIZE, Ends, FoundWords, PhoneText, is_one_search, search, word_ends

Map = Callable[..., Iterable]

_MARGIN = 10  # steps at a stretch's edge, where a word may be cut
_LEAD = 15  # words before a guessed place that are searched too
_WEAK = 2.0  # the strength of a run that is not worth weighing
_STRONG = 20.0  # and of one that is hardly ever found by chance
_LOOSE = 2  # words at each end of an anchor, which are searched for again
_SEEDS = 2  # places in the text that are tried for each stretch
_DEPTH = 8  # of the recursion
# Words are taken where they fall short by less than a tolerance. The first anchors must meet a
# strict one. Between anchors it lies a little above what the speaker's words have there.
_USUAL = 0.38
_STRICT = 0.33
_ABOVE = 0.2
_TOLERANCES = (0.3, 0.42)
_TAIL = 6  # steps; so little other speech belongs to the word beside it
_BEFORE = 200  # steps before a word, in which optional words are looked for
_NEAR = 600  # steps within which anchors set the tolerance
_ANYWHERE = Ends(open_start=True, open_end=True, ending=False)


class Matches(NamedTuple):
    """The words that were found with their first and next steps, and where other speech is."""

    words: Int[np.ndarray, "found 3"]
    untranscribed: Bool[np.ndarray, " steps"]
    shortfall: float  # how far their average step fits below the best phone


def breaks(
    rows: Int[np.ndarray, "found 3"], untranscribed: Bool[np.ndarray, " steps"]
) -> Bool[np.ndarray, " found-1"]:
    """Tell whether text or other speech comes between each word that was found and the next."""
    passed = np.append(0, untranscribed.cumsum())
    return (np.diff(rows[:, 0]) > 1) | (passed[rows[1:, 1]] > passed[rows[:-1, 2]])


def _runs(found: FoundWords, untranscribed: Bool[np.ndarray, " steps"]) -> Iterator[FoundWords]:
    starts = 1 + np.flatnonzero(breaks(found.words, untranscribed))
    runs = map(found.only, np.split(np.arange(len(found.words)), starts))
    return (run for run in runs if run.strengths.sum() > _WEAK)


def _candidates(fits: Fits, text: PhoneText, tolerance: float, map: Map) -> Iterator[FoundWords]:
    seeds = Seeds(text, fits.shape[1])
    said = np.append(0, is_speech(fits).cumsum())
    last = len(text) - len(word_ends(text[::-1], SIZE))

    def in_stretch(span: tuple[int, int]) -> list[FoundWords]:
        start, stop = span
        tried = list[int]()
        runs = []
        explained = 0
        stretch = fits[start:stop]
        even = len(text) * said[start] // max(said[-1], 1)
        guesses = [*itertools.islice(seeds.starts(stretch), _SEEDS), even]
        low = _MARGIN
        high = len(stretch) - _MARGIN
        if start == 0:
            guesses.append(0)
            low = 0
        if stop == len(fits):
            guesses.append(len(text))
            high = len(stretch)
        for guess in guesses:
            first = min(max(guess - _LEAD, 0), last)
            if 2 * explained >= said[stop] - said[start]:
                break
            if any(abs(first - other) < _LEAD for other in tried):
                continue
            tried.append(first)
            found, untranscribed = search(stretch, text[first : first + SIZE], tolerance, _ANYWHERE)
            inner = (found.words[:, 1] >= low) & (found.words[:, 2] <= high)
            for run in _runs(found.only(inner), untranscribed):
                run = run.moved(first, start)
                runs.append(run)
                if run.strengths.sum() > _STRONG:
                    explained += said[run.words[-1, 2]] - said[run.words[0, 1]]
        return runs

    edges = np.linspace(0, len(fits), -(-len(fits) // SIZE) + 1).astype(int).tolist()
    return itertools.chain.from_iterable(map(in_stretch, itertools.pairwise(edges)))


def _anchors(fits: Fits, text: PhoneText, tolerance: float, map: Map) -> list[FoundWords]:
    runs = list(_candidates(fits, text, tolerance, map))
    phones = np.cumsum([0, *(len(word) for word in text)])
    said = np.append(0, is_speech(fits).cumsum())

    def places(pairs: Sequence[tuple[int, int]]) -> Int[np.ndarray, "pairs 3"]:
        words, steps = np.array(pairs, int).reshape(-1, 2).T
        return np.column_stack([phones[words], said[steps], steps])

    firsts = places([(run.words[0, 0], run.words[0, 1]) for run in runs])
    stops = places([(run.words[-1, 0] + 1, run.words[-1, 2]) for run in runs])
    strengths = np.array([run.strengths.sum() for run in runs])
    chain = best_chain(firsts, stops, strengths, *places([(len(text), len(fits))]))
    return [runs[number] for number in chain]


def _between(anchors: Sequence[FoundWords], steps: int, words: int) -> list[tuple[slice, slice]]:
    """The steps and the words before each anchor, and after the last."""
    stops = [(0, 0), *((x.words[-1, 2], x.words[-1, 0] + 1) for x in anchors)]
    firsts = [*((x.words[0, 1], x.words[0, 0]) for x in anchors), (steps, words)]
    return [(slice(a, c), slice(b, d)) for (a, b), (c, d) in zip(stops, firsts, strict=True)]


def _loosened(anchors: Sequence[FoundWords], fits: Fits, text: PhoneText) -> list[FoundWords]:
    """An anchor's outer words are the least sure, so they go back where one search can follow."""
    counts = [min(_LOOSE, (len(x.words) - 1) // 2) for x in anchors]
    cores = [x.only(slice(n, -n or None)) for x, n in zip(anchors, counts, strict=True)]
    easy = [is_one_search(fits[a], text[b]) for a, b in _between(cores, len(fits), len(text))]
    rows = zip(anchors, counts, easy, easy[1:], strict=False)
    return [x.only(slice(n * before, -n * after or None)) for x, n, before, after in rows]


def _tolerance(known: FoundWords, steps: slice) -> float:
    near = known.words[:, 1].searchsorted([steps.start - _NEAR, steps.stop + _NEAR])
    return float(np.clip(known.only(slice(*near)).shortfall + _ABOVE, *_TOLERANCES))


def _match(
    fits: Fits, text: PhoneText, tolerance: float, ends: Ends, depth: int, map: Map
) -> tuple[FoundWords, Bool[np.ndarray, " steps"]]:
    if not (len(fits) and text and depth):
        return FoundWords.joined([]), is_speech(fits)
    if is_one_search(fits, text):
        return search(fits, text, tolerance, ends)
    anchors = _anchors(fits, text, _STRICT, map) if depth == _DEPTH else []
    anchors = _loosened(anchors or _anchors(fits, text, tolerance, map), fits, text)
    known = FoundWords.joined(anchors)
    if not anchors:
        return known, is_speech(fits)
    parts = [known]
    untranscribed = np.zeros(len(fits), bool)
    for steps, words in _between(anchors, len(fits), len(text)):
        inner = Ends(
            ends.open_start and steps.start == 0, ends.open_end and steps.stop == len(fits)
        )
        found, untranscribed[steps] = _match(
            fits[steps], text[words], _tolerance(known, steps), inner, depth - 1, map
        )
        parts.append(found.moved(words.start, steps.start))
    return FoundWords.joined(parts), untranscribed


def match_words(fits: Fits, text: PhoneText, rough: bool, map: Map = map) -> Matches:
    """Find a text's words. With `rough` times, other speech may lie at both ends.

    `map` may use threads.
    """
    found, untranscribed = _match(fits, text, _USUAL, Ends(rough, rough), _DEPTH, map)
    if rough:  # Other speech costs nothing there, so it would take a word's last sound.
        untranscribed &= (
            np.convolve(untranscribed, np.ones(2 * _MARGIN + 1))[_MARGIN:-_MARGIN] > _TAIL
        )
    return Matches(found.words, untranscribed, found.shortfall)


def with_optional(found: Matches, fits: Fits, optional: PhoneText) -> Matches:
    """Let each word begin with the `optional` phones before it, if those are heard there."""
    rows = found.words.copy()
    untranscribed = found.untranscribed.copy()
    ends = Ends(open_start=True, open_end=False, ending=False)
    for row, reached in zip(rows, [0, *rows[:, 2]], strict=False):
        phones = optional[row[0]]
        first = max(reached, row[1] - _BEFORE)
        if phones and first < row[1]:
            heard, _ = search(fits[first : row[1]], [phones], max(_TOLERANCES), ends)
            for _, start, _ in heard.words:
                untranscribed[first + start : row[1]] = False
                row[1] = first + start
    return Matches(rows, untranscribed, found.shortfall)
