"""The search of a text that may lack some of the speech, and have words that were never said.

A phone is one state. Before each word are three more: a pause, speech that the text lacks, and a
lane along which words are passed over. Costs are in the units of `phone_fits`.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._jit import jitted
from ..hmm.graph import Graph
from ..hmm.search import viterbi
from ..language.arcs import Shape, arrange, pad_graph
from .fits import Fits, is_speech

PhoneText = Sequence[Sequence[int]]  # the phones of each word

SIZE = 1024  # the steps and the states of a search
_SMALL = 256  # those of a small one
_WIDTH = 3
_JUNCTION_WIDTH = 16
_LONGEST = 128  # phones of one token that count
_GAP = 4.0  # the cost of beginning speech that the text lacks
_ABRUPT = 2.0  # what is added where no pause parts it from a word
_SKIP = 3.0  # the cost of beginning to pass over words
_STRIDES = (1, 2, 3, 4, 8, 16, 32, 64, 128)  # words that one arc passes over
_HOP = 0.1  # the cost of such an arc
_PER_WORD = 0.02  # and of each of its words
_MOST = 1.2  # that a phone adds to a word's strength, or a held note would pass for a vowel
_viterbi = jitted(scans=True)(viterbi.__wrapped__)  # type: ignore[attr-defined]


class Role(enum.IntEnum):
    """What a state is for. The last three emit by as many columns after those of the phones."""

    WORD = -1
    PAUSE = 0
    GAP = 1
    SKIP = 2


class Ends(NamedTuple):
    """How some speech and its text begin and end.

    Attributes:
        open_start: Whether other speech before the first word costs nothing.
        open_end: Whether other speech after the last word costs nothing.
        ending: Whether the speech ends here, so that words which are left count as passed over.
    """

    open_start: bool
    open_end: bool
    ending: bool = True


class FoundWords(NamedTuple):
    """Some words of a text, in order.

    Attributes:
        words: Each one's number, its first step and the one after its last.
        strengths: How much better each word fits than speech that the text lacks would.
        shortfalls: How much worse each word fits than the best phones.
    """

    words: Int[np.ndarray, "found 3"]
    strengths: Float[np.ndarray, " found"]
    shortfalls: Float[np.ndarray, " found"]

    @property
    def shortfall(self) -> float:
        """The shortfall of the average step."""
        return self.shortfalls.sum() / max(np.sum(self.words[:, 2] - self.words[:, 1]), 1)

    def only(self, chosen: Any) -> "FoundWords":
        return FoundWords(*(x[chosen] for x in self))

    def moved(self, words: int, steps: int) -> "FoundWords":
        return self._replace(words=self.words + np.array([words, steps, steps]))

    @staticmethod
    def joined(parts: Sequence["FoundWords"]) -> "FoundWords":
        none = np.zeros((0, 3), int), np.zeros(0), np.zeros(0)
        every = FoundWords(*map(np.concatenate, zip(none, *parts, strict=True)))
        return every.only(every.words[:, 0].argsort())


def word_ends(text: PhoneText, size: int) -> Int[np.ndarray, " words"]:
    """Count the states up to the end of each word that a graph of `size` has room for."""
    ends = np.cumsum([3 + min(len(phones), _LONGEST) for phones in text[: size // 4]])
    return ends[ends <= size - 3]


def is_one_search(fits: Fits, text: PhoneText, size: int = SIZE) -> bool:
    return len(fits) <= size and len(word_ends(text, size)) == len(text)


def _graph(text: PhoneText, phones: int, size: int, ends: Ends) -> Graph:
    """Build the graph of as many words as fit in `size` states."""
    pause = np.append(0, word_ends(text, size))
    count = len(pause) - 1
    gap = pause + 1
    skip = pause + 2
    first = pause[:-1] + 3
    last = pause[1:] - 1
    extra = [phones + role for role in (Role.PAUSE, Role.GAP, Role.SKIP)]
    emissions = np.array(
        [*(x for word in text[:count] for x in (*extra, *word[:_LONGEST])), *extra]
    )
    inner = np.setdiff1d(np.flatnonzero(emissions < phones), last)

    opening = np.full(count + 1, _GAP)
    if ends.open_start:
        opening[0] = 0
    if ends.open_end and count == len(text):
        opening[-1] = 0
    arcs: list[tuple] = [  # sources, targets and costs
        (inner, inner + 1, 0.0),
        (last, pause[1:], 0.0),
        (last[:-1], first[1:], 0.0),
        (pause[:-1], first, 0.0),
        (gap[:-1], first, _ABRUPT),
        (gap, pause, 0.0),
        (pause, gap, opening),
        (last, gap[1:], opening[1:] + _ABRUPT),
        (skip, pause, 0.0),
        (skip, gap, opening),
        (pause[:-1], skip[1:], _SKIP),
        (gap[:-1], skip[1:], _SKIP),
        (last[:-1], skip[2:], _SKIP),
        *((skip[:-n], skip[n:], _HOP + _PER_WORD * n) for n in _STRIDES),
    ]
    sources, targets, costs = np.hstack([np.broadcast_arrays(*group) for group in arcs])
    states = len(emissions)
    *junctions, table = arrange(
        sources.astype(int),
        targets.astype(int),
        -costs.astype(np.float32),
        states,
        _WIDTH,
        _JUNCTION_WIDTH,
    )
    initial = np.full(states, -np.inf, np.float32)
    initial[[0, 1, 3]] = 0, -opening[0], 0
    final = np.full(states, -_SKIP if ends.ending else 0, np.float32)
    final[last[-1] :] = 0
    graph = Graph(emissions.astype(np.int32), initial, final, 0 * final, table, tuple(junctions))
    return pad_graph(graph, Shape(size, _WIDTH, ((_JUNCTION_WIDTH, size // 4),)))


def search(
    fits: Fits, text: PhoneText, tolerance: float, ends: Ends
) -> tuple[FoundWords, Bool[np.ndarray, " steps"]]:
    """Return the words on the best path, and the steps at which it has other speech.

    Other speech falls short by the `tolerance`, so words are found where they fit better.
    """
    size = _SMALL if is_one_search(fits, text, _SMALL) else SIZE
    phones = fits.shape[1] - 1
    graph = _graph(text, phones, size, ends)
    other = np.maximum(fits[:, -1] - 0.05, -tolerance)
    scores = np.pad(np.column_stack([fits, other, other - 0.2]), [(0, size - len(fits)), (0, 0)])
    path = np.asarray(_viterbi(graph, scores, np.int32(len(fits))).states)[: len(fits)]

    roles = np.maximum(np.asarray(graph.emissions) - phones, Role.WORD)
    in_word = roles == Role.WORD
    words = np.cumsum(roles == Role.PAUSE) - 1  # each state's own word, or else the next
    spoken = np.where(in_word, words, -1)[path]
    starts = np.flatnonzero(np.diff(spoken, prepend=-2))
    rows = np.column_stack([spoken[starts], starts, np.append(starts[1:], len(path))])
    rows = rows[rows[:, 0] >= 0]

    def by_word(values: np.ndarray, most: float) -> Float[np.ndarray, " found"]:
        by_state = np.bincount(path, values, size).clip(max=most)
        return np.bincount(words, by_state * in_word)[rows[:, 0]]

    fit = scores[np.arange(len(path)), graph.emissions[path]]
    found = FoundWords(rows, by_word(fit - other, _MOST), by_word(-fit, np.inf))
    return found, (roles[path] == Role.GAP) & is_speech(fits)
