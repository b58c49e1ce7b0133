"""Catching slips in the arguments of the core.

A wrong shape raises while the function is traced. A wrong value raises if it is concrete; under
the caller's `jit` or `vmap` it cannot, so the result is NaN.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

Verdict = Bool[Array, ""] | bool  # True itself, if it is known to hold
Rule = Callable[[str, Any, Mapping[str, Any]], Verdict]  # of a name, its value, and all arguments


def check_shape(name: str, value: Any, *expected: int | str) -> None:
    """Raise if the shape is not the expected one, in which a string is an axis of any size."""
    shape = jnp.shape(value)
    sizes = [None if isinstance(n, str) else n for n in expected]

    def fits(shape: Sequence[int]) -> bool:
        try:
            chex.assert_shape(np.broadcast_to(0, shape), sizes)
        except AssertionError:
            return False
        return True

    if not fits(shape):
        wanted = ", ".join(map(str, expected)) + ("," if len(expected) == 1 else "")
        hint = ": for a batch, use jax.vmap" if shape and fits(shape[1:]) else ""
        raise ValueError(f"{name} has shape {shape}, not ({wanted}){hint}")


def is_traced(tree: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def require(holds: Callable[[Any], Any], value: Any, message: Callable[[Any], str]) -> Verdict:
    """Raise unless `holds(value)` is all true; or for a traced value, return whether it is.

    `value` is an array, or a tuple of arrays of one shape. `holds` must take those of NumPy and
    of JAX. `message` is given the first entry that fails, or all of `value` if `holds` reduces it.
    """
    if is_traced(value):
        return holds(value).all()
    value = np.asarray(value)
    fine = holds(value)
    if not fine.all():
        raise ValueError(message(value[~fine][0] if fine.shape == value.shape else value))
    return True


def amount(name: str, value: Any, _: object) -> Verdict:
    """One number that is not negative, such as a prior in frames."""
    check_shape(name, value)
    return amounts(name, value, _)


def amounts(name: str, value: Any, _: object) -> Verdict:
    return require(lambda x: x >= 0, value, lambda x: f"{name} must be 0 or more, not {x}")


def positive(name: str, value: Any, _: object) -> Verdict:
    check_shape(name, value)
    return require(lambda x: x > 0, value, lambda x: f"{name} must be above 0, not {x}")


def warp_factor(name: str, value: Any, _: object) -> Verdict:
    """All-pass factors. NaN passes, since it already shows in the result."""

    def message(x: float) -> str:
        hint = "; a number of samples goes in length=" if x > 99 else ""
        return f"{name} is {x}, and a warp lies between -1 and 1{hint}"

    return require(lambda x: (abs(x) < 1) | (x != x), value, message)


def whole(name: str, value: Any, _: object) -> Verdict:
    """One whole number, such as a length."""
    check_shape(name, value)
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return True
    return require(lambda x: x // 1 == x, value, lambda x: f"{name} is {x}, not a whole number")


def indices(name: str, value: Any, size: int, what: str) -> Verdict:
    """JAX would read another entry in place of one that is out of range."""
    return require(
        lambda x: (-size <= x) & (x < size),
        value,
        lambda x: f"{name} refers to number {x}, and there are {size} {what}",
    )
