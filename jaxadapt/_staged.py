"""`jax.lax`'s control flow, with the same arguments, for a function that is made of jitted stages.

Under `jit` or `vmap` each of these is its namesake. When the values are known, it runs in Python
instead. Then each stage is compiled once for all its callers, a branch that is not taken is never
compiled, and a stage may be the host's, such as a pass over speech that lies on disk.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool

from ._arrays import varying
from ._jit import is_eager, jitted

T = TypeVar("T")


def cond(condition: Bool[ArrayLike, ""], if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if isinstance(condition, jax.core.Tracer):
        return jax.lax.cond(condition, lambda: varying(if_true()), lambda: varying(if_false()))
    return if_true() if condition else if_false()


def while_loop(
    condition: Callable[[T], Bool[ArrayLike, ""]], step: Callable[[T], T], carry: T
) -> T:
    while is_eager(carry):
        if not condition(carry):
            return carry
        carry = step(carry)
    return jax.lax.while_loop(condition, lambda x: varying(step(x)), varying(carry))


def fori_loop(lower: int, upper: int, step: Callable[[Any, T], T], carry: T) -> T:
    numbers = np.arange(lower, upper, dtype=np.int32)
    if is_eager():
        return functools.reduce(lambda carry, number: step(number, carry), numbers, carry)
    return jax.lax.scan(lambda x, i: (varying(step(i, x)), None), varying(carry), numbers)[0]


@jitted()
def _stack(trees: list[T]) -> T:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def map(function: Callable[[Any], T], values: ArrayLike) -> T:
    if is_eager(values):
        return _stack([function(value) for value in np.asarray(values)])
    return jax.lax.map(function, values)
