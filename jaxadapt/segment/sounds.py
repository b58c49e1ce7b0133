"""Sound that is not speech, around an utterance's words: a model for it, and where it is."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jit import jitted
from ..hmm.mixtures import Mixtures, merged_gaussians, replace
from ..language.segments import Interval, TimedText
from ..model import Model

_GARBAGE = 0.1  # the weight of the broad Gaussian in a state of silence
_LOUD = 0.6  # of the way from an utterance's quietest level to that of its words
_NOTICED = 0.5  # seconds of loud sound in a pause, from which it is marked
# The seconds that a word may take: so many for each phone, and so many more.
_STRETCHED = (0.2, 0.8)
_FIRST = (0.05, 0.25)  # with the pause after it
_LAST = (0.12, 0.3)  # with the pause before it
_IN_DOUBT = 0.45


@jitted()
def _broadened(
    mixtures: Mixtures, silence: Int[Array, " states"], speech: Int[Array, " others"]
) -> Mixtures:
    means, variances = merged_gaussians(mixtures, speech)
    spare = mixtures.weights[silence].sum((0, 1)).argmin()
    place = mixtures.codebooks[silence], spare
    weights = mixtures.weights[silence].at[..., spare].set(0)
    weights *= (1 - _GARBAGE) / jnp.maximum(weights.sum(2, keepdims=True), 1e-6)
    return replace(
        mixtures,
        means=mixtures.means.at[place].set(means.mean(0)),
        variances=mixtures.variances.at[place].set(variances.mean(0) + means.var(0)),
        weights=mixtures.weights.at[silence].set(weights.at[..., spare].set(_GARBAGE)),
    )


def with_garbage(model: Model, mixtures: Mixtures) -> Mixtures:
    """Silence's least used Gaussian becomes a garbage model, as broad as all speech.

    A loud sound then costs a pause little, so it draws no word toward it.
    """
    silence = model.topology.states[model.topology.silence]
    codebooks = np.asarray(mixtures.codebooks)[silence]
    shared = model.silence is None or not model.silence[codebooks].all()
    if shared or mixtures.means.shape[1] < 4:  # there is no Gaussian to spare
        return mixtures
    return _broadened(mixtures, silence, model.free_loop.emissions.ravel())


def _loud_pauses(
    model: Model, features: Float[np.ndarray, "frames dim"], taken: Sequence[Interval], start: float
) -> Iterator[Interval]:
    """The sounds outside what is `taken`, in an utterance whose features begin at `start`."""
    levels = features @ model.envelope.to_bands.mean(1)
    hop = model.frontend.period
    times = start + hop * np.arange(len(levels))
    edges_passed = np.searchsorted(np.ravel([x[:2] for x in sorted(taken)]), times)
    spoken = edges_passed % 2 == 1
    if not (spoken.any() and np.isfinite(model.envelope.calibration[0])):
        return
    quiet = np.quantile(levels, 0.05)
    loud = ~spoken & (levels > quiet + _LOUD * (np.median(levels[spoken]) - quiet))
    for pause in np.flatnonzero(np.bincount(edges_passed[loud]) * hop >= _NOTICED):
        own = times[loud & (edges_passed == pause)].round(6).tolist()
        yield Interval(own[0], own[-1], "")


def _doubted_strays(timed: TimedText, in_noise: bool) -> list[float]:
    """The words' confidences, lowered for those that may have gone to a sound that they fit well.

    Those are words of impossible length; and outer words that lie far from the rest, in noise or
    beside a marked sound.
    """
    starts, ends = np.array([word[:2] for word in timed.words]).T
    phones = np.diff(np.searchsorted([x.start for x in timed.phones], [*starts, np.inf]))
    astray = ends - starts > np.polyval(_STRETCHED, phones)
    astray &= [word.label[:1] not in "[<({+" for word in timed.words]  # a mark has any length
    if len(starts) > 1:
        before = in_noise or any(sound.start < starts[1] for sound in timed.untranscribed)
        after = in_noise or any(sound.end > ends[-2] for sound in timed.untranscribed)
        astray[0] |= before and starts[1] - starts[0] > np.polyval(_FIRST, phones[0])
        astray[-1] |= after and ends[-1] - ends[-2] > np.polyval(_LAST, phones[-1])
    return np.minimum(timed.word_confidence, np.where(astray, _IN_DOUBT, 1)).tolist()


def with_sounds(
    model: Model,
    timed: TimedText,
    features: Float[np.ndarray, "frames dim"],
    start: float,
    in_noise: bool,
) -> TimedText:
    """An utterance's timings with its loud pauses marked, and its stray words in doubt."""
    if not timed.words:
        return timed
    marked = timed.untranscribed
    sounds = sorted([*marked, *_loud_pauses(model, features, timed.words + marked, start)])
    timed = dataclasses.replace(timed, untranscribed=sounds)
    return dataclasses.replace(timed, word_confidence=_doubted_strays(timed, in_noise))
