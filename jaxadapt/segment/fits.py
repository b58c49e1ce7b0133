"""How well each phone fits each step of a recording, on a scale that suits any model."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Bool, Float

from .._device import is_wide
from .._jit import jitted
from ..hmm.blocks import StateScores
from ..hmm.mixtures import Mixtures
from ..model import Model

STEP = 3  # frames, of which the middle one is scored
SIDE = 200  # steps before a step, or after it, by which it is normalised
_SCORED = 256  # steps that are scored at once
_SMOOTH = 33  # steps over which the two sides are compared
_SPEECH = 0.33  # what silence falls short by in speech
_WORST = 1.5  # what any phone falls short by at most

Fits = Float[np.ndarray, "steps phones+1"]  # the last column is for a pause of any kind


@jitted(scans=True)
def _phone_scores(mixtures: Mixtures, frames: Array, emissions: Array) -> Array:
    return StateScores(mixtures, is_wide()).of_phones(frames, emissions)[1].T


def _moving_mean(
    values: np.ndarray, counted: Bool[np.ndarray, " steps"], lead: int, width: int
) -> np.ndarray:
    """The mean of the counted rows in a window that starts `lead` steps before each."""
    weighted = np.column_stack([values * counted[:, None], counted])
    sums = np.pad(weighted.cumsum(0, dtype=float), [(1, 0), (0, 0)])
    first = (np.arange(len(values)) - lead).clip(0, max(len(values) - width, 0))
    window = sums[(first + width).clip(max=len(values))] - sums[first]
    return (window[:, :-1] / window[:, -1:].clip(1)).astype(np.float32)


def _one_side(
    model: Model,
    mixtures: Mixtures,
    rows: Float[np.ndarray, "steps dim"],
    audible: np.ndarray,
    lead: int,
) -> tuple[Fits, Float[np.ndarray, "steps 1"]]:
    """Return the fits under one window of CMVN, and the best phone's smoothed score."""
    loop = model.free_loop
    if model.frontend.normalize_mean != "none":
        rows = rows - _moving_mean(rows, audible, lead, SIDE)
    blocks = np.pad(rows, [(0, -len(rows) % _SCORED), (0, 0)]).reshape(-1, _SCORED, rows.shape[1])
    scores = [np.asarray(_phone_scores(mixtures, x, loop.emissions)) for x in blocks]
    table = np.reshape(scores, (-1, len(loop.spoken)))[: len(rows)]
    best = table.max(1, keepdims=True)
    table -= best
    quiet = table[:, ~loop.spoken].max(1)
    middling = np.median(table[:, loop.spoken], 1)
    contrast = _moving_mean(-middling[:, None], audible & (quiet < 0), lead, SIDE)
    fits = np.column_stack([table, quiet]) / np.where(contrast > 0, contrast, 1)
    return fits.clip(-_WORST), _moving_mean(best, audible, _SMOOTH // 2, _SMOOTH)


def phone_fits(
    model: Model,
    candidates: Sequence[Mixtures],
    features: Float[np.ndarray, "frames dim"],
    samples: Float[np.ndarray, " samples"],
) -> Fits:
    """How far each phone scores below the best, as a share of how far a middling one does.

    A poor model or channel lowers all phones alike, so the costs of the lenient search suit any.
    Music or another voice would spoil a mean that is taken around a step, so CMVN is by the sound
    before it or by that after it, whichever is likelier. So is the choice among the `candidates`.
    """
    rows = features[STEP // 2 :: STEP]
    width = STEP * model.frontend.hop
    samples = samples if model.frontend.takes_audio else features.sum(1)
    samples = np.pad(samples, (0, 2 * width), "edge")[: len(rows) * width]
    audible = np.ptp(samples.reshape(-1, width), axis=1) > 0
    leads = (SIDE, 0) if len(rows) > SIDE else (SIDE,)
    sides = [_one_side(model, x, rows, audible, lead) for x in candidates for lead in leads]
    tables, scores = zip(*sides, strict=True)
    fits = np.choose(np.argmax(scores, 0), tables)
    # No model was trained on digital silence, so any phone might claim it.
    fits[~audible, :-1] = -_WORST
    fits[~audible, -1] = 0
    return fits


def is_speech(fits: Fits) -> Bool[np.ndarray, " steps"]:
    return fits[:, -1] <= -_SPEECH
