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

Ways = Sequence[Sequence[int]]  # each word's phones

SIZE, _SMALL = 1024, 256  # the steps and the states of a search
_WIDTH = 3
_JUNCTION_WIDTH = 16
_LONGEST = 128  # phones of one token that count
_GAP, _SKIP, _ABRUPT = 4.0, 3.0, 2.0  # to begin either; and more where no pause comes between
_STRIDES = (1, 2, 3, 4, 8, 16, 32, 64, 128)
_HOP = 0.1
_PER_WORD = 0.02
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
        open_end: Likewise after the last.
        ending: Whether the speech ends here, so that words which are left count as passed over.
    """

    open_start: bool
    open_end: bool
    ending: bool = True

    def within(self, first: bool, last: bool) -> "Ends":
        """Those of a part, which may be the `first` or the `last`."""
        return Ends(self.open_start and first, self.open_end and last)


class Found(NamedTuple):
    """Some words of a text, in order.

    Attributes:
        words: Each one's number, its first step and the one after its last.
        strengths: How much better it fits than speech that the text lacks would.
        shortfalls: How much worse than the best phones.
    """

    words: Int[np.ndarray, "found 3"]
    strengths: Float[np.ndarray, " found"]
    shortfalls: Float[np.ndarray, " found"]

    @property
    def shortfall(self) -> float:
        """That of the average step."""
        return self.shortfalls.sum() / max(np.sum(self.words[:, 2] - self.words[:, 1]), 1)

    def only(self, chosen: Any) -> "Found":
        return Found(*(x[chosen] for x in self))

    def moved(self, words: int, steps: int) -> "Found":
        return self._replace(words=self.words + np.array([words, steps, steps]))

    @staticmethod
    def joined(parts: Sequence["Found"]) -> "Found":
        none = np.zeros((0, 3), int), np.zeros(0), np.zeros(0)
        every = Found(*map(np.concatenate, zip(none, *parts, strict=True)))
        return every.only(every.words[:, 0].argsort())


def _sizes(ways: Ways, size: int) -> Int[np.ndarray, " words"]:
    """The states up to the end of each word that a graph of `size` has room for."""
    sizes = np.cumsum([3 + min(len(way), _LONGEST) for way in ways[: size // 4]])
    return sizes[sizes <= size - 3]


def words_within(ways: Ways, size: int) -> int:
    return len(_sizes(ways, size))


def is_one_search(fits: Fits, ways: Ways, size: int = SIZE) -> bool:
    return len(fits) <= size and words_within(ways, size) == len(ways)


def _graph(ways: Ways, phones: int, size: int, ends: Ends) -> tuple[Graph, np.ndarray, np.ndarray]:
    """Of as many words as fit; with each state's role and word: its own, or the next."""
    open_start, open_end, ending = ends
    pause = np.append(0, _sizes(ways, size))
    count = len(pause) - 1
    gap = pause + 1
    skip = pause + 2
    first = pause[:-1] + 3
    last = pause[1:] - 1
    extra = [phones + role for role in (Role.PAUSE, Role.GAP, Role.SKIP)]
    emissions = np.array([*(x for way in ways[:count] for x in (*extra, *way[:_LONGEST])), *extra])
    roles = np.maximum(emissions - phones, Role.WORD)
    states = len(emissions)

    opening = np.full(count + 1, _GAP)
    opening[[0, -1]] = _GAP * (not open_start), _GAP * (not (open_end and count == len(ways)))
    inner = np.setdiff1d(np.flatnonzero(roles == Role.WORD), last)
    # A word's end reaches the next pause, word, gap and lane; and so on.
    arcs: list[tuple[Any, Any, Any]]
    arcs = [(inner, inner + 1, 0.0), (last, pause[1:], 0.0), (last[:-1], first[1:], 0.0)]
    arcs += [(pause[:-1], first, 0.0), (gap[:-1], first, _ABRUPT), (gap, pause, 0.0)]
    arcs += [(pause, gap, opening), (last, gap[1:], opening[1:] + _ABRUPT)]
    arcs += [(skip, pause, 0.0), (skip, gap, opening)]
    arcs += [(x[:-1], skip[1:], _SKIP) for x in (pause, gap)] + [(last[:-1], skip[2:], _SKIP)]
    arcs += [(skip[:-n], skip[n:], _HOP + _PER_WORD * n) for n in _STRIDES]
    sources, targets, costs = (
        np.concatenate(x) for x in zip(*(np.broadcast_arrays(*a) for a in arcs), strict=True)
    )
    *junctions, table = arrange(
        sources, targets, -costs.astype(np.float32), states, _WIDTH, _JUNCTION_WIDTH
    )
    initial = np.full(states, -np.inf, np.float32)
    final = np.full(states, -_SKIP * ending, np.float32)
    initial[[0, 1, 3]] = 0, -opening[0], 0
    final[last[-1] :] = 0
    graph = Graph(emissions.astype(np.int32), initial, final, 0 * final, table, tuple(junctions))
    shape = Shape(size, _WIDTH, ((_JUNCTION_WIDTH, size // 4),))
    return pad_graph(graph, shape), roles, np.cumsum(roles == Role.PAUSE) - 1


def search(
    fits: Fits, ways: Ways, tolerance: float, ends: Ends
) -> tuple[Found, Bool[np.ndarray, " steps"]]:
    """The words on the best path, and the steps at which it has other speech.

    Other speech falls short by the `tolerance`, so words are found where they fit better.
    """
    size = _SMALL if is_one_search(fits, ways, _SMALL) else SIZE
    graph, roles, words = _graph(ways, fits.shape[1] - 1, size, ends)
    other = np.maximum(fits[:, -1] - 0.05, -tolerance)
    scores = np.pad(np.column_stack([fits, other, other - 0.2]), [(0, size - len(fits)), (0, 0)])
    path = np.asarray(_viterbi(graph, scores, np.int32(len(fits))).states)[: len(fits)]
    spoken = np.where(roles[path] == Role.WORD, words[path], -1)
    starts = np.flatnonzero(np.diff(spoken, prepend=-2))
    rows = np.column_stack([spoken[starts], starts, np.append(starts[1:], len(path))])
    rows = rows[rows[:, 0] >= 0]
    fit = scores[np.arange(len(path)), graph.emissions[path]]
    gains, shortfalls = (np.bincount(path, x, len(roles)) for x in (fit - other, -fit))
    by_word = (
        np.bincount(words, x * (roles == Role.WORD)) for x in (gains.clip(max=_MOST), shortfalls)
    )
    return Found(rows, *(x[rows[:, 0]] for x in by_word)), (roles[path] == Role.GAP) & is_speech(
        fits
    )
