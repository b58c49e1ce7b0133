"""The one test of whether speech and text belong together."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .. import _staged
from .._arrays import divide, einsum
from .._jit import is_eager, jitted
from .._loops import one_by_one
from ..features.envelope import Envelope
from ..hmm.alignment import Alignment
from ..hmm.misfit import FreeLoop, Misfit, misfit
from ..hmm.mixtures import Mixtures
from ..hmm.speech import Speech, by_utterance
from ..hmm.survey import Sketch, survey
from ..model import Model
from .base import Adapted, Evidence, Method
from .batch import Batch
from .noise import Levels, noise_levels
from .speaker import Speaker

# An utterance's doubt is its shortfall, more for its rushed phones, less an allowance for brevity.
# Right transcripts of accented speech have about 0.25, and wrong ones 0.65.
_RUSHED = 0.45
_USUAL = 0.2
_BRIEF = 25.0  # frames of speech; an utterance so short is almost never doubted on its own
_MARGIN = 0.26  # the limit lies so far above a speaker's better utterances, within these two
LOWEST_LIMIT = 0.51
_HIGHEST_LIMIT = 0.57
_SUSPECT, _STRICT = 0.48, 0.3  # if even those pass the first, the limit is the second
_HEARD = 0.6  # the share of a transcript's speech below which the loop has found none worth naming
_NEAR, _STAYING = 0.065, 0.4  # see `_untested`
_WORD = 100  # frames of speech; shorter utterances are tested together too
_POOLED = 0.66  # the limit on the mean doubt of many such utterances, with no allowance
_SPREAD = 0.35  # what the limit is higher by for one of them
_RIVALLED = 0.55  # the doubt from which they are tried with each other's transcripts
_EXCHANGED = 0.02  # the limit on `_exchange_gains`
_EXCHANGE_SCALE = 0.05  # small enough that a poor transcript's posterior does not underflow
_WORDS_ONLY = 512  # frames; a batch of `batch_speakers` that has longer ones skips that under `jit`


@jitted("dim")
def _untested(
    speech: Speech, found: Alignment, silence: Array, dim: int
) -> tuple[Evidence, Int[Array, " utterances"]]:
    """What the alignment alone shows, and the lengths of those that need the loop of phones.

    That costs half as much as an alignment. The others' scores are near the best of the states that
    were scored, for each dimension and frame of speech, and their paths do not race through them.
    """
    lengths = speech.lengths
    scores = found.log_likelihoods
    spoken = ~jnp.isin(speech.graph.emissions[found.states], silence)
    frames, stays = (
        by_utterance(speech, x.sum(1, where=spoken)) for x in (found.occupancy.sum(2), found.loops)
    )
    gap = (found.ceilings - scores) / dim
    plainly_right = (gap < _NEAR * frames) & (stays > _STAYING * frames) & (frames > _WORD)
    lost = scores == -jnp.inf
    doubt = jnp.where(lost, -scores, jnp.where(lengths > 0, _USUAL, -jnp.inf))
    unknown = jnp.full_like(doubt, jnp.nan), jnp.full_like(doubt, jnp.inf)
    start = Evidence(doubt, lengths < 0, found.doubtful, *unknown)  # type: ignore[arg-type]
    return start, jnp.where(plainly_right | lost, 0, lengths)


@jitted()
def raw_doubt(fit: Misfit) -> tuple[Float[Array, " utterances"], Float[Array, " utterances"]]:
    """Before any allowance; and the frames of speech that it rests on."""
    return fit.shortfall + _RUSHED * fit.rushed, jnp.maximum(fit.said, fit.heard).clip(1)


@jitted()
def _tested(
    start: Evidence, speech: Speech, fit: Misfit, levels: Levels, envelope: Envelope
) -> Evidence:
    """The speech has frames only for the utterances that are tested."""
    tested = speech.lengths > 0
    doubt, frames = raw_doubt(fit)
    brevity = _BRIEF / frames
    return start._replace(
        doubt=jnp.where(tested, doubt - brevity * (0.4 + brevity), start.doubt),
        silent=tested & (fit.heard < _HEARD * fit.said),
        brief=jnp.where(tested & (frames < _WORD), doubt, jnp.nan),
        snr=levels.snr(envelope).astype(doubt.dtype),
    )


@jitted(scans=True)
def _exchange_gains(
    mixtures: Mixtures,
    speech: Speech,
    chosen: Bool[Array, " utterances"],
    frames: Float[Array, " utterances"],
) -> Float[Array, " utterances"]:
    """For each of the `chosen`, the most that it and others would gain by exchanging transcripts.

    One word says little beside a phone loop. But if two utterances fit each other's transcripts
    better than their own, then at least one of the two is wrong, however poor the model is.

    The others are all those that have one transcript. The gain is in log-likelihood, for each
    dimension and each of an utterance's `frames` of speech.
    """
    count = len(speech.lengths)
    states = jnp.arange(len(speech.graph.loops))[None]
    owned = (speech.spans[:, :1] <= states) & (states < speech.spans[:, 1:])
    owners = jnp.where(owned.any(0), owned.argmax(0), count)[:: speech.phone_states]
    sketch = Sketch(speech.graph, 0 * owners, owners, (1, count))
    own = dataclasses.replace(speech, lengths=jnp.where(chosen, speech.lengths, 0))
    scores = jnp.log(survey(mixtures, own, sketch, _EXCHANGE_SCALE).words + 1e-30) / _EXCHANGE_SCALE
    gains = (scores - scores.diagonal()[:, None]) / (mixtures.dim * frames[:, None])

    keys = jnp.sum(owned * speech.graph.emissions[None] ** 2, 1)  # equal for equal transcripts
    same = keys[:, None] == keys[None]
    members = (same & chosen[None]).astype(gains.dtype)
    returned = divide(einsum("jk,ki->ij", members, gains), members.sum(1)[None])
    rivals = chosen[:, None] & chosen[None] & ~same
    return jnp.max(gains + returned, 1, where=rivals, initial=-jnp.inf)


def _with_rivals(mixtures: Mixtures, speech: Speech, fit: Misfit, found: Evidence) -> Evidence:
    xp: Any = np if is_eager(found) else jnp
    if xp is jnp and speech.most_frames > _WORDS_ONLY:
        return found
    brief = xp.asarray(found.brief)
    chosen = ~xp.isnan(brief)

    def compare() -> Evidence:
        wrong = _exchange_gains(mixtures, speech, chosen, raw_doubt(fit)[1]) > _EXCHANGED
        return found._replace(doubt=xp.where(wrong, xp.maximum(brief, _POOLED), found.doubt))

    return _staged.cond((chosen.sum() > 1) & (brief > _RIVALLED).any(), compare, lambda: found)


class Reference(NamedTuple):
    """What the test needs of a model, beside its mixtures."""

    loop: FreeLoop
    silence: Int[ArrayLike, " states"]
    envelope: Envelope

    @classmethod
    def of(cls, model: Model) -> "Reference":
        return cls(model.free_loop, model.topology.states[model.topology.silence], model.envelope)


def evidence(
    reference: Reference,
    mixtures: Mixtures,
    speech: Speech,
    found: Alignment,
    fit: Misfit | None = None,
    levels: Levels | None = None,
) -> Evidence:
    """`found` is by the mixtures. Its `misfit` and the `noise_levels` may be at hand already."""

    def one_speaker(given: tuple) -> Evidence:
        (loop, silence, envelope), mixtures, speech, found, fit, levels = given
        start, lengths = _untested(speech, found, silence, mixtures.dim)
        rest = dataclasses.replace(speech, lengths=lengths)

        def test() -> Evidence:
            own = fit or misfit(mixtures, rest, found, loop)
            tested = _tested(start, rest, own, levels or noise_levels(rest, envelope), envelope)
            return _with_rivals(mixtures, rest, own, tested)

        return _staged.cond(lengths.any(), test, lambda: start)

    given = jax.lax.stop_gradient((reference, mixtures, speech, found, fit, levels))
    return one_speaker(given) if found.parallel else one_by_one(one_speaker, given)


def doubted(
    speaker: Sequence[Evidence], lowest: float = LOWEST_LIMIT
) -> Bool[Array, " utterances"]:
    """The verdicts on all of one speaker's utterances, end to end."""
    xp: Any = np if is_eager(speaker) else jnp  # any number of utterances, with nothing to compile
    doubt, silent, _, brief, _ = (xp.concatenate(x) for x in zip(*speaker, strict=True))
    several = (known := xp.isfinite(doubt)).sum() >= 3
    better = xp.nanquantile(xp.where(known | ~several, xp.nan_to_num(doubt), xp.nan), 0.25)
    limit = xp.where(better > _SUSPECT, _STRICT, xp.clip(better + _MARGIN, lowest, _HIGHEST_LIMIT))
    limit = xp.where(several, limit, _HIGHEST_LIMIT)
    # Short utterances prove nothing one by one, but do if nearly all are silent or fit poorly.
    mute = several & (5 * silent.sum() > 4 * (doubt > -xp.inf).sum())
    words = ~xp.isnan(brief)
    mislabelled = xp.nansum(brief) > _POOLED * words.sum() + _SPREAD * xp.sqrt(words.sum())
    mislabelled |= 2 * (words & (doubt > limit)).sum() > words.sum()
    return (doubt > limit) | (mute & silent) | (mislabelled & words)


class Screen(Method):
    """Leave out the utterances that do not match their transcripts. The model stays as it is."""

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        reference = Reference.of(model)

        def test(part: Batch) -> Evidence:
            return evidence(
                reference, speaker.mixtures, part.speech, part.alignment, None, part.levels
            )

        found = list(speaker.map(test, speaker.parts))
        verdicts = doubted(found)
        edges = np.cumsum([0, *(len(part.speech.lengths) for part in speaker.parts)])
        kept = speaker.only(~verdicts[a:b] for a, b in itertools.pairwise(edges))
        return Adapted(kept.mixtures, kept, before=kept.log_likelihood, evidence=found)
