"""Loops of a fixed length that pass over their idle steps. They have every derivative."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Int

from ._arrays import arange, varying
from ._device import is_wide
from ._jit import is_eager

T = TypeVar("T")


def map_in_blocks(function: Callable[[Any], T], rows: Any, size: int | None = None) -> T:
    """`lax.map`, so that the work fits a core's cache; or in the wide layout, all rows at once."""
    if is_wide():
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows, batch_size=size)


def one_by_one(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function that needs no derivative. Under `vmap` it takes the speakers in turn.

    On a CPU that is quicker to compile and to run, since each speaker takes their own branches.
    """
    if is_eager(arguments):
        return function(*arguments)
    return sequential_vmap(function)(*arguments)


@custom_vmap
def batch_max(value: Array) -> Array:
    """The value, or under `vmap` the largest in the batch, so a branch on it stays a branch."""
    return value


batch_max.def_vmap(lambda _, __, value: (batch_max(value.max()), False))


def scan_first(
    count: Int[Array, ""],
    step: Callable[[T, Any], tuple[T, Any]],
    carry: T,
    xs: Any,
    reverse: bool = False,
) -> tuple[T, Any]:
    """`lax.scan` over the first `count` of `xs`. The other steps give zeros, and take no time.

    Under `vmap` all rows go on while any row has work, so a step past `count` must do no harm.
    """
    count = batch_max(count)
    step = jax.jit(step)
    carry = varying(carry)

    def idle(carry: T, x: Any) -> tuple[T, Any]:
        shapes = jax.eval_shape(step, carry, x)[1]
        return carry, jax.tree.map(lambda y: jnp.zeros(y.shape, y.dtype), shapes)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def maybe(carry: T, numbered: tuple[Array, Any]) -> tuple[T, Any]:
        branches = (lambda *given, f=f: varying(f(*given)) for f in (step, idle))
        number, x = numbered
        return jax.lax.cond(number < count, *branches, carry, x)

    numbers = arange(len(jax.tree.leaves(xs)[0]))
    return jax.lax.scan(maybe, carry, (numbers, xs), reverse=reverse)


def fold_first(
    count: Int[Array, ""], most: int, visit: Callable[[T, Array], T], carry: T, run: int
) -> T:
    """Fold `visit` over the numbers below `count`, and perhaps more, `run` at a time.

    Runs are passed over in groups, since a gradient pays for each branch that it meets.
    """
    runs = -(-most // run)
    size = math.isqrt(runs - 1) + 1
    numbers = arange(-(-runs // size) * size * run).reshape(-1, size, run)

    def one_run(carry: T, numbers: Array) -> tuple[T, None]:
        one = jax.checkpoint(lambda *given: (visit(*given), None), prevent_cse=False)
        return jax.lax.scan(one, carry, numbers)

    def group(carry: T, numbers: Array) -> tuple[T, None]:
        return scan_first(-((numbers[0, 0] - count) // run), one_run, carry, numbers)

    return scan_first(-(-count // (size * run)), group, carry, numbers)[0]


@eqx.filter_custom_jvp
def precomputed(value: T, inputs: Any, *, function: Callable[[Any], T]) -> T:
    """`function(inputs)`, whose `value` is at hand. The function is run only for a derivative.

    `function` should be the same object at each call, or it is traced anew.
    """
    return value


@eqx.filter_jit
def _tangent(function: Callable[[Any], T], inputs: Any, tangents: Any) -> T:
    """With a checkpoint, a gradient keeps nothing but the inputs until it knows what it needs."""
    return eqx.filter_jvp(eqx.filter_checkpoint(function), (inputs,), (tangents,))[1]


@precomputed.def_jvp
def _precomputed_jvp(
    primals: tuple, tangents: tuple, *, function: Callable[[Any], T]
) -> tuple[T, T]:
    return precomputed(*primals, function=function), _tangent(function, primals[1], tangents[1])
