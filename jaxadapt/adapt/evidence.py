"""MLLR whose structures, classes and priors are chosen by marginal likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import einsum, like
from .._checks import positive
from .._device import is_wide
from .._jit import jitted
from .._solve import log_evidence, masked_solve
from ..hmm.mixtures import Mixtures
from ..hmm.statistics import Statistics, check_statistics, is_varied
from .regression import prior_grams, regressions
from .structure import FALLBACKS, structure_mask
from .transform import Transform, from_changes
from .tree import ClassTree

# The candidates, in frames, beside infinity.
_PRIORS = np.array([4096, 1024, 256, 64, 16, 4])


def _rows(per_stream: list[list[Array]], size: int) -> Float[Array, "classes dim ..."]:
    """One table for every level and stream: classes from the root down, then the rows."""
    tables = [jnp.concatenate(levels) for levels in per_stream]
    return jnp.concatenate(
        [jnp.pad(x, [(0, 0)] * 2 + [(0, size - n) for n in x.shape[2:]]) for x in tables], 1
    )


@jitted(trust=positive)
def auto_mllr(
    mixtures: Mixtures, statistics: Statistics, tree: ClassTree, trust: Float[ArrayLike, ""] = 1.0
) -> tuple[Transform, Float[Array, "classes 3"]]:
    """From the root down, each class adds a bias, a diagonal and a full transform to its parent's.

    Each addition has a normal prior as in `mllr`, with the weight that makes the class's speech
    most probable. That needs no held-out speech, so it works for one utterance. Each frame
    counts for `trust`. This is the first step of `auto_estimate`.

    Returns:
        The transform, and each addition's prior weight; infinite for those not made.
    """
    check_statistics(mixtures, statistics)
    (trust,) = like(statistics.first, trust)
    statistics *= trust
    streams = range(len(mixtures.streams))
    size = max(mixtures.streams) + 1
    levels = [regressions(mixtures, statistics, tree, stream) for stream in streams]
    grams = _rows([[level.gram for level in by_level] for by_level in levels], size)
    targets = _rows([[level.target for level in by_level] for by_level in levels], size)
    priors = _rows([prior_grams(mixtures, tree, stream) for stream in streams], size)
    priors += priors[:1] / 100  # a little of the root's keeps that of a small class proper
    masks = [
        np.vstack(
            [np.pad(structure_mask(name, w), [(0, 0), (0, size - 1 - w)]) for w in mixtures.streams]
        )
        for name in FALLBACKS
    ]
    varied = is_varied(mixtures, statistics)
    rows = np.arange(mixtures.dim)[:, None]
    firsts = np.cumsum([0, *tree.sizes])
    below_root = (x.astype(int) + int(n) for x, n in zip(tree.parents, firsts, strict=False))
    parents = jnp.concatenate([jnp.zeros(1, int), *below_root])
    weights = jnp.asarray(_PRIORS, grams.dtype)

    def adapt_class(changes: Array, node: Array) -> tuple[Array, Array]:
        change = jnp.where(node > 0, changes[parents[node]], 0)
        chosen = []
        for mask in masks:
            # Small structures have small equations.
            kept = np.argsort(~mask, 1, kind="stable")[:, : mask.sum(1).max()]
            block = node, rows[..., None], kept[..., None], kept[:, None]
            gram = grams[block]
            prior = priors[block]
            free = mask[rows, kept] & varied
            target = (targets[node] - einsum("ijk,ik->ij", grams[node], change))[rows, kept]
            by_row = jax.vmap(log_evidence, (0, 0, 0, 0, None))(gram, target, free, prior, weights)
            evidence = by_row.sum(0)
            weight = weights[evidence.argmax()]
            worthwhile = evidence.max() > 0.01  # above rounding
            step = jax.vmap(masked_solve)(gram + weight * prior, target, free & worthwhile)
            change = change.at[rows, kept].add(step)
            chosen.append(jnp.where(worthwhile, weight, jnp.inf))
        return change, jnp.stack(chosen)

    def next_class(changes: Array, node: Array) -> tuple[Array, Array]:
        change, chosen = adapt_class(changes, node)
        return changes.at[node].set(change), chosen

    def next_level(changes: Array, _: None) -> tuple[Array, Array]:
        """Adapt all the classes at once. Each turn settles one more level."""
        return jax.vmap(adapt_class, (None, 0))(changes, nodes)

    nodes = jnp.arange(len(parents))
    none = jnp.zeros_like(targets)
    if is_wide():
        changes, by_turn = jax.lax.scan(next_level, none, length=len(tree.sizes))
        chosen = by_turn[-1]
    else:
        changes, chosen = jax.lax.scan(next_class, none, nodes)
    leaves = changes[firsts[-2] :]
    parts = zip(mixtures.parts, mixtures.streams, strict=True)
    transform = from_changes([leaves[:, part, : width + 1] for part, width in parts], tree)
    return transform, chosen / trust
