"""Incremental adaptation as a Kalman recursion (Watanabe and Nakamura's MACROS)."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import einsum, like
from .._checks import amount, check_shape
from .._device import is_wide
from .._jit import jitted
from ..hmm.mixtures import Mixtures, check_mixtures, replace
from ..hmm.statistics import Statistics, check_statistics
from .transform import Transform, apply_transform, own_classes

_BLOCK_ENTRIES = 2**15  # of the covariances that are updated together; they fit a core's cache
_LEAST_PRIOR = 1e-10  # frames; it keeps the covariances of unseen Gaussians finite


class KalmanState(eqx.Module):
    """A normal posterior over the mean of each Gaussian.

    Attributes:
        means: The posterior means m, which are the adapted model's.
        covariances: The posterior covariances Q. Row i holds the covariances within its stream.
            If they are diagonal, the last axis is left out.
    """

    means: Float[Array, "codebooks components dim"]
    covariances: Float[Array, "codebooks components dim *width"]


@jitted("diagonal")
def kalman_init(mixtures: Mixtures, *, diagonal: bool = False) -> KalmanState:
    """Certainty in the model's own means. `diagonal` keeps only variances, for large models."""
    check_mixtures(mixtures)
    width = () if diagonal else (max(mixtures.streams),)
    return KalmanState(
        mixtures.means, jnp.zeros((*mixtures.means.shape, *width), mixtures.means.dtype)
    )


@jitted()
def kalman_mixtures(mixtures: Mixtures, state: KalmanState) -> Mixtures:
    """The adapted model: `mixtures` with the posterior's means."""
    check_shape("state.means", state.means, *mixtures.means.shape)
    return replace(mixtures, means=state.means)


