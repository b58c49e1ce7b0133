"""Catching slips in the arguments of the core.

A wrong shape raises while the function is traced. A wrong value raises if it is concrete; under
the caller's `jit` or `vmap` it cannot, so the result is NaN.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ._arrays import shardable

T = TypeVar("T")
Verdict = Bool[Array, ""] | None  # None if it is known to hold
Rule = Callable[[str, Any, Mapping[str, Any]], Verdict]  # of a name, its value, and all arguments

_FOLDED = 1024  # entries; XLA takes long to work out what follows from a larger constant


class ShapeError(ValueError, AssertionError):
    """An AssertionError too, since released programs may catch that."""


def check_shape(name: str, value: Any, *expected: int | str) -> None:
    """A string stands for an axis of any size."""
    shape = jnp.shape(value)

    def fits(shape: Sequence[int]) -> bool:
        pairs = zip(shape, expected, strict=False)
        return len(shape) == len(expected) and all(isinstance(e, str) or n == e for n, e in pairs)

    if not fits(shape):
        wanted = ", ".join(map(str, expected)) + "," * (len(expected) == 1)
        hint = ": for a batch, use jax.vmap" if shape and fits(shape[1:]) else ""
        raise ShapeError(f"{name} has shape {shape}, not ({wanted}){hint}")


def require(holds: Callable[[Any], Any], value: Any, message: Callable[[Any], str]) -> Verdict:
    """`holds` takes NumPy or JAX arrays, and `message` the first entry for which it fails."""
    if isinstance(value, jax.core.Tracer):
        return holds(value).all()
    if not (fine := holds(value := np.asarray(value))).all():
        raise ValueError(message(value[~fine][0] if fine.shape == value.shape else value))
    return None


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
    hint = "; a number of samples goes in length="
    return require(
        lambda x: (abs(x) < 1) | (x != x),
        value,
        lambda x: f"{name} is {x}, and a warp lies between -1 and 1{hint * bool(x > 99)}",
    )


def whole(name: str, value: Any, _: object) -> Verdict:
    """One whole number, such as a length."""
    check_shape(name, value)
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return None
    return require(lambda x: x // 1 == x, value, lambda x: f"{name} is {x}, not a whole number")


def indices(name: str, value: Any, size: int, what: str) -> Verdict:
    """JAX would read another entry in place of one that is out of range."""
    return require(
        lambda x: (-size <= x) & (x < size),
        value,
        lambda x: f"{name} refers to number {x}, and there are {size} {what}",
    )


def _spoiled(fine: Bool[Array, ""], leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jnp.floating):  # a product, so that gradients are NaN as well
        return leaf * jnp.where(fine, 1, jnp.nan).astype(leaf.dtype)
    return leaf


def _opaque(argument: Any) -> Any:
    """Keeps the compiler off a model that the caller's jitted function closes over."""
    if not isinstance(argument, eqx.Module):
        return argument
    hide = jax.lax.optimization_barrier
    return jax.tree.map(lambda x: hide(x) if jnp.size(x) > _FOLDED else x, argument)


class _Jitted:
    """Not a closure with `lower` set on it: `jax.vmap` would copy that onto the mapped function."""

    __slots__ = "__dict__", "__weakref__", "_compiled", "_rules", "_signature"

    def __init__(
        self, function: Callable, static: Sequence[str], rules: Mapping[str, Rule]
    ) -> None:
        @functools.wraps(function)
        def hidden(*arguments: Any, **named: Any) -> Any:
            return function(*map(_opaque, arguments), **{k: _opaque(x) for k, x in named.items()})

        self._compiled, self._rules = jax.jit(shardable(hidden), static_argnames=static), rules
        self._signature = inspect.signature(function)
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        given = self._signature.bind(*arguments, **named).arguments
        own = ((name, rule) for name, rule in self._rules.items() if given.get(name) is not None)
        open_ = [x for name, rule in own if (x := rule(name, given[name], given)) is not None]
        result = self._compiled(*arguments, **named)
        if not open_:
            return result
        fine = functools.reduce(jnp.logical_and, open_)
        return jax.tree.map(functools.partial(_spoiled, fine), result)

    def __getattr__(self, name: str) -> Any:
        if name not in ("lower", "trace", "eval_shape", "clear_cache"):
            raise AttributeError(name)
        return getattr(self._compiled, name)

    def __repr__(self) -> str:
        return f"<jitted {self.__name__}>"

    def __reduce__(self) -> str:
        return self.__name__


def jitted(*static: str, **rules: Rule) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with `static` arguments, and a rule for each argument whose values can be wrong."""
    return lambda function: _Jitted(function, static, rules)
