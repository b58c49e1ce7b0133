"""The test of transcripts on the host: whose speech is in which batch, and why one is doubted."""

import collections
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from ..errors import Reason, Skip, Skipped, notify
from ..hmm.alignment import Alignment
from ..hmm.misfit import Misfit, misfit
from ..hmm.mixtures import Mixtures
from ..hmm.speech import Speech, check_speech
from ..io.corpus import Utterance
from ..methods.screening import Evidence, Reference, doubted, evidence, raw_doubt
from ..model import Model
from ..runtime.threads import parallel_map
from ..runtime.together import together
from .groups import Row
from .packing import Batch
from .transcripts import NO_PATH

_PICKED, _WRONG, _BORROWED = 0.45, 0.72, 200.0  # see `found_by_chance`


def _reasons(speaker: Evidence) -> dict[int, Skip]:
    def why(doubt: float, silent: bool) -> Skip:
        if doubt == np.inf:
            return NO_PATH
        if silent:
            return Skip(Reason.NO_SPEECH, "no speech was found in the audio")
        message = f"the words do not match, and may be other audio's (misfit {doubt:.2f})"
        return Skip(Reason.OTHER_WORDS, message)

    rows = list(zip(*(x.tolist() for x in speaker), strict=True))
    return {i: why(*rows[i]) for i in np.flatnonzero(doubted([speaker])).tolist()}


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


Tested = list[tuple[Utterance, bool, float, bool]]  # each with `doubtful`, and its `Evidence`


_evidence = together(evidence)


def tested(
    model: Model, mixtures: Sequence[Mixtures], row: Row, fits: Sequence[Misfit] | None = None
) -> Tested:
    """For a batch of each speaker of a group, with the mixtures that aligned it."""
    references = [Reference.of(model)] * len(row)
    speech = [x.speech for x in row]
    alignments = [x.alignment for x in row]
    found = _evidence(references, mixtures, speech, alignments, fits or [None] * len(row))
    return [
        fields
        for batch, own in zip(row, found, strict=True)
        for fields in zip(
            batch.utterances, *jax.device_get((batch.alignment.doubtful, *own)), strict=False
        )
    ]


def verdicts(batches: Iterable[Tested]) -> Skipped:
    """`doubt_transcripts` for batches, among which a speaker's utterances may be spread."""
    speakers = collections.defaultdict(list)
    skipped = Skipped()
    pruned = set()
    for utterance, doubtful, *found in (row for batch in batches for row in batch):
        speakers[utterance.speaker].append((utterance.id, *found))
        if doubtful:
            pruned.add(utterance.id)
    for rows in speakers.values():
        names, *columns = zip(*rows, strict=True)
        skipped |= {names[i]: why for i, why in _reasons(Evidence(*map(np.array, columns))).items()}  # type: ignore[arg-type]
    for name in sorted(pruned - skipped.keys()):
        notify(f"{name}: the search may have missed the best alignment; check its transcript")
    return dict(sorted(skipped.items()))


def found_by_chance(model: Model, batches: Iterable[Batch]) -> list[Utterance]:
    """Among the pieces of one recording, those that the search for its text only imagined.

    They were picked for their fit, so the limit is lower and brevity is no excuse. Each borrows
    some frames' evidence from them all, and they all borrow as much from a wrong transcript.
    """

    def one(batch: Batch) -> Sequence[tuple[Utterance, float, float]]:
        found = batch.aligned(model.mixtures).alignment
        doubts = raw_doubt(misfit(model.mixtures, batch.speech, found, model.free_loop))
        return [*zip(batch.utterances, *jax.device_get(doubts), strict=False)]

    rows = [row for batch in parallel_map(one, batches, 1) for row in batch]
    doubt, frames = np.reshape([row[1:] for row in rows], (-1, 2)).T
    pooled = (doubt @ frames + _BORROWED * _WRONG) / (frames.sum() + _BORROWED)
    doubt = (doubt * frames + _BORROWED * pooled) / (frames + _BORROWED)
    return [row[0] for row, x in zip(rows, doubt, strict=True) if x > _PICKED]
