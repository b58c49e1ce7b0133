"""From the words that were found in a recording to short pieces of it."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from .matching import Matches, breaks

_PIECE = 600  # steps in a piece
_EDGE = 10  # steps of pause around it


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


def pieces(
    found: Matches, owners: Int[np.ndarray, " words"]
) -> Iterator[tuple[range, float, float]]:
    """Yield each piece's words, and its first and last step. No piece mixes two `owners`."""
    rows = found.words
    broken = breaks(rows, found.untranscribed) | (np.diff(owners[rows[:, 0]]) != 0)
    parts = [
        x for run in np.split(rows, 1 + np.flatnonzero(broken)) if len(run) for x in _split(run)
    ]
    middles = [(a[-1, 2] + b[0, 1]) / 2 for a, b in itertools.pairwise(parts)]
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
