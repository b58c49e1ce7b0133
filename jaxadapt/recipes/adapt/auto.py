"""`adapt`'s default: the self-sizing estimator, with fresh alignments and a held-out check."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...adapt.auto import PRIORS, STEPS, cross_validated_steps, held_out_sums
from ...adapt.evidence import move_means
from ...adapt.map import map_estimate
from ...adapt.structure import FALLBACKS
from ...adapt.tree import ClassTree
from ...corpus.packing import Batch
from ...hmm.mixtures import Mixtures, replace
from ...hmm.statistics import Statistics
from .. import passes
from .speaker import Speaker

AUTO_CLASSES, AUTO_BRANCHES = 16, 4
_FOLDS = 4
_USUAL_PRIOR = 10.0  # MAP's, for one utterance, of which nothing can be held out
_WARM_UPS = 2  # alignments that only move the means, before the one that decides everything


@jax.jit
def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


@jax.jit
def _unstack(tree: Any) -> list[Any]:
    return [jax.tree.map(lambda leaf, i=i: leaf[i], tree) for i in range(_FOLDS + 1)]


def _coverage(speaker: Speaker) -> float:
    """The share of the phones in the lexicon's words that the speaker was heard to say."""
    lexicon, topology = speaker.model.lexicon, speaker.model.topology
    heard = {
        phone
        for item in speaker.speech
        for phone in topology.unit_phones[item.network.units].tolist()
    }
    sample = itertools.islice(
        lexicon.entries.values(), None, None, 1 + len(lexicon.entries) // 2000
    )
    phones = [
        topology.numbers[name] for ways in sample for name in ways[0] if name in topology.numbers
    ]
    return float(np.mean([phone in heard for phone in phones])) if phones else 1.0


@jax.jit
def _tempered(statistics: Statistics, factor: float) -> Statistics:
    return jax.tree.map(lambda x: factor * x, statistics)


def _mean_prior(
    models: Sequence[Mixtures], rests: Sequence[Statistics], held: Sequence[list[Batch]]
) -> float:
    """Climb to the MAP prior that gives the held-out frames their highest likelihood.

    Statistics alone understate this gain, since they tie each frame to the Gaussians it had.
    """

    @functools.cache
    def score(index: int) -> float:
        adapted = (
            map_estimate(m, rest, PRIORS[index].item())
            for m, rest in zip(models, rests, strict=False)
        )
        return sum(map(passes.held_score, adapted, held))

    index = len(PRIORS) // 2 + 1
    for step in (-1, 1):
        while 0 <= index + step < len(PRIORS) and score(index + step) > score(index):
            index += step
    return PRIORS[index].item()


def adapt_automatically(
    speaker: Speaker, start: Mixtures, tree: ClassTree
) -> tuple[Mixtures, str, dict[str, Any]]:
    """The new mixtures, what was done in words, and the choices behind it."""
    # Adapting to a few phones favours the words that have them, which no likelihood shows. So the
    # speech counts for little until most phones have been heard.
    trust = max(_coverage(speaker) ** 3, 1e-6)
    mixtures, choice = _estimate(speaker, start, tree, trust)
    choice["alpha"] = None
    if choice["held_out_gain"] is not None:
        warped, alpha, gain = speaker.warped(start, _FOLDS)
        # A warp that helps alone may only be standing in for the transforms, so they get a say.
        if gain > 0:
            other, rival = _estimate(speaker, warped, tree, trust)
            if rival["held_out_gain"] > choice["held_out_gain"]:
                mixtures, choice = other, rival | {"alpha": alpha}
        if choice["held_out_gain"] <= 0:
            return start, "none (no gain on held-out speech)", choice
    return mixtures, _in_words(choice), choice


def _estimate(
    speaker: Speaker, start: Mixtures, tree: ClassTree, trust: float
) -> tuple[Mixtures, dict[str, Any]]:
    def moved(statistics: Statistics) -> tuple[Mixtures, Array]:
        means, priors = move_means(start, _tempered(statistics, trust), tree)
        return replace(start, means=means), priors / trust

    mixtures = start
    for _ in range(_WARM_UPS):
        mixtures = moved(speaker.statistics(mixtures))[0]
    aligned, count = speaker.aligned(mixtures), len(speaker.speech)
    # Shuffled, or prompts that repeat in a cycle could put all of one prompt in one fold.
    order = np.random.default_rng(0).permutation(count)
    parts = [speaker.part(aligned, order[fold::_FOLDS]) for fold in range(_FOLDS)]
    folds = _stack([passes.statistics(mixtures, part) for part in parts])
    sums = _unstack(held_out_sums(folds))
    models, transform_priors = zip(*map(moved, sums), strict=True)
    mean_prior = _USUAL_PRIOR * trust  # as it is divided by that below
    if count > 1:
        mean_prior = _mean_prior(models, sums, parts)
    stacked, priors = cross_validated_steps(
        start, _stack([m.means for m in models]), folds, tree, mean_prior, trust
    )
    *trained, mixtures = _unstack(stacked)

    gain = None
    if count > 1:
        total = sum(passes.by_utterance(own).sum() for own in map(passes.aligned, trained, parts))
        gain = float(total) / speaker.frames - (speaker.log_likelihood(speaker.model.mixtures) or 0)
    return mixtures, _choice(np.asarray(transform_priors[-1]), np.asarray(priors), gain)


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
