"""Calling one speaker's function for several speakers at once, as an accelerator needs."""

import collections
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays import round_up

T = TypeVar("T")

# By device. Calls that overlapped would each hold their memory, and be no quicker.
_LOCKS: dict[Any, threading.Lock] = collections.defaultdict(threading.Lock)


def together(function: Callable[..., T]) -> Callable[..., list[T]]:
    """`map` for arguments of one shape. One call is made as it is, and several are one `vmap`."""

    @jax.jit
    def mapped(shared: tuple, own: list[tuple]) -> list[T]:
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *own)
        results = jax.vmap(lambda x: function(*eqx.combine(x, shared)))(stacked)
        return [jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(own))]

    @functools.wraps(function)
    def call(*columns: Sequence[Any]) -> list[T]:
        rows = list(zip(*columns, strict=True))
        if len(rows) < 2:
            return [function(*row) for row in rows]
        # What all have in common, such as the model, is not mapped.
        same = jax.tree.map(lambda first, *others: all(x is first for x in others), *rows)
        padded = rows + rows[-1:] * (round_up(len(rows), 2) - len(rows))
        own = [eqx.filter(row, same, inverse=True) for row in padded]
        with _LOCKS[jax.default_device.value]:
            return jax.block_until_ready(mapped(eqx.filter(rows[0], same), own))[: len(rows)]

    return call
