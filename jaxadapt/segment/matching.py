"""Finding which words of a long text were said, and about when.

The search is `viterbi`, on half a minute of speech and some hundreds of words at a time. Each
stretch is trusted up to its last good run of words, and the next begins there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jit import jitted
from ..hmm.blocks import score_phones
from ..hmm.lattice import Pruning
from ..hmm.mixtures import Mixtures, natural
from ..hmm.search import viterbi
from ..language.lenient import Role, lenient_graph
from ..model import Model

STEP = 3  # frames, of which the middle one is scored
REACH = 4000  # words; the most that can be passed over at once
_SCORED, _STRETCH = 256, 1024  # steps: scored at once, and searched at once
_MARGIN, _RUN = 100, 8  # steps at a stretch's end that are not trusted; words in a good run
_UNTOLD, _WORST = 0.38, 1.5  # what speech that the text lacks falls short by; and any at most
_viterbi = jitted(scans=True)(viterbi.__wrapped__)  # type: ignore[attr-defined]

Fits = Float[np.ndarray, "steps phones+3"]


class Matches(NamedTuple):
    """The words that were found with their first and next steps, and where other speech is."""

    words: Int[np.ndarray, "found 3"]
    untold: Bool[np.ndarray, " steps"]


@jitted(scans=True)
def _phone_scores(mixtures: Mixtures, frames: Array, emissions: Array) -> Array:
    return score_phones(mixtures, natural(mixtures), frames, emissions, Pruning().parallel)[1].T


def phone_fits(model: Model, features: Float[np.ndarray, "frames dim"]) -> Fits:
    """How far each phone scores below the best, as a share of how far a middling one does.

    A poor model or channel lowers all phones alike, so the costs of `lenient_graph` suit any.
    """
    loop, rows = model.free_loop, features[STEP // 2 :: STEP]
    blocks = np.pad(rows, [(0, -len(rows) % _SCORED), (0, 0)]).reshape(-1, _SCORED, rows.shape[1])
    scores = [np.asarray(_phone_scores(model.mixtures, x, loop.emissions)) for x in blocks]
    table = np.reshape(scores, (-1, len(loop.spoken)))[: len(rows)]
    table -= table.max(1, keepdims=True)
    quiet = table[:, ~loop.spoken].max(1)
    speech = table[quiet < 0][:, loop.spoken]
    contrast = max(-np.median(speech, 1).mean(), 1e-3) if len(speech) else 1.0
    table, quiet = ((x / contrast).clip(-_WORST) for x in (table, quiet))
    other = np.maximum(quiet - 0.05, -_UNTOLD)
    return np.column_stack([table, quiet, other, other - 0.2]).astype(np.float32)


def _search(fits: Fits, ways: Sequence[Sequence[int]], *edges: bool) -> tuple[Matches, int]:
    """The best path through one stretch, and how many words its graph had."""
    graph, roles, words = lenient_graph(ways, fits.shape[1] - 3, *edges)
    padded = np.pad(fits, [(0, _STRETCH - len(fits)), (0, 0)])
    path = np.asarray(_viterbi(graph, padded, np.int32(len(fits))).states)[: len(fits)]
    spoken = np.where(roles[path] == Role.WORD, words[path], -1)
    starts = np.flatnonzero(np.diff(spoken, prepend=-2))
    runs = np.column_stack([spoken[starts], starts, np.append(starts[1:], len(path))])
    untold = (roles[path] == Role.GAP) & (fits[:, -2] <= -_UNTOLD)
    return Matches(runs[runs[:, 0] >= 0], untold), int(words[-1])


def _trusted(found: Matches, continued: bool, limit: int) -> int:
    """How many words are trusted. A run that goes on from the last stretch may be short."""
    (words, starts, stops), untold = found.words.T, np.append(0, found.untold.cumsum())
    follows = np.diff(words, prepend=-1) == 1
    broken = untold[starts] > untold[np.append(0, stops)[:-1]]
    trusted, run = 0, _RUN * continued
    for number, stop in enumerate(stops):
        # Other speech between two turns leaves half of a run standing.
        run = (min(run, _RUN // 2) if broken[number] else run) * follows[number] + 1
        trusted = number + 1 if run >= _RUN and stop <= limit else trusted
    return trusted


def match_words(fits: Fits, ways: Sequence[Sequence[int]], rough: bool) -> Matches:
    """`ways` has each word's phones. With `rough` times, other speech may lie at both ends."""
    kept, untold = [np.zeros((0, 3), int)], fits[:, -2] <= -_UNTOLD
    step, word, lost = 0, 0, rough
    while step < len(fits) and word < len(ways):
        stretch, ending = fits[step : step + _STRETCH], step + _STRETCH >= len(fits)
        limit, first, tried = len(stretch) - _MARGIN * (not ending), word, []
        while first < min(len(ways), word + REACH):
            found, size = _search(stretch, ways[first:], lost or first > word, ending, rough)
            tried.append((first, found))
            count = _trusted(found, not lost and first == word, limit)
            if count or first + size >= len(ways):
                break
            first += size * 3 // 4
        first, found = tried[-1 if count else 0]
        # Where too few words are left for a good run, whatever was found of them stands.
        if ending or (not count and len(ways) - word < _RUN):
            count = len(found.words) if count or len(ways) - word < 4 * _RUN else 0
        reached = int(found.words[count - 1, 2]) if count else limit
        if count:
            kept.append(found.words[:count] + np.array([first, step, step]))
            untold[step : step + reached] = found.untold[:reached]
            word = int(kept[-1][-1, 0]) + 1
        if ending:
            untold[step + reached :] = found.untold[reached:]
            break
        step, lost = step + reached, not count
    return Matches(np.concatenate(kept), untold)
