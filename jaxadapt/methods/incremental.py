"""One step of a stream: notice a change of speaker, and move the Kalman state on by a chunk."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .. import _staged
from .._jit import jitted
from ..adapt.change import StreamState, Watch, watch_score
from ..adapt.kalman import KalmanState, kalman_init, kalman_step
from ..adapt.transform import Transform
from ..hmm.mixtures import Mixtures
from ..hmm.statistics import Statistics
from ..model import Model
from ..options.decode import StreamOptions
from .linear import shaped_mllr
from .speaker import Speaker

# In this many frames a mean may wander, on its own, by its Gaussian's standard deviation. With no
# transcripts that must be slow, or a word soon learns the speech that it was mistaken for.
_DRIFT_SUPERVISED = 2_000.0
_DRIFT_UNSUPERVISED = 200_000.0
_TAU = 10.0
_ALARM = 5.0  # lower notices few more changes, and takes drift for some


@jitted()
def _per_frame(amount: float, frames: Int[ArrayLike, ""], plus: float = 0.0) -> Float[Array, ""]:
    return plus + amount / jnp.maximum(frames, 1).astype(jnp.result_type(amount))


@jitted()
def _cusum(
    watch: Watch, changed: Array, adapted: Array, unadapted: Array, lengths: Array
) -> tuple[Watch, Bool[Array, ""]]:
    """The unadapted model's score takes out what is due to the words and not the voice."""
    gains = (adapted - unadapted) / lengths.astype(adapted.dtype)  # NaN or infinite if unusable
    gains = jax.lax.stop_gradient(jnp.where(lengths > 0, gains, jnp.nan))
    watch, alarms = jax.lax.scan(functools.partial(watch_score, threshold=_ALARM), watch, gains)
    return watch, changed | alarms.any()


class Incremental:
    """The recursion for one model."""

    def __init__(self, model: Model, options: StreamOptions) -> None:
        self.model = model
        self.options = options
        self.mixtures = model.mixtures
        self.weigh = not options.best_path
        # Where A is diagonal or Q is never kept, diagonal covariances are exact.
        exact = options.update != "kalman" or options.structure in ("bias", "diagonal")
        self.fresh = kalman_init(model.mixtures, diagonal=exact or options.diagonal)
        self.watch = Watch(*np.zeros(4, model.mixtures.means.dtype))

    def dynamics(self, mixtures: Mixtures, statistics: Statistics, frames: ArrayLike) -> Transform:
        """By default a short chunk, which has few phones, is held nearer to no change."""
        prior = {"prior": _per_frame(8000.0, frames, 80.0)} if self.options.prior is None else {}
        return shaped_mllr(self.model, self.options, mixtures, statistics, **prior)

    def _alarm(self, watch: Watch, speaker: Speaker) -> tuple[Watch, Bool[ArrayLike, ""]]:
        changed: Any = np.False_
        for parts in zip(speaker.parts, speaker.aligned(self.mixtures, False).parts, strict=True):
            scores = (part.alignment.log_likelihoods for part in parts)
            watch, changed = _cusum(watch, changed, *scores, parts[0].speech.lengths)
        return watch, changed

    def _restart(self, speaker: Speaker) -> tuple[KalmanState, Watch, Speaker]:
        anew = speaker.unaligned(self.mixtures).aligned(self.mixtures, self.weigh)
        return self.fresh, self.watch, anew

    def step(
        self, state: StreamState, chunk: Speaker, transcribed: Speaker | None
    ) -> tuple[StreamState, Bool[ArrayLike, ""]]:
        """The next state, and whether it began anew. The speech comes aligned under `state`.

        The scores of `chunk` are watched for a change, and `transcribed` is adapted on if given.
        """
        options = self.options
        speaker = transcribed or chunk
        watch = state.watch
        posterior = state.posterior
        changed: Any = np.False_
        if options.update == "kalman" and not options.no_restart:
            moved = jnp.any(posterior.means != self.mixtures.means)
            watch, changed = _staged.cond(
                moved, lambda: self._alarm(state.watch, chunk), lambda: (state.watch, np.False_)
            )
            restart = functools.partial(self._restart, speaker)
            going_on = posterior, watch, speaker
            posterior, watch, speaker = _staged.cond(changed, restart, lambda: going_on)
        statistics = speaker.statistics()
        frames = chunk.frames
        dynamics = (
            None if options.update == "map" else self.dynamics(speaker.mixtures, statistics, frames)
        )
        if options.update == "kalman":
            drift = _DRIFT_SUPERVISED if transcribed else _DRIFT_UNSUPERVISED
            u0 = options.u0 or _per_frame(drift, frames)
        else:
            posterior = dataclasses.replace(self.fresh, means=posterior.means)
            u0 = np.inf if options.update == "mllr" else options.u0 or _TAU
        posterior = kalman_step(speaker.mixtures, posterior, statistics, dynamics, u0)
        return StreamState(posterior, watch, state.model), changed
