"""Feature-space MLLR and the maximum likelihood linear transform (Gales, 1998 and 1999)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import divide, einsum, varying, zero_padding
from .._checks import amount, amounts, check_shape, whole
from .._jit import jitted
from .._solve import log_determinant, masked_solve
from ..hmm.alignment import Alignment
from ..hmm.blocks import Blocks
from ..hmm.expectation import Weights, fold_aligned, without_garbage
from ..hmm.mixtures import (
    Mixtures,
    Natural,
    Terms,
    check_mixtures,
    own_states,
    robust_variances,
    split_terms,
)
from ..hmm.speech import Speech, fits_mixtures
from ..hmm.statistics import Additive, Statistics, weighted_score
from .structure import finite_prior, highest_rung, ladder_rungs

_SWEEPS = 40
_MLLT_SWEEPS = 20


class FeatureStatistics(Additive):
    """What a transform of features needs to know of the speech. They take `+`, `-` and a factor.

    With `xi = [1, x]`, and sums over frames and Gaussians:

    Attributes:
        gram: `G_i = sum (gamma / s2_i) xi xi^T` for each dimension i.
        target: `k_i = sum (gamma mu_i / s2_i) xi`.
        frames: The sum of gamma.
    """

    gram: Float[Array, "dim dim+1 dim+1"]
    target: Float[Array, "dim dim+1"]
    frames: Float[Array, ""]


class FeatureTransform(eqx.Module):
    """`x -> matrix @ x + offset`. Call it on features.

    `second @ first` is the transform that does one after the other.

    Attributes:
        matrix: Log-likelihoods of transformed features lack `log |det matrix|` per frame.
        offset: The offset.
        frames: The amount of speech that it was estimated from.
        rung: Which of the offered structures that was enough for; -1 if none.
        gain: The rise in the expected log-likelihood of that speech, with the determinant.
    """

    matrix: Float[Array, "dim dim"]
    offset: Float[Array, " dim"]
    frames: Float[Array, ""] | None = None
    rung: Int[Array, ""] | None = None
    gain: Float[Array, ""] | None = None

    @jax.jit
    def __call__(self, features: Float[ArrayLike, "frames dim"]) -> Float[Array, "frames dim"]:
        check_shape("the transform's matrix", self.matrix, "dim", "columns")
        check_shape("features", features, "frames", self.matrix.shape[1])
        return einsum("ij,tj->ti", self.matrix, features) + self.offset[None]

    @classmethod
    def linear(cls, matrix: Float[ArrayLike, "dim columns"]) -> "FeatureTransform":
        matrix = jnp.asarray(matrix)
        return cls(matrix, jnp.zeros_like(matrix[:, 0]))

    @jax.jit
    def __matmul__(self, first: "FeatureTransform") -> "FeatureTransform":
        offset = self(first.offset[None])[0]
        return FeatureTransform(einsum("ij,jk->ik", self.matrix, first.matrix), offset)


def _from_gradients(
    mixtures: Mixtures, features: Float[Array, "*frames dim"], gradients: Terms, shares: Array
) -> FeatureStatistics:
    """Read the statistics off the gradients of the posterior-weighted scores.

    A frame's gradient in `x` is the sum of `gamma mu / s2`, and in `x^2` that of `-gamma / 2 s2`.
    """
    arrays = features, *split_terms(mixtures, gradients)
    features, linear, square = (x.reshape(-1, mixtures.dim) for x in arrays)
    extended = jnp.pad(features, [(0, 0), (1, 0)], constant_values=1)
    gram = einsum("ti,tjk->ijk", -2 * square, extended[:, :, None] * extended[:, None])
    return FeatureStatistics(gram, einsum("ti,tj->ij", linear, extended), shares.sum())


@jitted(states=own_states, length=whole)
def accumulate_features(
    mixtures: Mixtures,
    features: Float[Array, "frames dim"],
    occupancy: Float[Array, "frames chosen"],
    states: Int[Array, " chosen"] | None = None,
    length: Int[ArrayLike, ""] | None = None,
) -> FeatureStatistics:
    """Accumulate one utterance's statistics for `fmllr`. The arguments are `accumulate`'s."""
    _, (_, gradients) = weighted_score(mixtures, features, occupancy, states, length)
    features = zero_padding(features, length)
    return _from_gradients(mixtures, features, gradients, zero_padding(occupancy, length))


@jitted(scans=True, speech=fits_mixtures)
def accumulate_speech_features(
    mixtures: Mixtures, speech: Speech, alignment: Alignment, weights: Weights = None
) -> FeatureStatistics:
    """Accumulate a speaker's statistics for `fmllr`. The arguments are `accumulate_speech`'s."""

    def visit(
        sums: FeatureStatistics, blocks: Blocks, model: Natural, terms: Terms, shares: Array
    ) -> FeatureStatistics:
        _, gradients = blocks.gradients(model, terms, shares)
        features, _ = split_terms(mixtures, terms)
        return sums + _from_gradients(mixtures, features, gradients, shares)

    dim = mixtures.dim
    shapes = FeatureStatistics(*map(jnp.empty, [(dim, dim + 1, dim + 1), (dim, dim + 1), ()]))
    alignment = without_garbage(speech, alignment)
    return fold_aligned(visit, shapes, mixtures, speech, alignment, weights)


def _objective(statistics: FeatureStatistics, rows: Float[Array, "dim dim+1"]) -> Float[Array, ""]:
    """Return the objective of `fmllr`, without the determinant's term."""
    halfway = statistics.target - einsum("ijk,ik->ij", statistics.gram, rows) / 2
    return jnp.sum(rows * halfway)


