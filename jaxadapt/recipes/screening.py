"""The one test of whether speech and text belong together."""

import collections
import dataclasses
from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..corpus.packing import Batch
from ..corpus.transcripts import NO_PATH
from ..errors import Reason, Skip, Skipped
from ..hmm.alignment import Alignment
from ..hmm.misfit import Misfit, misfit
from ..hmm.speech import TILE, Speech, check_speech
from ..io.corpus import Utterance
from ..model import Model
from ..runtime.compiled import stored
from ..runtime.threads import parallel_map

_misfit = stored(misfit, scans=True)

# An utterance's doubt is its shortfall, more for its rushed phones, less an allowance for brevity.
# Right transcripts of accented speech have about 0.25, and wrong ones 0.65.
_RUSHED, _USUAL = 0.45, 0.2
_BRIEF = 25.0  # frames of speech; an utterance so short is almost never doubted on its own
_LIMITS, _MARGIN = (0.51, 0.57), 0.26  # the limit lies so far above a speaker's better utterances
_SUSPECT, _STRICT = 0.48, 0.3  # if even those pass the first, the limit is the second
_HEARD = 0.6  # the share of a transcript's speech below which the loop has heard none worth naming
_NEAR, _STAYING = 0.065, 0.4  # see `_plainly_right`
_PICKED, _WRONG, _BORROWED = 0.45, 0.72, 200.0  # see `found_by_chance`


@dataclasses.dataclass(frozen=True)
class _Evidence:
    doubt: float  # infinite if there is no path
    silent: bool


def _plainly_right(model: Model, speech: Speech, found: Alignment) -> Bool[np.ndarray, " own"]:
    """Those that need no loop of phones, which costs half as much as an alignment.

    Their scores are near the best of the states that were scored, for each dimension and frame of
    speech, and their paths do not race through the states.
    """
    starts, lengths = np.asarray(speech.starts) // TILE, np.asarray(speech.lengths)
    used = max(starts - (-lengths // TILE))
    owners = np.searchsorted(starts, np.arange(used), "right") - 1
    states = np.asarray(speech.graph.emissions)[found.states[:used]]
    spoken = ~np.isin(states, model.topology.states[model.topology.silence])
    frames, stays = (
        np.bincount(owners, (x * spoken).sum(1), len(lengths))
        for x in (np.einsum("tmf->tm", found.occupancy[:used]), found.loops[:used])
    )
    with np.errstate(invalid="ignore"):
        gap = (found.ceilings - found.log_likelihoods) / model.mixtures.dim
    return np.asarray((gap < _NEAR * frames) & (stays > _STAYING * frames))


def measure(model: Model, speech: Speech, alignment: Alignment) -> Misfit:
    return jax.device_get(_misfit(model.mixtures, speech, alignment, model.free_loop))


def _doubt(fit: Misfit) -> tuple[Float[np.ndarray, " own"], Float[np.ndarray, " own"]]:
    """Before any allowance; and the frames of speech that it rests on."""
    return np.asarray(fit.shortfall + _RUSHED * fit.rushed), np.maximum(fit.said, fit.heard).clip(1)


def _evidence(
    model: Model, speech: Speech, alignment: Alignment, fit: Misfit | None = None
) -> dict[int, _Evidence]:
    """For each utterance that has frames."""
    found, lengths = jax.device_get((alignment, speech.lengths))
    lost = ~np.isfinite(found.log_likelihoods)
    doubts, silent = np.where(lost, np.inf, _USUAL), np.zeros_like(lost)
    if (open_ := (lengths > 0) & ~lost & ~_plainly_right(model, speech, found)).any():
        fit = fit or measure(model, dataclasses.replace(speech, lengths=lengths * open_), alignment)
        doubt, frames = _doubt(fit)
        brevity = _BRIEF / frames
        doubts = np.where(open_, doubt - brevity * (0.4 + brevity), doubts)
        silent = fit.heard < _HEARD * fit.said
    return {int(i): _Evidence(doubts[i].item(), silent[i].item()) for i in np.flatnonzero(lengths)}


def _verdicts(speaker: Sequence[_Evidence]) -> list[Skip | None]:
    known, limit = [x.doubt for x in speaker if x.doubt < np.inf], _LIMITS[1]
    if len(known) >= 3:
        better = float(np.quantile(known, 0.25))
        limit = _STRICT if better > _SUSPECT else float(np.clip(better + _MARGIN, *_LIMITS))

    # Short utterances prove nothing one by one, but do if nearly all are silent.
    mute = len(known) >= 3 and np.mean([x.silent for x in speaker]) > 0.8

    def verdict(own: _Evidence) -> Skip | None:
        if own.doubt <= limit and not (mute and own.silent):
            return None
        if own.doubt == np.inf:
            return NO_PATH
        if own.silent:
            return Skip(Reason.NO_SPEECH, "no speech was found in the audio")
        why = f"the words do not match, and may be other audio's (misfit {own.doubt:.2f})"
        return Skip(Reason.OTHER_WORDS, why)

    return list(map(verdict, speaker))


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
    evidence = _evidence(model, speech, alignment)
    return {i: why for i, why in zip(evidence, _verdicts([*evidence.values()]), strict=True) if why}


class Judge:
    """`doubt_transcripts` for aligned batches, among which a speaker's utterances may be spread."""

    def __init__(self, model: Model) -> None:
        self.model, self.heard = model, list[tuple[str, str, _Evidence]]()

    def hear(self, batch: Batch, fit: Misfit | None = None) -> None:
        own = _evidence(self.model, batch.speech, batch.alignment, fit).items()
        self.heard += [(batch.utterances[i].speaker, batch.utterances[i].id, x) for i, x in own]

    def doubts(self) -> Skipped:
        speakers: dict[str, dict[str, _Evidence]] = collections.defaultdict(dict)
        for speaker, name, evidence in self.heard:
            speakers[speaker][name] = evidence
        pairs = (zip(own, _verdicts([*own.values()]), strict=True) for own in speakers.values())
        return dict(sorted((name, why) for own in pairs for name, why in own if why))


def doubts(model: Model, batches: Iterable[Batch]) -> Skipped:
    judge = Judge(model)
    collections.deque(parallel_map(judge.hear, batches, 1), 0)
    return judge.doubts()


def found_by_chance(model: Model, batches: Iterable[Batch]) -> list[Utterance]:
    """Among the aligned pieces of one recording, those that the search for its text only imagined.

    They were picked for their fit, so the limit is lower and brevity is no excuse. Each borrows
    some frames' evidence from them all, and they all borrow as much from a wrong transcript.
    """

    def one(batch: Batch) -> list[tuple[Utterance, float, float]]:
        own = _doubt(measure(model, batch.speech, batch.alignment))
        return [*zip(batch.utterances, *own, strict=False)]

    rows = [row for own in parallel_map(one, batches, 1) for row in own]
    doubt, frames = np.reshape([row[1:] for row in rows], (-1, 2)).T
    pooled = (doubt @ frames + _BORROWED * _WRONG) / (frames.sum() + _BORROWED)
    doubt = (doubt * frames + _BORROWED * pooled) / (frames + _BORROWED)
    return [row[0] for row, own in zip(rows, doubt, strict=True) if own > _PICKED]
