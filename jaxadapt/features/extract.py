"""The whole front end, differentiable in the waveform and the warp."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._checks import check_shape, warp_factor, whole
from .._jit import jitted
from .allpass import Alpha
from .cepstrum import lpc_cepstrum, mel_cepstrum
from .dynamics import from_statics, log_energy
from .frontend import Frontend
from .mfcc import mel_frequency_cepstra
from .noise import quiet_spectrum, subtract_spectrum
from .pitch import pitch_features
from .spectrum import spectra

_POWER_FLOOR = 1e-2  # far below the rounding noise of 16-bit samples


@jitted("one_speaker")
def extract_packed(
    frontend: Frontend,
    audio: Float[Array, "samples *dim"],
    position: Int[Array, " frames"],
    length: Int[Array, " frames"],
    alpha: Alpha | None = None,
    one_speaker: bool = False,
) -> Float[Array, "frames dim"]:
    """Features of utterances laid end to end, as `spectra` describes them.

    If they are all of `one_speaker`, a speaker's mean can be taken over them.
    """
    count = jnp.asarray(frontend.frames(length))
    if alpha is not None:
        frontend.require_audio("a warp")
    if not frontend.takes_audio:
        rows = jnp.arange(len(position)) - position + position // frontend.repeats
        return from_statics(frontend, audio[rows], position, count, one_speaker)
    power, energy = spectra(frontend, audio, position, length)
    if rule := frontend.subtraction:
        noise = quiet_spectrum(power, position, count) if rule.noise is None else rule.noise
        power = subtract_spectrum(power, noise, rule.factor, rule.floor)
    alpha = jnp.asarray(frontend.alpha if alpha is None else alpha, power.dtype)
    order = frontend.cepstra - 1
    check_shape("alpha", alpha)
    if frontend.analysis in ("mfcc", "plp"):
        cepstra = mel_frequency_cepstra(frontend, power, alpha, position == 0)
    elif frontend.analysis == "melcep":
        cepstra = mel_cepstrum(power + _POWER_FLOOR, alpha, order)
    else:
        cepstra = lpc_cepstrum(power + _POWER_FLOOR, alpha, order, frontend.poles)
    if frontend.energy != "none":
        cepstra = jnp.concatenate([cepstra, log_energy(frontend, energy, position, count)], 1)
    if frontend.pitch:
        cepstra = jnp.concatenate([cepstra, pitch_features(frontend, audio, position, length)], 1)
    return from_statics(frontend, cepstra, position, count, one_speaker)


def _check_samples(frontend: Frontend, name: str, samples: Float[Array, "samples *dim"]) -> None:
    check_shape(
        name, samples, *["samples"] if frontend.takes_audio else ["frames", frontend.cepstra]
    )
    if not jnp.issubdtype(samples.dtype, jnp.floating):
        raise ValueError(f"{name} is of {samples.dtype}, not of floats between -1 and 1")


@jitted(alpha=warp_factor, length=whole)
def extract_features(
    frontend: Frontend,
    audio: Float[Array, "samples *dim"],
    alpha: Alpha | None = None,
    length: Int[ArrayLike, ""] | None = None,
) -> Float[Array, "frames dim"]:
    """The features of one utterance.

    Args:
        frontend: The settings, usually a model's `frontend`.
        audio: Samples between -1 and 1, at the front end's rate; or the stored features, if the
            front end takes those.
        alpha: The all-pass warp of the frequency axis; by default the front end's own. Under
            `vmap` over alpha, one spectrum serves every warp.
        length: The number of real samples, if `audio` is padded. They give
            `frontend.frames(length)` frames, and the frames after those are 0.

    Example:
        ```python
        plain = extract_features(model.frontend, audio)
        warped = extract_features(model.frontend, audio, alpha=0.05)
        ```
    """
    _check_samples(frontend, "audio", audio)
    position = jnp.arange(frontend.frames(len(audio)))
    lengths = jnp.full_like(position, len(audio) if length is None else length)
    return extract_packed(frontend, audio, position, lengths, alpha)


@jitted()
def noise_spectrum(frontend: Frontend, noise: Float[Array, " samples"]) -> Float[Array, " bins"]:
    """The mean power of a recording of noise alone, at the level it has under the speech."""
    frontend.require_audio("noise")
    _check_samples(frontend, "noise", noise)
    position = jnp.arange(max(frontend.frames(len(noise)) - 1, 1))
    return spectra(frontend, noise, position, jnp.full_like(position, len(noise)))[0].mean(0)