def _maximize(
    statistics: FeatureStatistics, free: Bool[Array, "dim dim+1"], iterations: int
) -> Float[Array, "dim dim+1"]:
    """Set each row of `[offset, matrix]` in turn to its best value, given the others."""
    dim = len(free)
    gram = statistics.gram
    identity = jnp.eye(dim, dim + 1, 1, gram.dtype)
    inverses = jax.vmap(masked_solve, (0, None, 0))(gram, jnp.eye(dim + 1, dtype=gram.dtype), free)
    # Where each row would go if there were no determinant.
    residual = statistics.target - einsum("ijk,ik->ij", gram, identity)
    plain = identity + einsum("ijk,ik->ij", inverses, residual)

    def update(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, inverse = carry
        cofactors = jnp.pad(inverse[:, i], (1, 0))  # up to a scale
        direction = einsum("jk,k->j", inverses[i], cofactors)
        # Along `direction` the determinant is b + a t, and the best t solves t (b + a t) = frames.
        a = jnp.sum(cofactors * direction)
        b = jnp.sum(cofactors * plain[i])
        root = jnp.sqrt(b**2 + 4 * a * statistics.frames + 1e-20)
        # In MLLT b is 0 but for rounding, and the roots tie. Then the row keeps its sign.
        root = jnp.where(b < -1e-2 * root, -root, root)
        row = plain[i] + direction * 2 * statistics.frames / (b + root)
        moved = einsum("j,jk->k", (row - rows[i])[1:], inverse)
        return rows.at[i].set(row), inverse - jnp.outer(inverse[:, i], moved) / (1 + moved[i])

    def sweep(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, inverse = jax.lax.fori_loop(0, dim, update, carry)
        # A step of Newton's method takes out the rounding that the updates left in the inverse.
        error = identity[:, 1:] - einsum("ij,jk->ik", rows[:, 1:], inverse)
        return rows, inverse + einsum("ij,jk->ik", inverse, error)

    start = varying((identity, identity[:, 1:]), statistics)
    return jax.lax.fori_loop(0, iterations, sweep, start)[0]


@jitted("iterations", min_frames=amounts, prior=amount)
def fmllr(
    mixtures: Mixtures,
    statistics: FeatureStatistics,
    mask: Bool[ArrayLike, "*rungs dim dim+1"] | None = None,
    *,
    min_frames: Float[ArrayLike, "*rungs"] | None = None,
    prior: Float[ArrayLike, ""] | None = None,
    iterations: int = _SWEEPS,
) -> FeatureTransform:
    """The affine transform of a speaker's features that best fits them to the model.

    Rows `w_i` of `[offset, matrix]` maximise, on their free entries,

        frames log |det matrix| + sum_i (w_i k_i - w_i G_i w_i / 2)

    Args:
        mixtures: The model.
        statistics: The speaker's, from `accumulate_features` or `accumulate_speech_features`.
        mask: The free entries, or a ladder of them, as for `mllr`. They may cross streams.
        min_frames: The frames that each mask needs, as for `mllr`.
        prior: How many frames of speech drawn from the model itself to add, which pull the
            transform toward the identity.
        iterations: How many times each row is updated.

    Example:
        ```python
        transform = fmllr(mixtures, accumulate_speech_features(mixtures, speech, alignment))
        moved = transform(features)
        ```
    """
    check_mixtures(mixtures)
    check_shape("statistics.target", statistics.target, mixtures.dim, mixtures.dim + 1)
    frame = None if prior is None else model_frame(mixtures)
    return fmllr_toward(frame, statistics, prior, mask, min_frames, iterations)


@jitted("iterations", prior=amount)
def fmllr_toward(
    frame: FeatureStatistics | None,
    statistics: FeatureStatistics,
    prior: Float[ArrayLike, ""] | None,
    mask: Bool[ArrayLike, "*rungs dim dim+1"] | None = None,
    min_frames: Float[ArrayLike, "*rungs"] | None = None,
    iterations: int = _SWEEPS,
) -> FeatureTransform:
    """Run `fmllr` with a given `model_frame`, which is costly and the same for every speaker."""
    dim = len(statistics.target)
    masks, needs = ladder_rungs(mask, min_frames, prior, [slice(0, dim)])
    # Frames that are all alike would be stretched without limit.
    weight = statistics.gram[:, 0, 0]
    first = jnp.diagonal(statistics.gram[:, 0, 1:])
    second = einsum("iii->i", statistics.gram[:, 1:, 1:])
    varied = jnp.all(second - divide(first**2, weight) > 1e-3 * statistics.frames + 1e-4 * second)
    rung = highest_rung(jnp.where(varied, statistics.frames, 0), needs)
    observed = statistics
    if frame is not None and prior is not None:
        statistics += finite_prior(prior, observed.gram.dtype) * frame
    rows = _maximize(statistics, masks[rung] & (rung >= 0), iterations)
    gain = _objective(observed, rows) - _objective(observed, jnp.eye(dim, dim + 1, 1, rows.dtype))
    gain += observed.frames * log_determinant(einsum("ij,kj->ik", rows[:, 1:], rows[:, 1:])) / 2
    return FeatureTransform(rows[:, 1:], rows[:, 0], observed.frames, rung, gain)


@jitted()
def model_frame(mixtures: Mixtures) -> FeatureStatistics:
    """The expected statistics of one frame drawn from the model, with its states equally likely."""
    shares = jax.ops.segment_sum(mixtures.weights.mT, mixtures.codebooks, len(mixtures.means))
    share, mean, variance = (
        x.reshape(-1, mixtures.dim)
        for x in (mixtures.per_dimension(shares), mixtures.means, robust_variances(mixtures))
    )
    precisions = share / variance / len(mixtures.codebooks)
    extended = jnp.pad(mean, [(0, 0), (1, 0)], constant_values=1)

    def gram(precision: Float[Array, " gaussians"]) -> Float[Array, "dim+1 dim+1"]:
        spread = jnp.pad(einsum("g,gj->j", precision, variance), (1, 0))
        return einsum("gj,gk->jk", precision[:, None] * extended, extended) + jnp.diag(spread)

    target = einsum("gi,gj->ij", precisions * mean, extended)
    return FeatureStatistics(jax.lax.map(gram, precisions.T), target, jnp.ones((), mean.dtype))


@jax.jit
def mllt(
    mixtures: Mixtures, statistics: Statistics, features: FeatureStatistics
) -> Float[Array, "dim dim"]:
    """The matrix that, applied to features and means alike, best suits diagonal variances."""
    dim = mixtures.dim
    count = mixtures.per_dimension(statistics.occupancy).reshape(-1, dim)
    mean, variance, first = (
        x.reshape(-1, dim) for x in (mixtures.means, mixtures.variances, statistics.first)
    )
    outer = (first - count * mean / 2)[:, :, None] * mean[:, None]
    cross = einsum("gi,gjk->ijk", 1 / variance, outer)
    gram = features.gram.at[:, 1:, 1:].add(-cross - cross.mT)  # now of x - mu
    free = jnp.ones((dim, dim + 1), bool).at[:, 0].set(False)
    residuals = FeatureStatistics(gram, 0 * features.target, features.frames)
    return _maximize(residuals, free, _MLLT_SWEEPS)[:, 1:]
