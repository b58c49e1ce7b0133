"""From a waveform to the power spectra of its frames."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import einsum
from .._loops import map_in_blocks
from .frontend import Frontend

T = TypeVar("T")

# Sphinx's floors and thresholds assume 16-bit sample values.
_FULL_SCALE = 32768
_DITHER_PERIOD = 65537
_BLOCK = 256  # frames; packed speech goes through in such blocks, which stay in a core's cache


def map_frames(function: Callable[[Any], T], frames: tuple[Array, ...]) -> T:
    """Map a function over frames. Packed frames go through in blocks."""
    count = len(frames[0])
    if count % _BLOCK or count <= _BLOCK:
        return jax.vmap(function)(frames)
    return map_in_blocks(function, frames, _BLOCK)


def _window(frontend: Frontend) -> Float[np.ndarray, " window"]:
    hann = np.hanning(frontend.window)
    hamming = np.hamming(frontend.window)
    shapes = {"hamming": hamming, "hann": hann, "povey": hann**0.85, "rectangular": hann**0}
    return shapes[frontend.window_shape]


def _sphinx_frame(
    frontend: Frontend, padded: Array, start: Array, position: Array, length: Array
) -> tuple[Array, Array]:
    """A frame before and after the emphasis, which takes one sample more on its left."""
    sample = frontend.hop * position + jnp.arange(-1, frontend.window)
    inside = (sample >= 0) & (sample < length)
    x = _FULL_SCALE * jnp.where(inside, jax.lax.dynamic_slice(padded, [start], [len(sample)]), 0)
    if frontend.dither:
        noise = jnp.asarray(np.random.default_rng(0).random(_DITHER_PERIOD) < 0.25)
        x += (inside & noise[sample % _DITHER_PERIOD]).astype(x.dtype)
    y = jnp.where(inside[1:], x[1:] - frontend.pre_emphasis * x[:-1], 0)
    return x[1:], y - y.mean() if frontend.remove_dc else y


def _kaldi_frame(
    frontend: Frontend, padded: Array, start: Array, position: Array, length: Array
) -> tuple[Array, Array]:
    """A frame before and after the emphasis, as Kaldi and HTK cut it: on its own."""
    hop = frontend.hop
    window = frontend.window
    sample = hop * position + jnp.arange(window)
    if frontend.centred:
        sample += hop // 2 - window // 2
        mirrored = jnp.minimum(sample, 2 * length - 1 - sample)
        sample = jnp.where(sample < 0, -1 - sample, mirrored).clip(0)
        x = padded[1 + start - hop * position + sample]
    else:
        x = jax.lax.dynamic_slice(padded, [start + 1], [window])
    x = _FULL_SCALE * jnp.where(sample < length, x, 0)
    if frontend.dither:
        noise = jnp.asarray(np.random.default_rng(0).normal(size=_DITHER_PERIOD), x.dtype)
        hiss = jax.lax.dynamic_slice(noise, [hop * position % (_DITHER_PERIOD - window)], [window])
        x = jnp.where((x == 0).all(), hiss, x)
    x = x - x.mean() if frontend.remove_dc else x
    return x, x - frontend.pre_emphasis * jnp.concatenate([x[:1], x[:-1]])


def _power(x: Float[Array, " samples"], size: int) -> Float[Array, " bins"]:
    if jax.__version_info__[:2] != (0, 11):
        spectrum = jnp.fft.rfft(x, size)
        return spectrum.real**2 + spectrum.imag**2
    # That release's FFT hangs on CPUs when as many run at once as there are cores.
    basis = np.fft.rfft(np.eye(len(x), size))
    parts = einsum("n,pnk->pk", x, np.stack([basis.real, basis.imag]).astype(x.dtype))
    return jnp.sum(parts**2, 0)


def spectra(
    frontend: Frontend,
    audio: Float[Array, " samples"],
    position: Int[Array, " frames"],
    length: Int[Array, " frames"],
) -> tuple[Float[Array, "frames bins"], Float[Array, " frames"]]:
    """The power spectrum and the energy of each hop of `audio`.

    Args:
        frontend: The settings.
        audio: One or more utterances, each starting on a hop.
        position: Each frame's number within its utterance.
        length: The number of samples in each frame's utterance.
    """
    padded = jnp.pad(audio, (1, frontend.window + frontend.hop))
    cut = _sphinx_frame if frontend.conventions == "sphinx" else _kaldi_frame

    def one(frame: tuple[Array, Array, Array]) -> tuple[Float[Array, " bins"], Float[Array, ""]]:
        raw, x = cut(frontend, padded, *frame)
        x *= jnp.asarray(_window(frontend), x.dtype)
        whole = raw if frontend.energy == "raw" else x
        return _power(x, frontend.fft_size), jnp.sum(whole**2)

    return map_frames(one, (frontend.hop * jnp.arange(len(position)), position, length))
