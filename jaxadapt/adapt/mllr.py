"""Maximum likelihood linear regression (Leggetter and Woodland, 1995)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import divide
from .._checks import amount, amounts
from .._jit import jitted
from .._solve import masked_solve
from ..hmm.mixtures import Mixtures
from ..hmm.statistics import Statistics, check_statistics, is_varied
from .regression import Regression, prior_grams, regressions
from .structure import finite_prior, highest_rung, ladder_rungs, stream_entries
from .transform import Transform, from_changes
from .tree import ClassTree

_SMALLEST_SCALE = 0.01


class _Fit(NamedTuple):
    """One stream's transforms at one level. `change` is `[offset, matrix - identity]`."""

    change: Float[Array, "classes width width+1"]
    scale: Float[Array, "classes width"]
    rung: Int[Array, " classes"]


@jax.jit  # streams of one width then share a trace
def _refine(
    level: Regression,
    inherited: Float[Array, "classes width width+1"],
    free: Bool[Array, "classes width width+1"],
    prior_gram: Float[Array, "classes width width+1 width+1"] | float,
) -> Float[Array, "classes width width+1"]:
    """Improve the free entries of each class's inherited change, held back by the prior."""
    target = level.remaining(inherited)
    return inherited + jax.vmap(jax.vmap(masked_solve))(level.gram + prior_gram, target, free)


def _gain(fit: _Fit, leaf: Regression) -> Float[Array, ""]:
    from_scale = leaf.error * (1 - 1 / fit.scale) - leaf.frames[:, None] * jnp.log(fit.scale)
    return jnp.sum(leaf.gain(fit.change) / fit.scale + from_scale / 2)


@jitted("per_class", "variances", min_frames=amounts, prior=amount)
def mllr(
    mixtures: Mixtures,
    statistics: Statistics,
    mask: Bool[ArrayLike, "*rungs dim dim+1"] | None = None,
    tree: ClassTree | None = None,
    *,
    min_frames: Float[ArrayLike, "*rungs"] | None = None,
    prior: Float[ArrayLike, ""] | None = None,
    per_class: bool = True,
    variances: bool = False,
) -> Transform:
    """The affine transform of the means that best explains a speaker's statistics.

    With `xi = [1, mu]`, row i of `[offset, matrix]` solves `G_i w_i = z_i` on its free entries:

        G_i = sum_k (n_k / s2_ki) xi_k xi_k^T        z_i = sum_k (f_ki / s2_ki) xi_k

    Args:
        mixtures: The model to adapt.
        statistics: The speaker's statistics.
        mask: The free entries, from `structure_mask`. A stack of masks, small to large, is a
            ladder: each class takes the last that it has the speech for. By default the ladder is
            bias, diagonal, full.
        tree: Regression classes; by default there is one. Each class starts from its parent's
            transform, and keeps that if it is short of speech.
        min_frames: The frames that a class needs for each mask. By default, as many as the mask
            has free entries, or none if there is a prior.
            0 gives the plain maximum-likelihood solution.
        prior: The weight, in frames, that each class puts on its parent's transform, and the
            root on the identity (structural MAP linear regression). Infinity changes
            nothing.
        per_class: Whether each class's own speech decides its structure. If not, the total does:
            one class climbs the ladder, and then classes multiply while their share suffices.
        variances: Whether to scale each class's variances as well.

    Example:
        ```python
        transform = mllr(mixtures, statistics, structure_mask("block", model.blocks))
        adapted = apply_transform(mixtures, transform)
        ```
    """
    check_statistics(mixtures, statistics)
    masks, needs = ladder_rungs(mask, min_frames, prior, mixtures.parts)
    # Frames that are all alike would pull every mean to one point.
    varied = is_varied(mixtures, statistics)
    dtype = jnp.result_type(mixtures.means, statistics.first)
    prior = None if prior is None else finite_prior(prior, dtype)
    parents = [jnp.zeros(1, int), *(tree.parents if tree else ())]
    leaves = []
    fits = []
    for stream, (part, width) in enumerate(zip(mixtures.parts, mixtures.streams, strict=True)):
        levels = regressions(mixtures, statistics, tree, stream)
        grams = [] if prior is None else [g * prior for g in prior_grams(mixtures, tree, stream)]
        fit = _Fit(jnp.zeros((1, width, width + 1), dtype), jnp.ones((1, width), dtype), parents[0])
        for depth, (level, parent) in enumerate(zip(levels, parents, strict=True)):
            frames = level.frames if per_class else jnp.full_like(level.frames, level.frames.mean())
            rung = highest_rung(jnp.where(varied, frames, 0), needs)
            if depth and not per_class:
                rung = jnp.where(rung == len(needs) - 1, rung, -1)
            free = stream_entries(masks, part)[rung] & (rung >= 0)[:, None, None]
            change = _refine(level, fit.change[parent], free, grams[depth] if grams else 0.0)
            scale = fit.scale[parent]
            if variances:
                frames = level.frames[:, None]
                surprise = level.error - 2 * level.gain(change) - frames * scale
                step = divide(surprise, frames + (0 if prior is None else prior))
                scale = jnp.maximum(scale + jnp.where(rung[:, None] >= 0, step, 0), _SMALLEST_SCALE)
            fit = _Fit(change, scale, rung)
        leaves.append(levels[-1])
        fits.append(fit)
    return dataclasses.replace(
        from_changes([fit.change for fit in fits], tree),
        scale=jnp.concatenate([fit.scale for fit in fits], 1),
        frames=jnp.stack([leaf.frames for leaf in leaves], 1),
        rung=jnp.stack([fit.rung for fit in fits], 1),
        gain=jnp.stack(list(map(_gain, fits, leaves))).sum(),
    )
