"""Array helpers shared by the core."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

# Accelerators round products to fewer bits by default, and ours cancel large terms.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


def is_real(frames: int, length: Int[ArrayLike, ""] | None) -> Bool[Array, " frames"]:
    """Which frames are not padding."""
    return jnp.arange(frames) < (frames if length is None else length)


def zero_padding(
    values: Float[Array, "frames n"], length: Int[ArrayLike, ""] | None
) -> Float[Array, "frames n"]:
    """Clear the padding first, since a NaN masked any later would still reach the gradient."""
    return values if length is None else jnp.where(is_real(len(values), length)[:, None], values, 0)


def divide(top: Array, bottom: Array, otherwise: ArrayLike = 0.0) -> Array:
    """`top / bottom` where `bottom` is clearly positive, with a finite gradient everywhere."""
    usable = bottom > 1e-10
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), otherwise)


def like(array: Array, *numbers: ArrayLike) -> list[Array]:
    """Settings in the precision of the data, whatever NumPy made of them."""
    return [jnp.asarray(x).astype(array.dtype) for x in numbers]


def as_float(number: ArrayLike) -> Array:
    """In its own precision, or the default one for a Python number or an integer."""
    dtype = jnp.result_type(number)
    return jnp.asarray(number, dtype if jnp.issubdtype(dtype, jnp.floating) else float)
