"""The test of transcripts on the host: whose speech is in which batch, and why one is doubted."""

import collections
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from ..errors import Reason, Skip, Skipped, notify
from ..hmm.alignment import Alignment
from ..hmm.misfit import misfit
from ..hmm.speech import Speech, check_speech
from ..io.corpus import Utterance
from ..methods.base import Evidence
from ..methods.batch import Batch
from ..methods.noise import NO_SIGNAL, noise_step
from ..methods.screening import LOWEST_LIMIT, Reference, doubted, evidence, raw_doubt
from ..model import Model
from ..runtime.threads import parallel_map
from .passes import as_speaker, kept
from .transcripts import NO_PATH, NO_SPEECH

_HIDING = 13.0  # dB of signal-to-noise ratio; below it, right transcripts fail more often
_PICKED_IN_NOISE = 0.57
_PICKED, _WRONG, _BORROWED = 0.45, 0.72, 200.0  # see `found_by_chance`


def _reasons(speaker: Evidence, lowest: float = LOWEST_LIMIT) -> dict[int, Skip]:
    def why(found: Evidence) -> Skip:
        if found.doubt == np.inf:
            return NO_PATH
        if NO_SIGNAL < found.snr < _HIDING:
            level = f"the signal-to-noise ratio is about {found.snr:z.0f} dB"
            return Skip(Reason.NOISE, f"noise hides whether the words are right: {level}")
        if found.silent:
            return NO_SPEECH
        doubt = np.fmax(found.doubt, found.brief)
        message = f"the words do not match, and may be other audio's (misfit {doubt:.2f})"
        return Skip(Reason.OTHER_WORDS, message)

    rows = list(zip(*(x.tolist() for x in speaker), strict=True))
    return {i: why(Evidence(*rows[i])) for i in np.flatnonzero(doubted([speaker], lowest)).tolist()}


def doubt_transcripts(model: Model, speech: Speech, alignment: Alignment) -> dict[int, Skip]:
    """The commands' test of whether speech and text belong together. It is not for `jit`.

    Args:
        model: The one whose mixtures made the alignment.
        speech: One speaker's.
        alignment: From `align_speech` or `e_step`.

    Returns:
        By their numbers, the utterances in doubt, and why. A length of 0 leaves one out.
    """
    check_speech(speech, model.mixtures.dim)
    return _reasons(evidence(Reference.of(model), model.mixtures, speech, alignment))


def doubts(
    tested: Iterable[tuple[Sequence[Utterance], Evidence]], lowest: float = LOWEST_LIMIT
) -> Skipped:
    """`doubt_transcripts` by id, from each batch's utterances and the evidence against them."""
    speakers = collections.defaultdict(list)
    for utterances, found in tested:
        for utterance, *row in zip(utterances, *jax.device_get(found), strict=False):
            speakers[utterance.speaker].append((utterance.id, *row))
    skipped = Skipped()
    for rows in speakers.values():
        names, *columns = zip(*rows, strict=True)
        own = Evidence(*map(np.array, columns))  # type: ignore[arg-type]
        reasons = _reasons(own, lowest)
        skipped |= {names[i]: why for i, why in reasons.items()}
        for name in (names[i] for i in np.flatnonzero(own.pruned) if i not in reasons):
            notify(f"{name}: the search may have missed the best alignment; check its transcript")
    return dict(sorted(skipped.items()))


def found_by_chance(model: Model, batches: Iterable[Batch]) -> list[Utterance]:
    """Among the pieces of one recording, those that the search for its text only imagined.

    They were picked for their fit, so the limit is lower and brevity is no excuse. Each borrows
    some frames' evidence from them all, and they all borrow as much from a wrong transcript.
    """

    speaker = as_speaker(model.mixtures, kept(batches))
    if not speaker.parts:
        return []
    fitted = noise_step(model)(model, speaker)
    mixtures = fitted.mixtures
    limit = _PICKED_IN_NOISE if fitted.compensated else _PICKED

    def one(batch: Batch) -> Sequence[tuple[Utterance, float, float]]:
        found = batch.aligned(mixtures).alignment
        doubts = raw_doubt(misfit(mixtures, batch.speech, found, model.free_loop))
        return [*zip(batch.utterances, *jax.device_get(doubts), strict=False)]

    rows = [row for batch in parallel_map(one, speaker.parts, 1) for row in batch]
    doubt, frames = np.reshape([row[1:] for row in rows], (-1, 2)).T
    pooled = (doubt @ frames + _BORROWED * _WRONG) / (frames.sum() + _BORROWED)
    doubt = (doubt * frames + _BORROWED * pooled) / (frames + _BORROWED)
    return [row[0] for row, x in zip(rows, doubt, strict=True) if x > limit]
