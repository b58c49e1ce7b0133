"""Scores from any function of the frames, such as a neural network, in place of the mixtures'.

The function is called first, outside any `jit` of ours, so it may be any callable. The passes then
get `GivenScores` in place of the mixtures, and speech whose features are the scores.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import divide
from .constants import COARSE_CONTRAST
from .mixtures import GivenScores, Mixtures
from .recursion import IMPOSSIBLE
from .speech import Speech, at_warp, check_speech, clean_features, in_rows, real_frames

T = TypeVar("T")
Scorer = Mixtures | Callable[[Float[Array, "frames dim"]], Float[Array, "frames states"]]


def _scores(function: Callable, speech: Speech) -> Float[Array, "frames *warps states"]:
    features = clean_features(speech)
    scores = (jax.vmap(function, 1, 1) if features.ndim == 3 else function)(features)
    if jnp.shape(scores)[:-1] != features.shape[:-1]:
        raise ValueError(
            f"the function gave scores of shape {jnp.shape(scores)} for features of shape "
            f"{features.shape}: it must give a row for each frame, so repeat subsampled rows"
        )
    return scores


def accepts_functions(search: Callable[..., T]) -> Callable[..., T]:
    """Let a jitted search take a function in place of its mixtures. This goes outside `jitted`."""

    @functools.wraps(search)
    def call(mixtures: Any, speech: Speech, *arguments: Any, **options: Any) -> T:
        if callable(mixtures):
            check_speech(speech)
            if "alpha" in options:  # The warp comes before the function.
                speech = at_warp(speech, options["alpha"])
                options["alpha"] = None
            scores = _scores(mixtures, speech)
            speech = dataclasses.replace(speech, features=scores, audio=None)
            mixtures = GivenScores(scores.shape[-1])
        return search(mixtures, speech, *arguments, **options)

    return call


def looked_up(
    scores: Float[Array, "*rows frames states"],
    states: Int[Array, "*rows listed"],
    wanted: Bool[Array, "*rows listed"],
) -> Float[Array, "*rows listed frames"]:
    """The scores of the listed states. Those that are not wanted are `IMPOSSIBLE`."""
    table = jnp.take_along_axis(scores, states[..., None, :], -1).mT
    return jnp.where(wanted[..., None] & ~(table < IMPOSSIBLE), table, IMPOSSIBLE)


def coarse_scale(speech: Speech) -> Float[Array, ""]:
    """What a coarse search multiplies the scores by: log posteriors need less than densities."""
    scores = in_rows(speech, 1)
    possible = scores > IMPOSSIBLE / 2
    lead = jnp.where(possible, scores.max(2, keepdims=True) - scores, 0)
    counted = possible & real_frames(speech)[:, None, None]
    contrast = divide(lead.sum(), counted.sum(dtype=lead.dtype))
    return COARSE_CONTRAST / jnp.maximum(contrast, COARSE_CONTRAST)
