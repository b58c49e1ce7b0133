"""Noticing an abrupt change of speaker or room, from the predictive likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arrays import as_float, like
from .._jit import jitted
from .kalman import KalmanState

# The scores that the usual level and spread are averaged over. Adaptation raises the level, and an
# average that lagged behind would hide a fall.
_LEVEL = 10
_SPREAD = 48
_WARM_UP = 8
_SLACK = 1.0  # standard deviations; smaller falls are drift, which the recursion follows
_LARGEST = 4.0  # so that one odd utterance raises no alarm
_DOUBT = 2.5  # the evidence from which the usual level is learned more slowly


class Watch(eqx.Module):
    """What the scores have been, and the evidence that they have fallen.

    Attributes:
        mean: Their recent level.
        variance: Their recent spread.
        count: How many have been seen since the last change.
        evidence: Page's cumulative sum (CUSUM) of their falls, in standard deviations.
    """

    mean: Float[Array, ""] = eqx.field(default=0.0, converter=jnp.asarray)
    variance: Float[Array, ""] = eqx.field(default=0.0, converter=jnp.asarray)
    count: Float[Array, ""] = eqx.field(default=0.0, converter=jnp.asarray)
    evidence: Float[Array, ""] = eqx.field(default=0.0, converter=jnp.asarray)


@jitted()
def watch_score(
    watch: Watch, score: Float[ArrayLike, ""], threshold: Float[ArrayLike, ""] = 6.0
) -> tuple[Watch, Bool[Array, ""]]:
    """Take one utterance's predictive score per frame, less that under the unadapted model.

    Returns:
        The new watch, and whether the scores have fallen for good. If so, the watch starts anew.
    """
    score = as_float(score)
    (threshold,) = like(score, threshold)
    watch = Watch(*like(score, *jax.tree.leaves(watch)))
    # A variance from few scores may be far too small, so widen it as Student's t does.
    widening = (watch.count + 1) / jnp.maximum(watch.count - 3, 1)
    spread = jnp.sqrt(widening * watch.variance + 1e-6)
    ready = watch.count >= _WARM_UP
    limit = jnp.where(ready, _LARGEST * spread, jnp.inf)
    surprise = jnp.clip(score - watch.mean, -limit, limit)
    evidence = jnp.where(ready, jnp.maximum(watch.evidence - surprise / spread - _SLACK, 0), 0)
    # While in doubt, learn slowly, or the new level would pass for the usual one.
    pace = jnp.where(evidence > _DOUBT, 0.25, 1)
    rate, slower = (pace / jnp.minimum(watch.count + 1, x) for x in (_LEVEL, _SPREAD))
    variance = (1 - slower) * (watch.variance + slower * surprise**2)
    after = Watch(watch.mean + rate * surprise, variance, watch.count + 1, evidence)
    known = jnp.isfinite(score)
    changed = known & (evidence > threshold)

    def kept(new: Array, old: Array) -> Array:
        return jnp.where(changed, 0, jnp.where(known, new, old))

    return jax.tree.map(kept, after, watch), changed


class StreamState(eqx.Module):
    """All that incremental adaptation carries from one chunk to the next.

    Attributes:
        posterior: The posterior over the means.
        watch: The state of the CUSUM test for an abrupt change.
        model: The fingerprint of the model that is being adapted.
    """

    posterior: KalmanState
    watch: Watch
    model: str = eqx.field(static=True)
