"""The states that could matter in each tile, to which an alignment keeps."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .speech import TILE, Speech

WIDTH = 264  # the states of the first window
ADMITTED, MARGINAL = 1e-21, 1e-15  # closeness: to be scored, and to be relied on
_STRAY = 2  # phones by which posteriors may lead or lag a best path


class Corridor(NamedTuple):
    """What the coarse pass found: each tile's window, and its states' highest posteriors."""

    offsets: Int[Array, " tiles"]  # -1 where there has been no coarse pass
    closeness: Float[Array, "tiles width"]


def fitted(speech: Speech, width: int) -> int:
    """A window of whole phones, no larger than the graphs need. `width` is for phones of three."""
    width = min(width * max(speech.phone_states, 3) // 3, speech.most_states)
    return min(width + -width % speech.phone_states, len(speech.graph.loops))


def no_corridor(speech: Speech, width: int = WIDTH) -> Corridor:
    tiles, width = len(speech.features) // TILE, fitted(speech, width)
    return Corridor(np.full(tiles, -1, np.int32), np.zeros((tiles, width), np.float32))  # type: ignore[arg-type]


def corridor_along(speech: Speech, path: Int[np.ndarray, " frames"]) -> Corridor:
    """For graphs that are chains of phones, given a state for each frame and 0 in padding.

    One more phone on each side is marginal, so a search that strays further is widened.
    """
    run, width = speech.phone_states, fitted(speech, WIDTH)
    phones = path.reshape(-1, TILE) // run
    first, last = phones[:, 0], phones.max(1)
    owners = np.searchsorted(speech.starts, TILE * np.arange(len(phones)), "right") - 1
    start, stop = np.asarray(speech.spans)[owners].T
    lowest = np.minimum(start, len(speech.graph.loops) - width)
    centred = (first + last - width // run) // 2 * run
    offsets = centred.clip(lowest, np.maximum(stop - width, lowest))
    own = (offsets[:, None] + np.arange(width)) // run
    away = np.maximum(first[:, None] - own, own - last[:, None])
    closeness = np.select([away <= _STRAY, away == _STRAY + 1], [1, MARGINAL / 10])
    fields: Any = offsets.astype(np.int32), closeness.astype(np.float32)
    return Corridor(*fields)
