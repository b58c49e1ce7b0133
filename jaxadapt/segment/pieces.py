"""From the words that were found in a recording to short pieces of it."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int, Shaped

from .matching import Matches, breaks

_PIECE = 600  # steps in a piece
_EDGE = 10  # steps of pause around it
_BRIEF = 4  # steps of a word that fits almost anywhere


def _split(rows: Int[np.ndarray, "words 3"]) -> Iterator[Int[np.ndarray, "fewer 3"]]:
    """Split a run of words at its longest pauses, so that no cut falls within a sound."""
    while rows[-1, 2] - rows[0, 1] > _PIECE and len(rows) > 1:
        pauses = rows[1:, 1] - rows[:-1, 2]
        at = rows[1:, 1] - rows[0, 1]
        central = (at > _PIECE / 4) & (at < rows[-1, 2] - rows[0, 1] - _PIECE / 6)
        within = at <= max(_PIECE, at[0])
        best = 1 + int(np.where(within, pauses + _PIECE * central, -1).argmax())
        yield rows[:best]
        rows = rows[best:]
    yield rows


def _boundary(before: Int[np.ndarray, "words 3"], after: Int[np.ndarray, "others 3"]) -> float:
    """The step between two pieces.

    If they touch, and a pause lies one brief word away, that word was put on its wrong side.
    """
    rows = np.vstack([before[-2:], after[:2]])
    pauses = np.column_stack([rows[:-1, 2], rows[1:, 1]])
    own = before[-1, 2], after[0, 1]
    near = pauses[(pauses[:, 0] <= own[0] + _BRIEF) & (pauses[:, 1] >= own[1] - _BRIEF)]
    pause = max(near, key=np.ptp)
    return np.mean(pause if own[0] == own[1] and np.ptp(pause) > _BRIEF else own)


def pieces(
    found: Matches, speakers: Shaped[np.ndarray, " words"]
) -> Iterator[tuple[range, float, float]]:
    """Yield each piece's words, and its first and last step. No piece mixes two `speakers`."""
    rows = found.words
    who = speakers[rows[:, 0]]
    broken = breaks(rows, found.untranscribed) | (who[1:] != who[:-1])
    parts = [
        x for run in np.split(rows, 1 + np.flatnonzero(broken)) if len(run) for x in _split(run)
    ]
    middles = list(itertools.starmap(_boundary, itertools.pairwise(parts)))
    others = np.r_[-1, np.flatnonzero(found.untranscribed), len(found.untranscribed) + _EDGE]
    for part, low, high in zip(parts, [0, *middles], [*middles, np.inf], strict=False):
        start = part[0, 1]
        stop = part[-1, 2]
        before, after = others[np.searchsorted(others, [start, stop]) - [1, 0]]
        yield (
            range(part[0, 0], part[-1, 0] + 1),
            max(start - _EDGE, low, min(before + 3, start - 1)),
            min(stop + _EDGE, high, max(after - 2, stop + 1)),
        )
