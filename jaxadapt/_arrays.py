"""Array helpers shared by the core."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, Float, Int

T = TypeVar("T")

# Accelerators round products to fewer bits by default, and ours cancel large terms.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
# Indices are 32 bits wide even if float64 is allowed, since strict promotion would not mix the two.
arange = functools.partial(jnp.arange, dtype=jnp.int32)
UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def round_up(count: int, smallest: int) -> int:
    """Double `smallest` until it holds `count`. Few sizes mean few compilations."""
    return smallest << ((max(count, 1) - 1) // smallest).bit_length()


def round_up_finely(count: int, smallest: int) -> int:
    """As `round_up`, with a size halfway between each two."""
    return min(round_up(count, smallest), round_up(count, 3 * smallest // 2))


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


def take(values: Array, indices: Array) -> Array:
    """`values[indices]`, for indices that are known to be in range."""
    return values.at[indices].get(**UNCHECKED)


def reciprocal(x: Array) -> Array:
    """`1 / x`, for an `x` so small that the usual derivative, which squares it, would overflow."""
    return jnp.exp(-jnp.log(x))


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm, for an `x` so small that the usual second derivative would overflow."""
    return jnp.log(x)


log.defjvps(lambda change, _, x: change * reciprocal(x))


def like(array: Array, *numbers: ArrayLike) -> list[Array]:
    """Cast some settings to the precision of the data, whatever NumPy made of them."""
    return [jnp.asarray(x).astype(array.dtype) for x in numbers]


def as_float(number: ArrayLike) -> Array:
    """A float keeps its own precision. A Python number or an integer gets the default one."""
    dtype = jnp.result_type(number)
    return jnp.asarray(number, dtype if jnp.issubdtype(dtype, jnp.floating) else float)


def _types(tree: Any) -> list[Any]:
    return [jax.typeof(x) for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]


def _mesh(tree: Any) -> AbstractMesh:
    """The current mesh, or else the one that some array is on. It may be empty."""
    current = jax.sharding.get_abstract_mesh()
    meshes = current, *(aval.sharding.mesh for aval in _types(tree))
    return next((mesh for mesh in meshes if not mesh.empty), current)


@functools.partial(jax.jit, static_argnums=2, keep_unused=True)
def _replicate(x: Array, _: Any, mesh: AbstractMesh) -> Array:
    """Outside `jax.set_mesh`, only arrays that are already on the mesh can name its devices."""
    return jax.reshard(x, NamedSharding(mesh, PartitionSpec()))


def varying(tree: T, source: Any = None) -> T:
    """Say that the arrays in `tree` may differ by device as those in `source` do, or in any way.

    A loop's carry needs that if it starts as a constant. So does whatever we take a gradient in,
    or `shard_map` silently sums the gradient over the devices, and so over other speakers.
    """
    mesh = _mesh(source)
    axes = mesh.manual_axes
    if source is not None:
        axes = tuple(a for a in axes if any(a in aval.mat.varying for aval in _types(source)))

    def cast(x: Array) -> Array:
        if mesh.explicit_axes and jax.typeof(x).sharding.mesh.empty:
            x = _replicate(x, list(filter(eqx.is_array, jax.tree.leaves(source))), mesh)
        elif mesh.auto_axes and jax.typeof(x).sharding.mesh.empty:
            x = jnp.add(x, jnp.zeros_like(x))  # `vmap` cannot split what is on no mesh
        same = tuple(axis for axis in axes if axis not in jax.typeof(x).mat.varying)
        return jax.lax.pcast(x, same, to="varying") if same else x

    return jax.tree.map(lambda x: cast(x) if eqx.is_array(x) else x, tree)


def shardable(function: Callable[..., T]) -> Callable[..., T]:
    """Let a function be mapped over speakers that are on several devices. It goes inside `jit`.

    On a mesh's explicit axes, `vmap` cannot work out the layout of many gathers, scatters, reshapes
    and loops. So the compiler lays out the inside, and the result is split on mapped axes alone.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> T:
        arrays, rest = eqx.partition((arguments, named), eqx.is_array)

        def run(arrays: Any) -> T:
            arguments, named = eqx.combine(varying(arrays, arrays), rest)
            return function(*arguments, **named)

        mesh = _mesh(arrays)
        if not mesh.explicit_axes:
            return run(arrays)
        with jax.sharding.use_abstract_mesh(mesh):
            whole = PartitionSpec()
            return jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=whole)(arrays)

    return call
