"""Sphinx's noise suppression, a simplified form of Kim and Stern's power normalisation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import einsum
from .._device import is_wide

_MAX_GAIN = 20.0
_PEAK_DECAY = 0.85
_NEIGHBOURS = 4
_UNROLL = 16  # frames, which an accelerator then takes in a few kernels


def _lower_envelope(envelope: Array, value: Array) -> Array:
    """Follow `value` slowly upward and quickly downward."""
    step = value - envelope
    return envelope + jnp.where(step >= 0, 0.005 * step, 0.5 * step)


def suppress_noise(
    energies: Float[Array, "frames filters"], restart: Bool[Array, " frames"]
) -> Float[Array, "frames filters"]:
    """Turn each filter down by its tracked noise level. Tracking begins anew at each `restart`."""

    def step(tracks: Array, frame: tuple[Array, Array]) -> tuple[Array, Any]:
        energy, fresh = frame
        start = jnp.stack([energy, energy / _MAX_GAIN, energy / _MAX_GAIN, 0 * energy])
        power, noise, floor, peak = jnp.where(fresh, start, tracks)
        power = 0.7 * power + 0.3 * energy
        noise = _lower_envelope(noise, power)
        signal = jnp.maximum(power - noise, 1)
        floor = _lower_envelope(floor, signal)
        # Temporal masking: what falls well below a recent peak is taken for its echo.
        peak = _PEAK_DECAY * peak
        heard = jnp.where(signal < _PEAK_DECAY * peak, 0.2 * peak, signal)
        tracks = jnp.stack([power, noise, floor, jnp.maximum(peak, signal)])
        return tracks, (jnp.maximum(heard, floor), power)

    filters = energies.shape[1]
    tracks = jnp.zeros_like(energies, shape=(4, filters))
    step = jax.checkpoint(step, prevent_cse=False)
    unroll = _UNROLL if is_wide() else 1
    _, (signal, power) = jax.lax.scan(step, tracks, (energies, restart), unroll=unroll)
    # The upper limit goes on the divisor, so that digital silence divides by no zero.
    gain = jnp.maximum(signal / jnp.maximum(power, signal / _MAX_GAIN), 1 / _MAX_GAIN)
    near = np.abs(np.subtract.outer(np.arange(filters), np.arange(filters))) <= _NEIGHBOURS
    return energies * einsum("tf,fg->tg", gain, jnp.asarray(near / near.sum(0), gain.dtype))