def _observe(
    covariance: Float[Array, "width width"],
    residual: Float[Array, " width"],
    variance: Float[Array, " width"],
    count: Float[Array, ""],
) -> tuple[Float[Array, " width"], Float[Array, "width width"]]:
    """The shift of one mean and its new covariance, given `residual = f - n p`.

    The noise is diagonal, so the dimensions can be observed in turn, and nothing is inverted.
    """

    # The row is carried along, as reading it from the matrix in mid-update would copy the matrix.
    def one(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift, covariance, row = carry
        gain = 1 / (variance[j] + count * row[j])
        shift += row * (gain * (residual[j] - count * shift[j]))
        # The subtraction would leave only rounding of a vague prediction's own row and column.
        at_j = jnp.arange(len(row)) == j
        rest = covariance - count * gain * jnp.outer(row, row)
        covariance = jnp.where(at_j[:, None] | at_j[None], variance[j] * gain * covariance, rest)
        return shift, covariance, covariance[j + 1]

    start = jnp.zeros_like(residual), covariance, covariance[0]
    return jax.lax.fori_loop(0, len(residual), one, start)[:2]


class _Block(NamedTuple):
    """Some Gaussians of one stream."""

    covariance: Float[Array, "gaussians width *width"]
    residual: Float[Array, "gaussians width"]
    variance: Float[Array, "gaussians width"]
    occupancy: Float[Array, " gaussians"]
    classes: Int[Array, " gaussians"] | None


def _block_size(gaussians: int, entries: int) -> int:
    if is_wide():
        return gaussians
    most = max(1, min(gaussians, _BLOCK_ENTRIES // entries))
    return next(size for size in range(most, 0, -1) if gaussians % size == 0)


# A gradient redoes each block, or it would keep every covariance several times for each dimension.
@functools.partial(jax.checkpoint, prevent_cse=False)
def _update(
    matrices: Float[Array, "classes width width"] | None, u0: Float[ArrayLike, ""], block: _Block
) -> tuple[Float[Array, "gaussians width"], Float[Array, "gaussians width *width"]]:
    """The shifts of the means from their predictions, and the new covariances."""
    q, residual, variance, count, classes = block
    if matrices is not None:
        a, each = (matrices[0], "") if classes is None else (matrices[classes], "g")
        if q.ndim == 2:
            q = einsum(f"{each}ij,gj->gi", a**2, q)
        else:
            q = einsum(f"{each}lk,ikg->lig", a, einsum(f"{each}ij,gjk->ikg", a, q))
            q = jnp.moveaxis(q + q.swapaxes(0, 1), 2, 0) / 2
    if q.ndim == 2:
        q += variance / u0
        gain = q / (variance + count[:, None] * q)
        return gain * residual, gain * variance
    q += (variance / u0)[:, None] * jnp.eye(q.shape[1], dtype=q.dtype)[None]
    if is_wide():
        return jax.vmap(_observe)(q, residual, variance, count)
    # A short chunk leaves most Gaussians unseen.
    return jax.lax.cond(
        count.any(),
        jax.vmap(_observe),
        lambda *_: (jnp.zeros_like(residual), q),
        *(q, residual, variance, count),
    )


@jitted(dynamics=own_classes, u0=amount)
def kalman_step(
    mixtures: Mixtures,
    state: KalmanState,
    statistics: Statistics,
    dynamics: Transform | None = None,
    u0: Float[ArrayLike, ""] = 10.0,
) -> KalmanState:
    """Predict by `dynamics`, (A, v), and correct by one chunk's statistics, n and f.

        P  = S / u0 + A Q A^T             p  = A m + v
        Q' = (P^-1 + n S^-1)^-1           m' = p + Q' S^-1 (f - n p)

    Args:
        mixtures: The model. Its variances, S, stay fixed.
        state: From `kalman_init` or the step before.
        statistics: The chunk's statistics. If they have no frames, as when the chunk is only
            padding, the state stays exactly as it is.
        dynamics: How the means have moved since the last chunk. By default they have not.
        u0: That prediction's weight, in frames. Infinity gives plain incremental MLLR, and 0
            takes the chunk's own mean wherever it has frames.

    Example:
        ```python
        def step(state, statistics):
            dynamics = mllr(kalman_mixtures(mixtures, state), statistics, prior=100.0)
            return kalman_step(mixtures, state, statistics, dynamics), None

        state, _ = jax.lax.scan(step, kalman_init(mixtures), chunks)
        ```
    """
    check_statistics(mixtures, statistics)
    has_frames = statistics.occupancy.any()
    # Dynamics that were estimated from no frames may be NaN, which would reach the gradient.
    dynamics = jax.tree.map(lambda x: jnp.where(has_frames, x, 0), dynamics)
    current = kalman_mixtures(mixtures, state)
    u0 = like(state.means, u0)[0].clip(_LEAST_PRIOR)
    predicted = (current if dynamics is None else apply_transform(current, dynamics)).means
    residuals = statistics.first - mixtures.per_dimension(statistics.occupancy) * predicted
    full = state.covariances.ndim == 4
    shifts = []
    covariances = []
    for stream, (part, width) in enumerate(zip(mixtures.parts, mixtures.streams, strict=True)):
        classes = (
            None if dynamics is None or dynamics.classes is None else dynamics.classes[..., stream]
        )
        q = state.covariances[:, :, part, :width] if full else state.covariances[:, :, part]
        counts = statistics.occupancy[..., stream]
        arrays = _Block(q, residuals[..., part], mixtures.variances[..., part], counts, classes)
        size = _block_size(counts.size, q[0, 0].size)
        blocks = jax.tree.map(lambda x, size=size: x.reshape(-1, size, *x.shape[2:]), arrays)
        matrices = None if dynamics is None else dynamics.matrix[:, part, part]
        shift, after = jax.lax.map(functools.partial(_update, matrices, u0), blocks)
        shifts.append(shift.reshape(*counts.shape, width))
        padding = [(0, 0)] * 3 + [(0, max(mixtures.streams) - width)]
        covariances.append(jnp.pad(after.reshape(q.shape), padding[: q.ndim]))
    new = KalmanState(predicted + jnp.concatenate(shifts, 2), jnp.concatenate(covariances, 2))
    return jax.tree.map(functools.partial(jnp.where, has_frames), new, state)
