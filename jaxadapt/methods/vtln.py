"""Vocal tract length normalisation (VTLN) of the model: its means go through the opposite warp."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _staged
from .._jit import jitted
from ..adapt.warp import best_warp, warp_grid, warp_mixtures
from ..features.frontend import Frontend
from ..hmm.mixtures import Mixtures
from ..model import Model
from .base import Adapted, Method
from .speaker import FOLDS, Speaker, added

_FINE = 0.015 * np.arange(-2, 3)


class Warp(NamedTuple):
    mixtures: Mixtures
    speaker: Speaker  # aligned at a warp close to this one
    alpha: Float[Array, ""]
    gain: Float[Array, ""]  # of each fold, under the best warp of the others


@jitted()
def _around(centre: ArrayLike, steps: Array, usual: Array) -> Array:
    """A grid, and last the front end's own warp."""
    return jnp.append((centre + steps).clip(-0.99, 0.99), usual)


@jitted()
def _by_fold(scores: Array, folds: Array) -> Float[Array, " folds"]:
    return jax.ops.segment_sum(scores, folds, len(FOLDS))


@jitted()
def _best(alphas: Array, curves: Float[Array, "warps folds"]) -> tuple[Array, Array]:
    others = curves.sum(1, keepdims=True) - curves
    held_out = jnp.take_along_axis(curves, others.argmax(0)[None], 0)[0]
    return best_warp(alphas, curves.sum(1)).alpha, jnp.sum(held_out - curves[-1])


def search_model_warp(frontend: Frontend, speaker: Speaker) -> Warp:
    """A coarse grid on half of the frames, a new alignment, and a fine grid on all of them."""
    start = speaker.mixtures
    dtype = start.means.dtype
    usual = np.asarray(frontend.alpha, dtype)
    if not frontend.takes_audio:
        return Warp(start, speaker, jnp.asarray(usual), jnp.zeros((), dtype))
    folds = list(speaker.folds)

    def warped(alpha: Array) -> Mixtures:
        return _staged.cond(
            alpha == usual, lambda: start, lambda: warp_mixtures(start, frontend, alpha)
        )

    def search(speaker: Speaker, alphas: ArrayLike, every: int) -> tuple[Array, Array]:
        curves = _staged.map(
            lambda alpha: added(map(_by_fold, speaker.scores(warped(alpha), every), folds)), alphas
        )
        return _best(alphas, jax.lax.stop_gradient(curves))

    centre, _ = search(speaker, warp_grid(frontend).astype(dtype), 2)
    near = _staged.cond(centre == usual, lambda: speaker, lambda: speaker.aligned(warped(centre)))
    alpha, gain = search(near, _around(centre, _FINE.astype(dtype), usual), 1)
    return Warp(warped(alpha), near, alpha, gain)


class VTLN(Method):
    """Warp the model by the alpha that best fits the speech."""

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        model.frontend.require_audio("a warp")
        warp = search_model_warp(model.frontend, speaker)
        return Adapted(warp.mixtures, warp.speaker, warp.alpha)
