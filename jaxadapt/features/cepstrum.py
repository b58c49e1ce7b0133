"""Cepstra on an all-pass frequency axis: mel-cepstral analysis, and LPC cepstra.

Both describe a power spectrum as `exp(2 sum_m c_m cos(m beta(w)))`, as SPTK does.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import einsum, like, varying
from .._checks import check_shape, warp_factor
from .._jit import jitted
from .._loops import map_in_blocks
from .._solve import masked_solve
from .allpass import Alpha, allpass_frequency, allpass_slope

_BLOCK = 128  # frames that iterate together; they fit a core's cache
_MOST_STEPS = 50


def _grid(power: Float[Array, "*rest bins"]) -> tuple[Float[Array, " bins"], Float[Array, " bins"]]:
    """The bins' frequencies, and their weights in a mean over the whole circle."""
    bins = power.shape[-1]
    weights = np.r_[0.5, np.ones(bins - 2), 0.5] / (bins - 1)
    return jnp.asarray(np.linspace(0, np.pi, bins), power.dtype), jnp.asarray(weights, power.dtype)


def _cosines(omega: Float[Array, " bins"], count: int) -> Float[Array, "count bins"]:
    return jnp.cos(jnp.outer(jnp.arange(count, dtype=omega.dtype), omega))


def _warped_cepstrum(
    log_power: Float[Array, "frames bins"], alpha: Alpha, order: int
) -> Float[Array, "frames order+1"]:
    omega, weights = _grid(log_power)
    basis = _cosines(allpass_frequency(alpha, omega), order + 1).at[0].set(0.5)
    return einsum("tb,mb->tm", log_power, basis * (weights * allpass_slope(alpha, omega))[None])


def _newton(
    cepstrum: Float[Array, " order+1"], log_power: Float[Array, " bins"], cosines: Array
) -> tuple[Float[Array, " order+1"], Float[Array, "order+1 order+1"]]:
    """The criterion's negative gradient and its curvature, both halved."""
    size = len(cepstrum)
    weights = _grid(log_power)[1]
    ratio = jnp.exp(log_power - 2 * einsum("m,mb->b", cepstrum, cosines[:size]))
    moments = einsum("b,mb->m", ratio, cosines * weights[None])
    i, j = np.indices((size, size))
    downhill = moments[:size] - einsum("b,mb->m", weights, cosines[:size])
    return downhill, moments[abs(i - j)] + moments[i + j]


class _Iterate(NamedTuple):
    cepstrum: Float[Array, " order+1"]
    change: Float[Array, " order+1"]  # to be tried next
    value: Float[Array, ""]  # half the criterion, less a constant
    steps: Int[Array, ""]


@jax.custom_jvp
def _converge(
    start: Float[Array, " order+1"], log_power: Float[Array, " bins"], cosines: Array
) -> Float[Array, " order+1"]:
    eps = jnp.finfo(start.dtype).eps
    averages = einsum("b,mb->m", _grid(log_power)[1], cosines[: len(start)])

    def step(now: _Iterate) -> _Iterate:
        trial = now.cepstrum + now.change
        curvature = _newton(trial, log_power, cosines)[1]
        # The best gain is known in closed form, and Newton's method would only crawl toward it.
        gain = curvature[0, 0] / 2
        trial = trial.at[0].add(jnp.log(gain) / 2)
        change = masked_solve(curvature / gain, curvature[0] / 2 / gain - averages)
        change /= jnp.maximum(jnp.abs(change).max(), 1)
        value = jnp.sum(trial * averages)
        better = value < now.value + 100 * eps
        onward = _Iterate(trial, change, value, now.steps + 1)
        back = now._replace(change=now.change / 3, steps=now.steps + 1)
        return jax.tree.map(functools.partial(jnp.where, better), onward, back)

    def unsettled(now: _Iterate) -> Array:
        # A step leaves an error of about its square.
        large = jnp.abs(now.change).max() ** 2 > 30 * eps
        return (now.steps == 0) | (large & (now.steps < _MOST_STEPS))

    first = _Iterate(start, jnp.zeros_like(start), jnp.array(jnp.inf, start.dtype), jnp.array(0))
    last = jax.lax.while_loop(unsettled, step, varying(first, start))
    return last.cepstrum + last.change


@_converge.defjvp
def _converge_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    # The gradient stays 0 at the optimum, giving derivatives of any order with no iterations.
    cepstrum = _converge(*primals)
    (_, curvature), (push, _) = jax.jvp(
        functools.partial(_newton, cepstrum), primals[1:], tangents[1:]
    )
    return cepstrum, masked_solve(curvature, push)


def _positive(power: Float[Array, "frames bins"]) -> Float[Array, "frames bins"]:
    check_shape("power", power, "frames", "bins")
    return power + 1e-12 * power.mean(1, keepdims=True) + 1e-15


@jitted("order", alpha=warp_factor)
def mel_cepstrum(
    power: Float[Array, "frames bins"], alpha: Alpha, order: int
) -> Float[Array, "frames order+1"]:
    """Mel-cepstral analysis (Tokuda, Kobayashi, Fukada and Imai, 1991), as SPTK's `mcep`.

    Newton's method minimises the mean over frequency of `P / H - log(P / H)`, for the model

        H(w) = exp(2 sum_m c_m cos(m beta(w)))

    Args:
        power: Power spectra P, from 0 to the Nyquist frequency.
        alpha: The all-pass warp; 0.46 is the mel scale at 16 kHz.
        order: The last coefficient.
    """
    log_power = jnp.log(_positive(power))
    (alpha,) = like(power, alpha)
    cosines = _cosines(allpass_frequency(alpha, _grid(power)[0]), 2 * order + 1)
    start = jax.lax.stop_gradient(_warped_cepstrum(log_power, alpha, order))
    return map_in_blocks(lambda x: _converge(*x, cosines), (start, log_power), _BLOCK)


@jitted("order", "poles", alpha=warp_factor)
def lpc_cepstrum(
    power: Float[Array, "frames bins"], alpha: Alpha, order: int, poles: int = 16
) -> Float[Array, "frames order+1"]:
    """The cepstrum of an all-pole fit by the autocorrelation method, warped by `alpha`."""
    return all_pole_cepstrum(power, alpha, order, poles, power.shape[-1])


def all_pole_cepstrum(
    power: Float[Array, "frames bins"], alpha: Alpha, order: int, poles: int, points: int
) -> Float[Array, "frames order+1"]:
    """Compute `lpc_cepstrum`, with the all-pole fit read at so many `points`."""
    power = _positive(power)
    (alpha,) = like(power, alpha)
    omega, weights = _grid(power)
    # A trace of white noise keeps the fit to a pure tone stable.
    power += 10 * jnp.finfo(power.dtype).eps * power.mean(1, keepdims=True)
    lags = einsum("tb,mb->tm", power, _cosines(omega, poles + 1) * weights[None])
    i, j = np.indices((poles, poles))
    taps = map_in_blocks(lambda r: masked_solve(r[abs(i - j)], r[1:]), lags, _BLOCK)

    def inverse(points: int) -> Float[Array, "frames points"]:
        angles = np.outer(np.arange(1, poles + 1), np.linspace(0, np.pi, points))
        real, imaginary = (
            einsum("tm,mb->tb", taps, x) for x in like(taps, np.cos(angles), np.sin(angles))
        )
        return (1 - real) ** 2 + imaginary**2

    gain = einsum("tb,b->t", power * inverse(len(omega)), weights)
    return _warped_cepstrum(jnp.log(gain[:, None]) - jnp.log(inverse(points) + 1e-12), alpha, order)
