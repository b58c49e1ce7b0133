"""The default method: the self-sizing estimator, with fresh alignments and a held-out check."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .. import _staged
from .._arrays import like
from .._jit import jitted, row
from ..adapt.auto import (
    PRIORS,
    Choice,
    cross_validated_steps,
    fold_model,
    held_out_means,
    held_out_sums,
)
from ..adapt.map import map_estimate
from ..hmm.mixtures import Mixtures, replace
from ..hmm.statistics import Statistics
from ..model import Model
from .base import Adapted, Method
from .linear import auto_tree, frame_weight, sized_mllr
from .speaker import FOLDS, Speaker, added
from .vtln import Warp, search_model_warp

_USUAL_PRIOR = 10.0  # MAP's, for one utterance, of which nothing can be held out
_WARP_FRAMES = 200  # that count fully; a warp from fewer fits the words, and not the voice
_FIRST_TRIED = np.int32(5)  # of the `PRIORS`


def _warm_up(model: Model, speaker: Speaker, trust: Array) -> Warp:
    """Three rounds of MLLR and alignment. The second is a rival to the first, with the warp.

    A warp that helps alone may only be standing in for the transforms, so it must fit better than
    no warp after both have been through a round. The result has the model to adapt from, and the
    speech aligned once that model's means have been moved.
    """
    unwarped = Warp(speaker.mixtures, speaker, *like(trust, model.frontend.alpha, 0))
    warp = _staged.cond(
        (speaker.utterances > 1) & (trust * speaker.frames > _WARP_FRAMES),
        lambda: search_model_warp(model.frontend, speaker),
        lambda: unwarped,
    )
    warped = warp._replace(speaker=dataclasses.replace(warp.speaker, mixtures=warp.mixtures))

    def one_round(number: Int[ArrayLike, ""], best: Warp) -> Warp:
        def attempt() -> Warp:
            old = _staged.cond(rival, lambda: warped, lambda: best)
            moved = sized_mllr(model, old.mixtures, old.speaker.statistics(), trust)
            new = old._replace(speaker=old.speaker.aligned(moved))
            worse = rival & (new.speaker.log_likelihood <= best.speaker.log_likelihood)
            return _staged.cond(worse, lambda: best, lambda: new)

        rival = number == 1
        return _staged.cond(rival & (warp.gain <= 0), lambda: best, attempt)

    return _staged.fori_loop(0, 3, one_round, unwarped)


@jitted()
def _noted(scores: Float[Array, " candidates"], index: Array, score: Array) -> tuple[Array, Array]:
    """The scores with one more; and a neighbour of the best that has none yet, or else -1."""
    scores = scores.at[index].set(jnp.nan_to_num(score, nan=jnp.finfo(score.dtype).min))
    near = (scores.argmax() + jnp.array([-1, 1])).clip(0, len(scores) - 1).astype(jnp.int32)
    untried = scores[near] == -jnp.inf
    return scores, jnp.where(untried.any(), near[untried.argmax()], -1)


@jitted()
def _held_out_map(
    start: Mixtures, means: Array, sums: Statistics, fold: Array, tau: Array
) -> Array:
    """The means after MAP on the other folds."""
    return map_estimate(
        replace(start, means=means[fold]), row(held_out_sums(sums), fold), tau
    ).means


def _mean_prior(warm: Warp, means: Array, sums: Statistics) -> Float[Array, ""]:
    """Climb to the MAP prior that gives the held-out frames their highest likelihood.

    Statistics alone understate this gain, since they tie each frame to the Gaussians it had.
    """
    (origin, speaker, *_), means, sums = jax.lax.stop_gradient((warm, means, sums))
    candidates = PRIORS.astype(means.dtype)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tau = row(candidates, carry[1])

        def held_out(fold: Array) -> Float[Array, ""]:
            mixtures = replace(origin, means=_held_out_map(origin, means, sums, fold, tau))
            return added(x.sum() for x in speaker.fold(fold).scores(mixtures))

        return _noted(*carry, _staged.map(held_out, FOLDS).sum())

    start: Any = np.full_like(candidates, -np.inf), _FIRST_TRIED
    scores, _ = _staged.while_loop(lambda carry: carry[1] >= 0, attempt, start)
    return row(candidates, scores.argmax())


def _fold_statistics(speaker: Speaker) -> Statistics:
    return _staged.map(lambda fold: speaker.fold(fold).statistics(), FOLDS)


def held_out_models(model: Model, speaker: Speaker) -> Callable[[Array], Mixtures]:
    """From a fold's number to a model that was adapted on the others."""
    tree = auto_tree(model)
    trust = frame_weight(model, speaker)
    origin, warm, *_ = _warm_up(model, speaker, trust)
    sums = _fold_statistics(warm)
    means, _ = held_out_means(origin, sums, tree, trust)
    fitted = cross_validated_steps(origin, means, sums, tree, *like(trust, _USUAL_PRIOR), trust)
    return functools.partial(fold_model, origin, sums, fitted)


class Auto(Method):
    """A warp, MLLR and MAP, each as large as the speech supports. It has no options."""

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        tree = auto_tree(model)
        trust = frame_weight(model, speaker)
        warm = _warm_up(model, speaker, trust)
        several = speaker.utterances > 1
        sums = _fold_statistics(warm.speaker)
        means, transform_priors = held_out_means(warm.mixtures, sums, tree, trust)
        # Every prior is divided by `trust`, and the usual one is to be left as it is.
        prior = _staged.cond(
            several, lambda: _mean_prior(warm, means, sums), lambda: _USUAL_PRIOR * trust
        )
        fitted = cross_validated_steps(warm.mixtures, means, sums, tree, prior, trust)
        adapted = functools.partial(fold_model, warm.mixtures, sums, fitted)

        def held_out(fold: Array) -> Float[Array, ""]:
            return warm.speaker.fold(fold).aligned(adapted(fold)).log_likelihood

        before = speaker.log_likelihood
        gain = _staged.cond(
            several, lambda: _staged.map(held_out, FOLDS).sum() - before, lambda: 0 * before
        )
        last = np.int32(len(FOLDS))
        unchanged = speaker.mixtures, jnp.asarray(model.frontend.alpha, trust.dtype)
        mixtures, alpha = _staged.cond(
            gain < 0, lambda: unchanged, lambda: (adapted(last), warm.alpha)
        )
        choice = Choice(row(transform_priors, last), fitted.priors, gain)
        return Adapted(mixtures, warm.speaker, alpha, choice=choice, statistics=sums.sum())
