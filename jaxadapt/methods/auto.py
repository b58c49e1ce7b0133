"""The default method: the self-sizing estimator, with fresh alignments and a held-out check."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .. import _staged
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
from .folds import FOLDS, Folds, deal_folds, fold_speech, fold_sums
from .linear import auto_tree, frame_weight, sized_mllr
from .speaker import Speaker
from .vtln import Warp, search_model_warp

_USUAL_PRIOR = 10.0  # MAP's, for one utterance, of which nothing can be held out
_WARP_FRAMES = 200  # that count fully; a warp from fewer fits the words, and not the voice
_FIRST_TRIED = 5  # of the `PRIORS`


class _Start(NamedTuple):
    """A model to adapt from, and the speech aligned once its means alone have been moved."""

    origin: Mixtures
    speaker: Speaker
    alpha: Float[Array, ""]


def _warm_up(model: Model, speaker: Speaker, folds: Folds, trust: Array) -> _Start:
    """Three rounds of MLLR and alignment. The second is a rival to the first, with the warp.

    A warp that helps alone may only be standing in for the transforms, so it must fit better than
    no warp after both have been through a round.
    """
    usual, zero = (jnp.asarray(x, trust.dtype) for x in (model.frontend.alpha, 0))
    warp = _staged.cond(
        (speaker.utterances > 1) & (trust * speaker.frames > _WARP_FRAMES),
        lambda: search_model_warp(model.frontend, speaker, folds),
        lambda: Warp(speaker.mixtures, speaker, usual, zero),
    )
    warped = dataclasses.replace(warp.speaker, mixtures=warp.mixtures)

    def one_round(number: Int[ArrayLike, ""], best: _Start) -> _Start:
        def attempt() -> _Start:
            old = _staged.cond(
                rival, lambda: _Start(warp.mixtures, warped, warp.alpha), lambda: best
            )
            moved = sized_mllr(model, old.origin, old.speaker.statistics(), trust)
            new = old._replace(speaker=old.speaker.aligned(moved))
            worse = rival & (new.speaker.log_likelihood <= best.speaker.log_likelihood)
            return _staged.cond(worse, lambda: best, lambda: new)

        rival = number == 1
        return _staged.cond(rival & (warp.gain <= 0), lambda: best, attempt)

    return _staged.fori_loop(0, 3, one_round, _Start(speaker.mixtures, speaker, usual))


@jitted()
def _untried(scores: Float[Array, " candidates"]) -> Int[Array, ""]:
    """A neighbour of the best that has no score yet, or else -1."""
    near = (jnp.argmax(scores) + jnp.array([-1, 1])).clip(0, len(scores) - 1).astype(jnp.int32)
    untried = scores[near] == -jnp.inf
    return jnp.where(untried.any(), near[untried.argmax()], -1)


@jitted()
def _noted(scores: Array, index: ArrayLike, score: Array) -> tuple[Array, Array]:
    scores = scores.at[index].set(jnp.nan_to_num(score, nan=jnp.finfo(score.dtype).min))
    return scores, _untried(scores)


def _climb(score: Callable[[Array], Array], candidates: np.ndarray, first: int) -> Array:
    """The candidate at the top of the hill that number `first` is on."""

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return _noted(*carry, score(row(candidates, carry[1])))

    start: Any = np.full_like(candidates, -np.inf), np.int32(first)
    return row(candidates, _staged.while_loop(lambda carry: carry[1] >= 0, step, start)[0].argmax())


@jitted()
def _held_out_map(
    start: Mixtures, means: Array, sums: Statistics, fold: Array, tau: Array
) -> Array:
    """The means after MAP on the other folds."""
    return map_estimate(
        replace(start, means=means[fold]), row(held_out_sums(sums), fold), tau
    ).means


def _mean_prior(warm: _Start, folds: Folds, means: Array, sums: Statistics) -> Float[Array, ""]:
    """The MAP prior that gives the held-out frames their highest likelihood.

    Statistics alone understate this gain, since they tie each frame to the Gaussians it had.
    """
    (origin, speaker, _), means, sums = jax.lax.stop_gradient((warm, means, sums))

    def score(tau: Array) -> Float[Array, ""]:
        def held_out(fold: Array) -> Float[Array, "4"]:
            mixtures = replace(origin, means=_held_out_map(origin, means, sums, fold, tau))
            return fold_sums(fold_speech(speaker, folds, fold).scores(mixtures), folds)

        return _staged.map(held_out, FOLDS).sum()

    return _climb(score, PRIORS.astype(means.dtype), _FIRST_TRIED)


def _fold_statistics(speaker: Speaker, folds: Folds) -> Statistics:
    return _staged.map(lambda fold: fold_speech(speaker, folds, fold).statistics(), FOLDS)


def held_out_models(model: Model, speaker: Speaker) -> tuple[Callable, Folds]:
    """From a fold's number to a model that was adapted on the others; and the folds."""
    tree = auto_tree(model)
    folds = deal_folds(speaker)
    trust = frame_weight(model, speaker)
    origin, warm, _ = _warm_up(model, speaker, folds, trust)
    means, _ = held_out_means(origin, sums := _fold_statistics(warm, folds), tree, trust)
    prior = jnp.asarray(_USUAL_PRIOR, trust.dtype)
    fitted = cross_validated_steps(origin, means, sums, tree, prior, trust)
    return functools.partial(fold_model, origin, sums, fitted), folds


class Auto(Method):
    """A warp, MLLR and MAP, each as large as the speech supports. It has no options."""

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        tree = auto_tree(model)
        folds = deal_folds(speaker)
        trust = frame_weight(model, speaker)
        warm = _warm_up(model, speaker, folds, trust)
        several = speaker.utterances > 1
        sums = _fold_statistics(warm.speaker, folds)
        means, transform_priors = held_out_means(warm.origin, sums, tree, trust)
        # Every prior is divided by `trust`, and the usual one is to be left as it is.
        prior = _staged.cond(
            several, lambda: _mean_prior(warm, folds, means, sums), lambda: _USUAL_PRIOR * trust
        )
        fitted = cross_validated_steps(warm.origin, means, sums, tree, prior, trust)
        adapted = functools.partial(fold_model, warm.origin, sums, fitted)

        def held_out(fold: Array) -> Float[Array, ""]:
            return fold_speech(warm.speaker, folds, fold).aligned(adapted(fold)).log_likelihood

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
