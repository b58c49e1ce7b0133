"""The noise in some speech: its level, and fitting a model to it. Neither needs a transcript."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .. import _staged
from .._arrays import divide, einsum, like
from .._jit import jitted
from ..adapt.vts import Environment, compensate, improve_environment
from ..features.envelope import Envelope
from ..features.noise import quiet_spectrum
from ..hmm.mixtures import Mixtures, merged_gaussians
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
_CLEANER = 4.0  # dB; a model must have so much less noise than the speech to get any added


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
def _e_step(gmm: Mixtures, speech: Speech) -> tuple[Statistics, Float[Array, ""]]:
    features = clean_features(speech)
    real = real_frames(speech)[:, None].astype(features.dtype)
    log_likelihood, (gradient, _) = weighted_score(gmm, features, real)
    return from_gradient(gmm, gradient), log_likelihood


@jitted()
def _own_snr(gmm: Mixtures, silence: Int[Array, " run"], envelope: Envelope) -> Float[Array, ""]:
    """That of the speech which the GMM describes. Its quietest silence is the noise."""
    log_power = einsum("kd,db->kb", gmm.means[0], *like(gmm.means, envelope.to_bands))
    noise = log_power[silence].min(0)
    ratio = einsum("k,kb->b", gmm.weights[0, 0], jnp.exp(log_power - noise[None]))
    return Levels(jnp.ones_like(noise), noise, ratio).snr(envelope)


def _fitted(model: Model, speaker: Speaker, levels: Levels, snr: Array) -> tuple[Mixtures, Array]:
    """The compensated mixtures, and whether they are the better ones."""
    envelope = model.envelope
    # Adaptation may have moved a model's triphones, and left its context-free states behind.
    states = model.topology.commonest_states
    spoken = model.free_loop.spoken.repeat(states.shape[1])
    weights = np.where(spoken, (1 - _PAUSES) / spoken.sum(), _PAUSES / (~spoken).sum())
    gmm, start = _start(speaker.mixtures, states.ravel(), weights, levels)

    def e_step(heard: Mixtures) -> list:
        each = speaker.map(lambda part: _e_step(heard, part.speech), speaker.parts)
        return [added(column) for column in zip(*each, strict=True)]

    def step(_: ArrayLike, environment: Environment) -> Environment:
        statistics, _ = e_step(compensate(gmm, envelope, environment))
        return improve_environment(gmm, envelope, environment, statistics)

    environment = _staged.fori_loop(0, _STEPS, step, start)
    _, before = e_step(gmm)
    _, after = e_step(compensate(gmm, envelope, environment))
    # The likelihood alone cannot tell: it rises even for a model that has this noise already.
    silence = np.arange(states.size).reshape(states.shape)[model.topology.silence]
    cleaner = _own_snr(gmm, silence, envelope) > snr + _CLEANER
    return compensate(speaker.mixtures, envelope, environment), cleaner & (after > before)


class VTS(Method):
    """Fit the model to the speech's noise and channel, by a vector Taylor series.

    The model stays as it is if the signal-to-noise ratio is over 18 dB, or if it is about as noisy.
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
            fitted = _fitted(model, speaker, levels, snr)
            return _staged.cond(fitted[1], lambda: fitted, lambda: unchanged)

        mixtures, compensated = _staged.cond(noisy, fit, lambda: unchanged)
        return Adapted(mixtures, speaker, snr=snr, compensated=compensated)


def noise_step(model: Model) -> Method:
    """What the jobs fit a model to noise with. Stored features have no spectrum to find it in."""
    return VTS() if model.frontend.takes_audio else chain()
