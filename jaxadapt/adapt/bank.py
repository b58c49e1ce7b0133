"""Adaptation from one utterance, by the statistics of similar speakers (Matsunami et al.)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import divide, einsum, is_real, like, zero_padding
from .._checks import amount, check_shape, positive, whole
from .._jit import jitted
from ..hmm.mixtures import Mixtures, score
from ..hmm.statistics import Statistics
from .map import map_estimate


@jitted(length=whole)
def speaker_scores(
    gmms: Mixtures, features: Float[Array, "frames dim"], length: Int[ArrayLike, ""] | None = None
) -> Float[Array, " speakers"]:
    """Each speaker's log-likelihood per frame, on the louder half of the frames.

    Args:
        gmms: Each speaker's `train_gmm`, stacked as `vmap` returns them.
        features: The new speaker's features. The first column, c0, tells how loud a frame is.
        length: The number of real frames, if `features` is padded.
    """
    check_shape("gmms.means", gmms.means, "speakers", 1, "components", "dim")
    check_shape("features", features, "frames", gmms.dim)
    real = is_real(len(features), length)
    order = jnp.argsort(jnp.where(real, -features[:, 0], jnp.inf))[: (len(features) + 1) // 2]
    kept = (real.sum() + 1) // 2
    louder = zero_padding(features[order], kept)

    def total(gmm: Mixtures) -> Float[Array, ""]:
        return zero_padding(score(gmm, louder), kept).sum()

    return divide(jax.lax.map(total, gmms), kept.astype(features.dtype))


@jitted()
def speaker_weights(
    scores: Float[Array, " speakers"],
    select: Int[ArrayLike, ""],
    temperature: Float[ArrayLike, ""] = jnp.inf,
) -> Float[Array, " speakers"]:
    """`exp((score - best score) / temperature)` for the best `select` speakers, and 0 for the rest.

    The weights are then scaled to average 1 over those chosen, so smoothing keeps its meaning.
    """
    chosen = jnp.argsort(jnp.argsort(-scores)) < select
    (temperature,) = like(scores, temperature)
    weights = jnp.where(chosen, jnp.exp((scores - scores.max()) / temperature.clip(1e-15)), 0)
    return weights * divide(chosen.sum().astype(weights.dtype), weights.sum())


def smoothed_estimate(
    mixtures: Mixtures, statistics: Statistics, smoothing: Float[ArrayLike, ""]
) -> Mixtures:
    """Re-estimate every parameter, with `smoothing` frames of weight on `mixtures`."""
    return map_estimate(
        mixtures, statistics, smoothing, variance_tau=smoothing, weight_tau=smoothing
    )


@jitted(length=whole, select=positive, smoothing=amount, temperature=amount)
def bank_estimate(
    mixtures: Mixtures,
    gmms: Mixtures,
    statistics: Statistics,
    features: Float[Array, "frames dim"],
    length: Int[ArrayLike, ""] | None = None,
    *,
    select: Int[ArrayLike, ""] = 40,
    smoothing: Float[ArrayLike, ""] = 10.0,
    temperature: Float[ArrayLike, ""] = 1.0,
) -> tuple[Mixtures, Float[Array, " speakers"]]:
    """A new speaker's model from one utterance with no transcript.

    Args:
        mixtures: The model that the statistics were gathered with.
        gmms: Each speaker's GMM, stacked as for `speaker_scores`.
        statistics: The same speakers' statistics, stacked.
        features: The new speaker's utterance.
        length: Its number of real frames, if it is padded.
        select: How many speakers to choose.
        smoothing: The prior weight on `mixtures`, in frames. The papers have 0.
        temperature: The fall in score that divides a chosen speaker's weight by e. Infinity weighs
            them alike, as the papers do.

    Returns:
        The new mixtures, and each speaker's weight in them.
    """
    weights = speaker_weights(speaker_scores(gmms, features, length), select, temperature)
    check_shape("statistics.first", statistics.first, len(weights), *mixtures.means.shape)
    total = jax.tree.map(lambda x: einsum("s,s...->...", weights, x), statistics)
    return smoothed_estimate(mixtures, total, smoothing), weights
