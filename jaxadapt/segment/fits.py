"""How well each phone fits each step of a recording, on a scale that suits any model."""

import numpy as np
from jaxtyping import Array, Bool, Float

from .._jit import jitted
from ..hmm.blocks import score_phones
from ..hmm.lattice import Pruning
from ..hmm.mixtures import Mixtures, natural
from ..model import Model

STEP = 3  # frames, of which the middle one is scored
_SCORED = 256  # steps at once
_SPEECH, _WORST = 0.33, 1.5  # what silence falls short by in speech; and any phone at most

Fits = Float[np.ndarray, "steps phones+1"]  # the last column is for a pause of any kind


@jitted(scans=True)
def _phone_scores(mixtures: Mixtures, frames: Array, emissions: Array) -> Array:
    return score_phones(mixtures, natural(mixtures), frames, emissions, Pruning().parallel)[1].T


def phone_fits(model: Model, features: Float[np.ndarray, "frames dim"]) -> Fits:
    """How far each phone scores below the best, as a share of how far a middling one does.

    A poor model or channel lowers all phones alike, so the costs of the lenient search suit any.
    """
    loop, rows = model.free_loop, features[STEP // 2 :: STEP]
    blocks = np.pad(rows, [(0, -len(rows) % _SCORED), (0, 0)]).reshape(-1, _SCORED, rows.shape[1])
    scores = [np.asarray(_phone_scores(model.mixtures, x, loop.emissions)) for x in blocks]
    table = np.reshape(scores, (-1, len(loop.spoken)))[: len(rows)]
    table -= table.max(1, keepdims=True)
    quiet = table[:, ~loop.spoken].max(1)
    speech = table[quiet < 0][:, loop.spoken]
    contrast = max(-np.median(speech, 1).mean(), 1e-3) if len(speech) else 1.0
    return (np.column_stack([table, quiet]) / contrast).clip(-_WORST).astype(np.float32)


def is_speech(fits: Fits) -> Bool[np.ndarray, " steps"]:
    return fits[:, -1] <= -_SPEECH
