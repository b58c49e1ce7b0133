"""The noise in some speech: its level, and fitting a model to it. Neither needs a transcript."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .. import _staged
from .._arrays import divide, einsum, like
from .._jit import jitted
from ..adapt.vts import Environment, compensate, improve_environment
from ..features.envelope import Envelope
from ..features.noise import quiet_spectrum
from ..hmm.mixtures import Mixtures, merged_gaussians, score
from ..hmm.speech import Speech, by_utterance, clean_features, places, real_frames
from ..hmm.statistics import Additive, Statistics, from_gradient, weighted_score
from ..model import Model
from .base import Adapted, Method, chain
from .speaker import Speaker, added

_NOISY = 18.0  # dB; speech with a higher signal-to-noise ratio is left alone
NO_SIGNAL = -7.0  # dB; noise alone reads lower
_SHORTEST = 80  # frames; a word that is trimmed has no pause to measure the noise in
_LOW_BANDS = 0.4  # the share of the bands that holds nearly all the power of speech
_PAUSES = 0.25  # the weight of silence and noise in the GMM
_STEPS = 10
_STRIDE = 16  # one frame in so many is scored by all the states
_WORTHWHILE = 0.25  # nats a frame; en-us gains 0.5 or more, and a matched model 0.05 at most


class Levels(Additive):
    """Sums over the frames of each utterance."""

    frames: Float[Array, "*utterances bands"]
    noise: Float[Array, "*utterances bands"]  # its log power
    ratio: Float[Array, "*utterances bands"]  # of a frame's power to the noise's

    def snr(self, envelope: Envelope) -> Float[Array, " *utterances"]:
        """The signal-to-noise ratio in decibels, or infinity if nothing could be measured."""
        low = round(_LOW_BANDS * self.frames.shape[-1])
        frames, ratio = (x[..., :low].sum(-1) for x in (self.frames, self.ratio))
        decibels = 10 * jnp.log10(jnp.maximum(divide(ratio, frames) - 1, 1e-2))
        offset, slope = like(decibels, *envelope.calibration)
        return jnp.where(frames > 0, (decibels - offset) / slope, jnp.inf)


@jitted()
def noise_levels(speech: Speech, envelope: Envelope) -> Levels:
    """The noise is taken from each utterance's quietest frames."""
    owners, position = places(speech)
    lengths = speech.lengths[owners]
    features = clean_features(speech)
    power = jnp.exp(einsum("td,db->tb", features, *like(features, envelope.to_bands)))
    noise = quiet_spectrum(power, position, lengths)
    counted = (noise > 0) & ((position < lengths) & (lengths >= _SHORTEST))[:, None]
    noise = jnp.where(counted, noise, 1)
    terms = counted.astype(noise.dtype), jnp.log(noise), jnp.where(counted, power / noise, 0)
    return Levels(*(by_utterance(speech, x) for x in terms))


@jitted()
def _verdict(levels: Levels, envelope: Envelope) -> tuple[Array, Array]:
    """The signal-to-noise ratio, and whether there is both noise and speech."""
    snr = levels.snr(envelope)
    return snr, (snr > NO_SIGNAL) & (snr < _NOISY)


@jitted()
def _start(
    mixtures: Mixtures, states: Int[Array, " chosen"], weights: Array, levels: Levels
) -> tuple[Mixtures, Environment]:
    """A GMM with a Gaussian for each of some states, and the first guess at the environment."""
    means, variances = merged_gaussians(mixtures, states)
    gmm = Mixtures(means[None], variances[None], weights[None].astype(means.dtype))
    (noise,) = like(means, divide(levels.noise, levels.frames))
    return gmm, Environment(0 * noise, noise, jnp.log(variances.min(0)))


@jitted()
def _e_step(gmm: Mixtures, speech: Speech) -> Statistics:
    features = clean_features(speech)
    real = real_frames(speech)[:, None].astype(features.dtype)
    _, (gradient, _) = weighted_score(gmm, features, real)
    return from_gradient(gmm, gradient)


@jitted()
def _log_likelihood(mixtures: Mixtures, speech: Speech) -> Float[Array, ""]:
    """That of a sample of the frames, if any state may have made each."""
    _, position = places(speech)
    sampled = real_frames(speech) & (position % _STRIDE == _STRIDE - 1)
    rows = jnp.argsort(~sampled)[: len(sampled) // _STRIDE]
    scores = score(mixtures, clean_features(speech)[rows])
    return jax.nn.logsumexp(scores, 1).sum(where=sampled[rows])


def _fitted(model: Model, speaker: Speaker, levels: Levels) -> tuple[Mixtures, Array]:
    """The compensated mixtures, and whether they are clearly the likelier."""
    envelope = model.envelope
    states = model.free_loop.emissions
    spoken = model.free_loop.spoken.repeat(states.shape[1])
    weights = np.where(spoken, (1 - _PAUSES) / spoken.sum(), _PAUSES / (~spoken).sum())
    gmm, start = _start(speaker.mixtures, states.ravel(), weights, levels)

    def summed(function: Callable, heard: Mixtures) -> Any:
        return added(speaker.map(lambda part: function(heard, part.speech), speaker.parts))

    def step(_: ArrayLike, environment: Environment) -> Environment:
        statistics = summed(_e_step, compensate(gmm, envelope, environment))
        return improve_environment(gmm, envelope, environment, statistics)

    environment = _staged.fori_loop(0, _STEPS, step, start)
    compensated = compensate(speaker.mixtures, envelope, environment)
    # The GMM cannot be the judge. A model whose triphones have learned the noise may still have
    # clean context-free states, and would get the noise twice.
    before = summed(_log_likelihood, speaker.mixtures)
    after = summed(_log_likelihood, compensated)
    return compensated, after - before > _WORTHWHILE * speaker.frames / _STRIDE


class VTS(Method):
    """Fit the model to the speech's noise and channel, by a vector Taylor series.

    The model stays as it is if the signal-to-noise ratio is over 18 dB, or if it has that noise.
    """

    takes_alignment = False

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        model.frontend.require_audio("VTS, which fits noise,")
        envelope = model.envelope
        parts = [x._replace(levels=noise_levels(x.speech, envelope)) for x in speaker.parts]
        speaker = dataclasses.replace(speaker, parts=parts)
        levels = added(part.levels.sum() for part in parts)
        snr, noisy = _verdict(levels, envelope)
        unchanged: Any = speaker.mixtures, np.False_

        def fit() -> tuple[Mixtures, Array]:
            fitted = _fitted(model, speaker, levels)
            return _staged.cond(fitted[1], lambda: fitted, lambda: unchanged)

        mixtures, compensated = _staged.cond(noisy, fit, lambda: unchanged)
        return Adapted(mixtures, speaker, snr=snr, compensated=compensated)


def noise_step(model: Model) -> Method:
    """What the jobs fit a model to noise with. Stored features have no spectrum to find it in."""
    return VTS() if model.frontend.takes_audio else chain()
