"""The one linear solver behind every transform and analysis.

It does not call LAPACK: on CPUs, jaxlib's batched routines wait for the thread pool that they run
on, and hang for good when as many run at once as there are cores.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ._arrays import divide, einsum
from ._loops import map_in_blocks


def _whitener(matrix: Float[Array, "n n"], least: float) -> Float[Array, "n n"]:
    """The lower triangular `R` with `R @ matrix @ R.T = I`. No pivot is taken below `least`."""
    index = jnp.arange(len(matrix))

    # Row by row elimination. Each cleared column makes room for a column of the result.
    def eliminate(j: Array, work: Array) -> Array:
        factors = jnp.where(index > j, work[:, j] / jnp.maximum(work[j, j], least), 0)
        cleared = (index > j)[:, None] & (index == j)[None]
        return jnp.where(cleared, 0, work) - jnp.outer(factors, jnp.where(index == j, 1, work[j]))

    work = jax.lax.fori_loop(0, len(matrix), eliminate, matrix)
    scale = jax.lax.rsqrt(jnp.maximum(jnp.diagonal(work), least))
    return scale[:, None] * (jnp.tril(work, -1) + jnp.eye(len(matrix), dtype=matrix.dtype))


def _factor(
    gram: Float[Array, "n n"], free: Bool[ArrayLike, "*n"]
) -> tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, "n n"]]:
    """Scales that give the free entries a unit diagonal, the scaled matrix, and its whitener."""
    scale = jnp.sqrt(
        divide(jnp.asarray(free, gram.dtype), jax.lax.stop_gradient(jnp.diagonal(gram)))
    )
    unit = scale[:, None] * gram * scale[None, :]
    # A ridge just above rounding makes the factor safe.
    ridge = max(100 * float(jnp.finfo(gram.dtype).eps), 1e-10)
    safe = jax.lax.stop_gradient(unit) + ridge * jnp.eye(len(gram), dtype=gram.dtype)
    return scale, unit, _whitener(safe, ridge)


@jax.jit
def masked_solve(
    gram: Float[Array, "n n"], target: Float[Array, " n *rest"], free: Bool[ArrayLike, "*n"] = True
) -> Float[Array, " n *rest"]:
    """Solve `gram @ x = target` on the free entries, by default all. The others are 0.

    Directions that a positive semi-definite `gram` leaves undetermined stay near 0, so the result
    and its gradient are always finite.
    """
    scale, unit, root = _factor(gram, free)

    def times(x: Array) -> Array:
        return einsum("ij,j...->i...", unit, x)

    def solve(_: object, wanted: Array) -> Array:
        def improve(_: Array, x: Array) -> Array:
            whitened = einsum("kj,j...->k...", root, wanted - times(x))
            return x + einsum("ki,k...->i...", root, whitened)

        # Two steps of refinement take out the ridge's bias.
        return jax.lax.fori_loop(0, 3, improve, jnp.zeros_like(wanted))

    column = scale.reshape(-1, *[1] * (target.ndim - 1))
    return column * jax.lax.custom_linear_solve(times, column * target, solve, symmetric=True)


def log_determinant(gram: Float[Array, "n n"]) -> Float[Array, ""]:
    """Return the log determinant of a positive definite matrix."""
    return -2 * jnp.log(jnp.diagonal(_whitener(gram, 1e-30))).sum()


def log_evidence(
    gram: Float[Array, "n n"],
    target: Float[Array, " n"],
    free: Bool[Array, " n"],
    prior: Float[Array, "n n"],
    weights: Float[Array, " weights"],
) -> Float[Array, " weights"]:
    """`log E exp(x @ target - x @ gram @ x / 2)`, for x normal with precision `weight * prior`."""

    def parts(precision: Array) -> tuple[Array, Array]:
        scale, _, root = _factor(precision, free)
        whitened = einsum("ij,j->i", root, scale * target)
        diagonal = jnp.where(scale > 0, scale * jnp.diagonal(root), 1)
        return jnp.sum(whitened**2) / 2, jnp.log(diagonal).sum()

    fit, volume = map_in_blocks(lambda weight: parts(gram + weight * prior), weights)
    return fit + volume - parts(prior)[1] + free.sum().astype(gram.dtype) * jnp.log(weights) / 2
