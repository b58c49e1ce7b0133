"""Setting aside the utterances that do not fit their transcripts."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..corpus.packing import Batch
from ..corpus.transcripts import NO_PATH
from ..hmm.speech import TILE
from ..model import Model
from .passes import by_utterance

# An alignment's misfit is how far it falls below the best state of each frame, per frame of speech
# and per dimension. Right transcripts of accented speech reach about 0.06, wrong ones 0.17.
_SUSPECT, _HOPELESS = 0.115, 0.3
_EVIDENCE = 10.0  # the least total misfit; one odd word is no reason to doubt a transcript


def _spoken_frames(model: Model, batch: Batch) -> Float[np.ndarray, " utterances"]:
    edges = np.asarray(batch.speech.starts)[: len(batch.utterances)] // TILE
    used = edges[-1] - (-batch.speech.lengths[len(edges) - 1] // TILE)
    states = batch.speech.graph.emissions[np.asarray(batch.alignment.states)[:used]]
    spoken = ~np.isin(states, model.topology.states[model.topology.silence])
    frames = np.einsum(
        "tmf,tm->t", np.asarray(batch.alignment.occupancy)[:used], np.float32(spoken)
    )
    return np.add.reduceat(frames, edges)


def doubts(model: Model, batches: Sequence[Batch]) -> dict[int, str]:
    """Of one speaker's alignments, those that failed or that fit far worse than the others."""
    scores = by_utterance(batches)
    found = dict.fromkeys(np.flatnonzero(~np.isfinite(scores)).tolist(), NO_PATH)
    if len(found) == len(scores):
        return found
    totals = (by_utterance(batches, "ceilings") - scores) / model.mixtures.dim
    rates = totals / np.concatenate([_spoken_frames(model, batch) for batch in batches]).clip(1)
    known = rates[np.isfinite(scores)]
    limit = max(_SUSPECT, 2 * float(np.median(known)) if len(known) >= 3 else _HOPELESS)
    why = "the transcript may belong to other audio (misfit {:.2f}, limit {:.2f})"
    odd = np.flatnonzero((rates > limit) & (totals > _EVIDENCE)).tolist()
    return {index: why.format(rates[index], limit) for index in odd} | found
