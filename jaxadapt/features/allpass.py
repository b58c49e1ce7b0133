"""Frequency warping by the first-order all-pass filter `(z^-1 - alpha) / (1 - alpha z^-1)`.

A positive alpha stretches the low frequencies, so a longer vocal tract calls for a larger one.
The inverse of a warp is `-alpha`. All of this is differentiable in alpha to any order.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import as_float, einsum, like
from .._checks import amount, check_shape, warp_factor
from .._jit import jitted

Alpha = float | Float[Array, ""]


@jitted(alpha=warp_factor)
def allpass_frequency(alpha: Alpha, omega: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """Where the warp takes a frequency between 0 and pi.

    beta(w) = atan2((1 - a^2) sin w, (1 + a^2) cos w - 2a) = w + 2 atan(a sin w / (1 - a cos w))
    """
    omega = as_float(omega)
    (alpha,) = like(omega, alpha)
    return 2 * jnp.arctan(alpha * jnp.sin(omega) / (1 - alpha * jnp.cos(omega))) + omega


def allpass_slope(alpha: Alpha, omega: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The derivative of `allpass_frequency` in omega."""
    return (1 - alpha**2) / (1 + alpha**2 - 2 * alpha * jnp.cos(omega))


@jitted()
def allpass_compose(first: Alpha, second: Alpha) -> Float[Array, ""]:
    """The one warp that equals two in a row. From `a` to `b` is `allpass_compose(-a, b)`."""
    return jnp.divide(first + second, 1 + first * second)


@jitted("in_order", "out_order", alpha=warp_factor, in_order=amount, out_order=amount)
def allpass_matrix(
    alpha: Alpha, in_order: int, out_order: int
) -> Float[Array, "out_order+1 in_order+1"]:
    """The matrix that warps a cepstrum: the same map as SPTK's `freqt`.

    Column n is the power series of `((z + alpha) / (1 + alpha z))^n`. The result is that of
    warping the spectrum only if `in_order` is high enough to describe it.

    Example:
        ```python
        cepstrum = 0.5 ** jnp.arange(30.0)
        warped = allpass_matrix(0.46, len(cepstrum) - 1, 12) @ cepstrum
        ```
    """
    check_shape("alpha", alpha)
    a = as_float(alpha)
    # These are products, since the derivatives of a power are not finite at 0.
    decay = jnp.cumprod(jnp.full(out_order + 1, -a).at[0].set(1))
    series = jnp.concatenate([a[None], (1 - a**2) * decay[:-1]])
    lags = np.subtract.outer(*[np.arange(out_order + 1)] * 2)
    convolve = jnp.where(lags >= 0, series[np.abs(lags)], 0)

    def step(column: Array, _: None) -> tuple[Array, Array]:
        return einsum("ij,j->i", convolve, column), column

    return jax.lax.scan(step, jnp.zeros_like(series).at[0].set(1), length=in_order + 1)[1].T


@jitted(alpha=warp_factor)
def allpass_log_jacobian(alpha: Alpha, order: int) -> Float[Array, ""]:
    """`log det allpass_matrix(alpha, order, order)`, which is `M (M + 1) / 2 log(1 - alpha^2)`."""
    alpha = as_float(alpha)
    (size,) = like(alpha, order)
    return size * (size + 1) / 2 * jnp.log1p(-(alpha**2))
