"""From a waveform to the power spectra of its frames."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .frontend import Frontend

# Sphinx's floors and thresholds assume 16-bit sample values.
FULL_SCALE = 32768
_DITHER_PERIOD = 65537
_BLOCK = 256  # frames; packed speech goes through in such blocks, which stay in a core's cache


def power_spectrum(
    frontend: Frontend,
    audio: Float[Array, " samples"],
    position: Int[Array, " frames"],
    length: Int[Array, " frames"],
) -> Float[Array, "frames bins"]:
    """The spectrum of each hop of `audio`.

    Args:
        frontend: The settings.
        audio: One or more utterances, each starting on a hop.
        position: Each frame's number within its utterance.
        length: The number of samples in each frame's utterance.
    """
    hop, window = frontend.hop, frontend.window
    # A frame takes one sample more on its left, for the pre-emphasis.
    padded = jnp.pad(audio, (1, window + hop))

    def one(frame: tuple[Array, Array, Array]) -> Float[Array, " bins"]:
        start, position, length = frame
        sample = hop * position + jnp.arange(-1, window)
        inside = (sample >= 0) & (sample < length)
        x = FULL_SCALE * jnp.where(inside, jax.lax.dynamic_slice(padded, [start], [window + 1]), 0)
        if frontend.dither:
            noise = jnp.asarray(np.random.default_rng(0).random(_DITHER_PERIOD) < 0.25)
            x += (inside & noise[sample % _DITHER_PERIOD]).astype(x.dtype)
        x = jnp.where(inside[1:], x[1:] - frontend.pre_emphasis * x[:-1], 0)
        x = x - x.mean() if frontend.remove_dc else x
        spectrum = jnp.fft.rfft(x * jnp.asarray(np.hamming(window), x.dtype), frontend.fft_size)
        return spectrum.real**2 + spectrum.imag**2

    frames = hop * jnp.arange(len(position)), position, length
    if len(position) % _BLOCK or len(position) <= _BLOCK:
        return jax.vmap(one)(frames)
    return jax.lax.map(one, frames, batch_size=_BLOCK)
