"""Cepstra from mel filters: MFCCs and PLP, as Sphinx, Kaldi and HTK make them."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import einsum
from .allpass import Alpha, allpass_compose, allpass_frequency, allpass_slope
from .cepstrum import all_pole_cepstrum
from .denoise import suppress_noise
from .frontend import Frontend

_FLOORS = {"sphinx": 1e-4, "kaldi": 2.0**-23, "htk": 1.0}  # of the filters' energies
COMPRESSION = 0.33  # PLP's exponent
_FINE = 129  # the points at which PLP's fit is read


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
    corners = _corners(frontend)
    spacing = frontend.sample_rate / frontend.fft_size
    low = corners[:-2]
    centre = corners[1:-1]
    high = corners[2:]
    hz = spacing * np.arange(frontend.fft_size // 2 + 1)[:, None]
    if frontend.conventions == "htk":  # it leaves out bins within half a step of the band's ends
        hz = np.where((hz > low[0] + spacing / 2) & (hz <= high[-1] - spacing / 2), hz, 0)
    if frontend.conventions != "sphinx":
        hz, low, centre, high = (np.log(700 + x) for x in (hz, low, centre, high))
    filters = np.minimum((hz - low) / (centre - low), (high - hz) / (high - centre)).clip(0)
    filters[-1] = 0  # no toolkit reads the Nyquist bin
    return filters * 2 / (high - low) if frontend.unit_area else filters


def _warped_filters(frontend: Frontend, alpha: Float[Array, ""]) -> Float[Array, "bins filters"]:
    """The filters, laid on the warped axis. With no warp they are Sphinx's own.

    Between bins they are monotone cubics, as corners would put kinks into the gradient in alpha.
    """
    table = mel_filters(frontend)
    rises = np.diff(table, axis=0, prepend=0, append=0)
    product = rises[:-1] * rises[1:]
    total = rises[:-1] + rises[1:]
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
    count = frontend.filters
    nyquist = frontend.sample_rate / 2
    low = math.log(700 + frontend.lowest_hz)
    high = math.log(700 + frontend.highest_hz)
    centres = np.exp(np.linspace(low, high, count + 2)[1:-1]) - 700
    change = allpass_compose(frontend.alpha, -alpha)
    as_array = functools.partial(jnp.asarray, dtype=jnp.result_type(change, float))
    omega = allpass_frequency(change, as_array(centres * np.pi / nyquist))
    place = (jnp.log(700 + omega * nyquist / np.pi) - low) / (high - low) * (count + 1) - 0.5
    order = np.arange(frontend.cepstra)
    moved = jnp.cos(np.pi / count * place[:, None] * as_array(order[None]))
    plain = np.cos(np.pi / count * np.outer(np.arange(count) + 0.5, order))
    cosines = cosine_transform(frontend)
    undo = np.linalg.inv(cosines.T @ plain)
    return einsum("fi,fk,kj->ij", as_array(cosines), moved, as_array(undo))


def cosine_transform(frontend: Frontend) -> Float[np.ndarray, "filters cepstra"]:
    """The cosine transform with the lifter folded in."""
    count = frontend.filters
    order = np.arange(frontend.cepstra)
    basis = np.cos(np.pi / count * np.outer(np.arange(count) + 0.5, order))
    if frontend.cosine_transform == "legacy":
        basis[0] /= 2
        basis /= count
    else:
        basis *= np.sqrt(2 / count)
    if frontend.cosine_transform == "dct":
        basis[:, 0] /= np.sqrt(2)
    return basis * lifter(frontend)


def lifter(frontend: Frontend) -> Float[np.ndarray, " cepstra"]:
    length = frontend.lifter
    order = np.arange(frontend.cepstra)
    half = length // 2 if frontend.conventions == "sphinx" else length / 2
    return 1 + half * np.sin(np.pi * order / (length or 1))


def _perceptual(
    frontend: Frontend, energies: Float[Array, "frames filters"]
) -> Float[Array, "frames cepstra"]:
    """Hermansky's PLP: an all-pole fit to the filters, weighted for loudness and compressed."""
    square = _corners(frontend)[1:-1] ** 2
    loudness = (square / (square + 1.6e5)) ** 2 * (square + 1.44e6) / (square + 9.61e6)
    heard = (energies * jnp.asarray(loudness, energies.dtype)[None]) ** COMPRESSION
    heard = jnp.pad(heard, [(0, 0), (1, 1)], "edge")
    cepstra = all_pole_cepstrum(heard, 0.0, frontend.cepstra - 1, frontend.poles, _FINE)
    scales = np.r_[2, lifter(frontend)[1:]]  # c0 is the log of the power's gain
    return cepstra * jnp.asarray(scales, cepstra.dtype)[None]


def mel_frequency_cepstra(
    frontend: Frontend,
    power: Float[Array, "frames bins"],
    alpha: Float[Array, ""],
    restart: Bool[Array, " frames"],
) -> Float[Array, "frames cepstra"]:
    values = jnp.sqrt(power + 1e-12) if frontend.magnitude else power
    energies = einsum("tb,bf->tf", values, _warped_filters(frontend, alpha))
    if frontend.remove_noise:
        energies = suppress_noise(energies, restart)
    floor = _FLOORS[frontend.conventions]
    if frontend.conventions == "sphinx":
        energies += floor
    else:
        energies = jnp.maximum(energies, floor)
    if frontend.analysis == "plp":
        return _perceptual(frontend, energies)
    return einsum(
        "tf,fc->tc", jnp.log(energies), jnp.asarray(cosine_transform(frontend), power.dtype)
    )
