"""Mel-frequency cepstra from power spectra, with Sphinx's filters and scaling."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import einsum
from .allpass import Alpha, allpass_compose, allpass_frequency, allpass_slope
from .denoise import suppress_noise
from .frontend import Frontend

_ENERGY_FLOOR = 1e-4


def _corners(frontend: Frontend) -> Float[np.ndarray, " filters+2"]:
    spacing = frontend.sample_rate / frontend.fft_size
    # Evenly spaced mels are a geometric series in 700 + Hz.
    ends = 700 + frontend.lowest_hz, 700 + frontend.highest_hz
    corners = np.geomspace(*ends, frontend.filters + 2) - 700
    if frontend.round_filters:
        corners = np.floor(corners / spacing + 0.5) * spacing
    if np.any(np.diff(corners) <= 0):
        raise ValueError(f"{frontend.filters} filters are too narrow for FFT bins of {spacing} Hz")
    return corners


def mel_filters(frontend: Frontend) -> Float[np.ndarray, "bins filters"]:
    corners, spacing = _corners(frontend), frontend.sample_rate / frontend.fft_size
    low, centre, high = corners[:-2], corners[1:-1], corners[2:]
    hz = spacing * np.arange(frontend.fft_size // 2 + 1)[:, None]
    filters = np.minimum((hz - low) / (centre - low), (high - hz) / (high - centre)).clip(0)
    filters[-1] = 0  # Sphinx never reads the Nyquist bin
    return filters * 2 / (high - low) if frontend.unit_area else filters


def _warped_filters(frontend: Frontend, alpha: Float[Array, ""]) -> Float[Array, "bins filters"]:
    """The filters, laid on the warped axis. With no warp they are Sphinx's own.

    Between bins they are monotone cubics, as corners would put kinks into the slope in alpha.
    """
    table = mel_filters(frontend)
    rises = np.diff(table, axis=0, prepend=0, append=0)
    product, total = rises[:-1] * rises[1:], rises[:-1] + rises[1:]
    slopes = np.divide(2 * product, total, np.zeros_like(table), where=product > 0)
    values, tangents = (jnp.asarray(x, alpha.dtype) for x in (table, slopes))

    last = len(table) - 1
    bins = jnp.arange(last + 1, dtype=alpha.dtype)
    omega = bins * (np.pi / last)
    place = bins + (allpass_frequency(alpha, omega) - omega) * (last / np.pi)
    below = jnp.clip(jnp.floor(place).astype(int), 0, last - 1)
    t = (place - below.astype(alpha.dtype))[:, None]
    # Rows are picked by products, since a gather from a constant cannot be sharded under vmap.
    low, high = (jax.nn.one_hot(below + i, last + 1, dtype=alpha.dtype) for i in (0, 1))
    of_values = (1 - t) ** 2 * (1 + 2 * t) * low + t**2 * (3 - 2 * t) * high
    of_tangents = (1 - t) ** 2 * t * low - t**2 * (1 - t) * high
    filters = einsum("bk,kf->bf", of_values, values) + einsum("bk,kf->bf", of_tangents, tangents)
    return filters * allpass_slope(alpha, omega)[:, None]


def warp_mfcc(frontend: Frontend, alpha: Alpha) -> Float[Array, "cepstra cepstra"]:
    """Warp cepstra by reading the smooth spectrum that they describe at the filters' new places."""
    count, nyquist = frontend.filters, frontend.sample_rate / 2
    low, high = np.log(700 + np.array([frontend.lowest_hz, frontend.highest_hz])).tolist()
    centres = np.exp(np.linspace(low, high, count + 2)[1:-1]) - 700
    change = allpass_compose(frontend.alpha, -alpha)
    as_alpha = functools.partial(jnp.asarray, dtype=jnp.result_type(change, float))
    omega = allpass_frequency(change, as_alpha(centres * np.pi / nyquist))
    place = (jnp.log(700 + omega * nyquist / np.pi) - low) / (high - low) * (count + 1) - 0.5
    order = np.arange(frontend.cepstra)
    moved = jnp.cos(np.pi / count * place[:, None] * as_alpha(order[None]))
    plain = np.cos(np.pi / count * np.outer(np.arange(count) + 0.5, order))
    cosines = _cosines(frontend)
    undo = np.linalg.inv(cosines.T @ plain)
    return einsum("fi,fk,kj->ij", as_alpha(cosines), moved, as_alpha(undo))


def _cosines(frontend: Frontend) -> Float[np.ndarray, "filters cepstra"]:
    """The cosine transform with the lifter folded in."""
    count, order = frontend.filters, np.arange(frontend.cepstra)
    basis = np.cos(np.pi / count * np.outer(np.arange(count) + 0.5, order))
    if frontend.cosine_transform == "legacy":
        basis[0] /= 2
        basis /= count
    else:
        basis *= np.sqrt(2 / count)
    if frontend.cosine_transform == "dct":
        basis[:, 0] /= np.sqrt(2)
    if frontend.lifter:
        basis *= 1 + frontend.lifter // 2 * np.sin(np.pi * order / frontend.lifter)
    return basis


def mel_frequency_cepstra(
    frontend: Frontend,
    power: Float[Array, "frames bins"],
    alpha: Float[Array, ""],
    restart: Bool[Array, " frames"],
) -> Float[Array, "frames cepstra"]:
    energies = einsum("tb,bf->tf", power, _warped_filters(frontend, alpha))
    if frontend.remove_noise:
        energies = suppress_noise(energies, restart)
    cosines = jnp.asarray(_cosines(frontend), power.dtype)
    return einsum("tf,fc->tc", jnp.log(energies + _ENERGY_FLOOR), cosines)
