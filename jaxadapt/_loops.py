"""Loops whose length depends on the data, and how `vmap`, sharding and `grad` treat them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, Float, Int

T = TypeVar("T")


def _varying(tree: T) -> T:
    """In `shard_map`, a carry that starts as a constant must say that it will differ by device."""
    manual = jax.sharding.get_abstract_mesh().manual_axes

    def cast(x: Array) -> Array:
        same = tuple(axis for axis in manual if axis not in jax.typeof(x).mat.varying)
        return jax.lax.pcast(x, same, to="varying") if same else x

    return jax.tree.map(cast, tree)


def loop(stop: Int[ArrayLike, ""], step: Callable[[Array, T], tuple[Array, T]], carry: T) -> T:
    """From index 0, call `step` for the next index and carry, until the index reaches `stop`."""
    start, stop = _varying((jnp.int32(0), carry)), jnp.asarray(stop).astype(jnp.int32)
    return jax.lax.while_loop(lambda state: state[0] < stop, lambda state: step(*state), start)[1]


def repeat(count: Int[ArrayLike, ""], visit: Callable[[Array, T], T], carry: T) -> T:
    return loop(count, lambda index, carry: (index + 1, visit(index, carry)), carry)


def when(needed: Bool[Array, ""], change: Callable[[T], T], carry: T) -> T:
    return jax.lax.cond(needed, change, lambda same: same, _varying(carry))


def each_chosen(chosen: Bool[Array, " items"], visit: Callable[[Array, T], T], carry: T) -> T:
    """Fold `visit` over the indices where `chosen` is true. The others cost nothing."""
    indices = jnp.where(chosen, jnp.arange(len(chosen), dtype=jnp.int32), len(chosen))

    def step(start: Array, carry: T) -> tuple[Array, T]:
        index = indices.min(where=indices >= start, initial=len(chosen))
        return index + 1, visit(index, carry)

    return loop(indices.max(where=chosen, initial=-1) + 1, step, carry)


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """On CPUs, let `vmap` take the members of a batch one after another.

    Side by side, each would wait for the slowest at every step, and slices would become gathers.
    The result has no derivative: see `untraceable`.
    """
    looped = custom_vmap(function)

    @looped.def_vmap
    def rule(_: int, batched: Any, *arguments: Any) -> tuple[T, Any]:
        flags, leaves = jax.tree.leaves(batched), jax.tree.leaves(arguments)
        rebuild = functools.partial(jax.tree.unflatten, jax.tree.structure(arguments))

        def every(leaves: list[Array]) -> T:
            def one(rows: list[Array | None]) -> T:
                own = (x if row is None else row for x, row in zip(leaves, rows, strict=True))
                return looped(*rebuild(own))

            return jax.lax.map(one, [x if f else None for x, f in zip(leaves, flags, strict=True)])

        layouts = [jax.typeof(x).sharding for x, flag in zip(leaves, flags, strict=True) if flag]
        if jax.default_backend() != "cpu":
            result = jax.vmap(function, rebuild(0 if f else None for f in flags))(*arguments)
        elif split := next((layout for layout in layouts if layout.spec[0]), None):
            rows = PartitionSpec(split.spec[0])
            specs = [rows if flag else PartitionSpec() for flag in flags]
            leaves = jax.reshard(leaves, [split.update(spec=spec) for spec in specs])
            result = jax.shard_map(
                every, mesh=split.mesh, in_specs=(specs,), out_specs=rows, check_vma=False
            )(leaves)
        else:
            result = every(leaves)
        return result, jax.tree.map(lambda _: True, result)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        fixed = jax.lax.optimization_barrier(jax.lax.stop_gradient(arguments))
        return untraceable(looped(*fixed), arguments)

    return call


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)


@jax.custom_jvp
def _with_nan_slope(value: Array, _: Float[Array, ""]) -> Array:
    return value


@_with_nan_slope.defjvp
def _nan_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = primals[0]
    return _with_nan_slope(*primals), jnp.full_like(value, jnp.nan) * tangents[1].astype(
        value.dtype
    )


def untraceable(result: T, causes: Any) -> T:
    """`result`, whose derivative in `causes` is not worked out. It is NaN, never a silent zero."""
    floats = filter(_is_float, jax.tree.leaves(causes))
    cause = sum(jnp.ravel(x)[:1].sum().astype(jnp.float32) for x in floats)
    return jax.tree.map(lambda x: _with_nan_slope(x, cause) if _is_float(x) else x, result)
