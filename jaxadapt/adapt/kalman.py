"""Incremental adaptation as a Kalman recursion (Watanabe and Nakamura's MACROS)."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import einsum, like, round_up
from .._checks import amount, check_shape
from .._jit import jitted
from .._loops import map_in_blocks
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
    """Start with certainty in the model's means. `diagonal` keeps only variances."""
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


# A gradient redoes the update, or it would keep every covariance several times for each dimension.
@functools.partial(jax.checkpoint, prevent_cse=False)
def _update(
    matrices: Float[Array, "classes width width"] | None, u0: Float[Array, ""], gaussian: tuple
) -> tuple[Float[Array, " width"], Float[Array, "width *width"]]:
    """Return the shift of one mean from its prediction, and its new covariance."""
    q, residual, variance, count, own_class = gaussian
    if matrices is not None:
        a = matrices[0 if own_class is None else own_class]
        q = einsum("ij,j->i", a**2, q) if q.ndim == 1 else einsum("ij,jk,lk->il", a, q, a)
    if q.ndim == 1:
        q += variance / u0
        gain = q / (variance + count * q)
        return gain * residual, gain * variance
    return _observe((q + q.T) / 2 + jnp.diag(variance / u0), residual, variance, count)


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
        state: The state from `kalman_init` or from the step before.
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

        chunks = jax.tree.map(lambda x: jnp.stack([x, x]), statistics)
        state, _ = jax.lax.scan(step, kalman_init(mixtures), chunks)
        ```
    """
    check_statistics(mixtures, statistics)
    has_frames = statistics.occupancy.any()
    # Dynamics that were estimated from no frames may be NaN, which would reach the gradient.
    dynamics = jax.tree.map(lambda x: jnp.where(has_frames, x, 0), dynamics)
    current = kalman_mixtures(mixtures, state)
    u0 = like(state.means, u0)[0].clip(_LEAST_PRIOR)
    means = (current if dynamics is None else apply_transform(current, dynamics)).means
    residuals = statistics.first - mixtures.per_dimension(statistics.occupancy) * means
    covariances = state.covariances
    by_stream = dynamics.classes if dynamics else None
    for stream, (part, width) in enumerate(zip(mixtures.parts, mixtures.streams, strict=True)):
        classes = None if by_stream is None else by_stream[..., stream]
        own = jnp.s_[:, :, part, :width][: covariances.ndim]
        q = state.covariances[own]
        counts = statistics.occupancy[..., stream]
        arrays = q, residuals[..., part], mixtures.variances[..., part], counts, classes
        gaussians = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), arrays)
        size = round_up(_BLOCK_ENTRIES // q[0, 0].size, 1)
        matrices = None if dynamics is None else dynamics.matrix[:, part, part]
        shift, after = map_in_blocks(functools.partial(_update, matrices, u0), gaussians, size)
        means = means.at[..., part].add(shift.reshape(q.shape[:3]))
        covariances = covariances.at[own].set(after.reshape(q.shape))
    new = KalmanState(means, covariances)
    return jax.tree.map(functools.partial(jnp.where, has_frames), new, state)
