"""`adapt`'s default: the self-sizing estimator, with fresh alignments and a held-out check."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...adapt.auto import PRIORS, STEPS, cross_validated_steps, held_out_means, held_out_sums
from ...adapt.map import map_estimate
from ...adapt.structure import FALLBACKS
from ...adapt.tree import ClassTree
from ...corpus.packing import Batch
from ...hmm.mixtures import Mixtures, replace
from ...hmm.statistics import Statistics
from ...runtime.compiled import stored
from .. import passes
from .speaker import Speaker, uphill

_FOLDS = 4
_USUAL_PRIOR = 10.0  # MAP's, for one utterance, of which nothing can be held out
_NUMBERS = np.arange(_FOLDS, dtype=np.int32)


_held_out_means = stored(held_out_means)
_cross_validated_steps = stored(cross_validated_steps)


@stored
@jax.jit
def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


@stored
@jax.jit
def _row(tree: Any, index: np.int32) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


@stored
@jax.jit
def _own_means(
    start: Mixtures, means: Array, folds: Statistics, fold: np.int32, tau: float
) -> Array:
    """After MAP on the other folds."""
    rest = jax.tree.map(lambda x: x[fold], held_out_sums(folds))
    return map_estimate(replace(start, means=means[fold]), rest, tau).means


class _Start(NamedTuple):
    """A model to adapt from, and the speech aligned once its means alone have been moved."""

    origin: Mixtures
    moved: Mixtures
    aligned: list[Batch]


def _mean_prior(
    start: Mixtures, means: Array, folds: Statistics, held: Sequence[list[Batch]]
) -> float:
    """The MAP prior that gives the held-out frames their highest likelihood.

    Statistics alone understate this gain, since they tie each frame to the Gaussians it had.
    """

    def score(index: int) -> float:
        own = (_own_means(start, means, folds, fold, PRIORS[index].item()) for fold in _NUMBERS)
        models = (replace(start, means=x) for x in own)
        return sum(x.sum() for x in map(passes.held_scores, models, held))

    scores = uphill(score, len(PRIORS) // 2 + 1, len(PRIORS))
    return PRIORS[max(scores, key=scores.__getitem__)].item()


def _warmed_up(speaker: Speaker, start: Mixtures, tree: ClassTree) -> tuple[_Start, float | None]:
    """The better start of two, and the warp if that start has one."""

    def warmed(origin: Mixtures, mixtures: Mixtures, aligned: list[Batch]) -> _Start:
        statistics = passes.statistics(mixtures, aligned)
        moved = passes.sized_mllr(origin, statistics, tree, speaker.trust)
        return _Start(origin, moved, speaker.aligned(moved))

    best, alpha = warmed(start, start, speaker.aligned(start)), None
    if len(speaker.speech) > 1:
        warp = speaker.warped(start, _FOLDS)
        # A warp that helps alone may only be standing in for the transforms, so they get a say.
        if warp.gain > 0:
            rival = warmed(warp.mixtures, warp.mixtures, warp.aligned)
            if passes.log_likelihood(rival.aligned) > passes.log_likelihood(best.aligned):
                best, alpha = rival, warp.alpha
    return warmed(*best), alpha


def _folds(
    speaker: Speaker, warm: _Start
) -> tuple[list[np.ndarray], list[list[Batch]], Statistics]:
    """Each fold's utterances by number, its speech and its statistics."""
    # Shuffled, or prompts that repeat in a cycle could put all of one prompt in one fold.
    order = np.random.default_rng(0).permutation(len(speaker.speech))
    numbers = [order[fold::_FOLDS] for fold in range(_FOLDS)]
    parts = [speaker.part(warm.aligned, own) for own in numbers]
    return numbers, parts, _stack([passes.statistics(warm.moved, part) for part in parts])


def held_out_models(speaker: Speaker, tree: ClassTree) -> list[tuple[np.ndarray, Mixtures]]:
    """For each fold, its utterances' numbers and a model that was adapted on the others."""
    (warm, _), trust = _warmed_up(speaker, speaker.model.mixtures, tree), speaker.trust
    numbers, _, folds = _folds(speaker, warm)
    means, _ = _held_out_means(warm.origin, folds, tree, trust)
    models, _ = _cross_validated_steps(warm.origin, means, folds, tree, _USUAL_PRIOR, trust)
    return [(own, _row(models, fold)) for own, fold in zip(numbers, _NUMBERS, strict=True)]


def adapt_automatically(
    speaker: Speaker, start: Mixtures, tree: ClassTree
) -> tuple[Mixtures, str, dict[str, Any]]:
    """The new mixtures, what was done in words, and the choices behind it."""
    warm, alpha = _warmed_up(speaker, start, tree)
    mixtures, choice = _estimate(speaker, warm, tree)
    choice["alpha"] = alpha
    if choice["held_out_gain"] is not None and choice["held_out_gain"] <= 0:
        return start, "none (no gain on held-out speech)", choice
    return mixtures, _in_words(choice), choice


def _estimate(speaker: Speaker, warm: _Start, tree: ClassTree) -> tuple[Mixtures, dict[str, Any]]:
    start, count, trust = warm.origin, len(speaker.speech), speaker.trust
    _, parts, folds = _folds(speaker, warm)
    means, transform_priors = _held_out_means(start, folds, tree, trust)
    # The usual prior is to be left as it is, and every prior is divided by the trust.
    mean_prior = _mean_prior(start, means, folds, parts) if count > 1 else _USUAL_PRIOR * trust
    models, priors = _cross_validated_steps(start, means, folds, tree, mean_prior, trust)

    gain = None
    if count > 1:
        held = map(passes.aligned, (_row(models, fold) for fold in _NUMBERS), parts)
        gain = sum(map(passes.log_likelihood, held)) / speaker.frames
        gain -= speaker.log_likelihood(speaker.model.mixtures) or 0
    choice = _choice(np.asarray(transform_priors)[-1], np.asarray(priors), gain)
    return _row(models, np.int32(_FOLDS)), choice


def _choice(transform_priors: np.ndarray, priors: np.ndarray, gain: float | None) -> dict[str, Any]:
    def taken(names: tuple[str, ...], values: np.ndarray) -> dict[str, float]:
        return {name: float(x) for name, x in zip(names, values, strict=True) if np.isfinite(x)}

    classes = {
        str(node): own
        for node, row in enumerate(transform_priors)
        if (own := taken(FALLBACKS, row))
    }
    return {"transform_priors": classes, "priors": taken(STEPS, priors), "held_out_gain": gain}


def _in_words(choice: dict[str, Any]) -> str:
    largest = [list(own)[-1] for own in choice["transform_priors"].values()]
    counts = [f"{largest.count(name)} {name}" for name in reversed(FALLBACKS) if name in largest]
    parts = [] if choice["alpha"] is None else [f"warp {choice['alpha']:z.2f}"]
    parts += [f"MLLR ({', '.join(counts)})"] if counts else []
    if own := dict.fromkeys(name.split()[0] for name in choice["priors"]):
        parts.append(f"MAP ({', '.join(own)})")
    return ", ".join(parts) or "none (nothing is worth changing)"
