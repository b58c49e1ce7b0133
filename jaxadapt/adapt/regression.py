"""The normal equations of MLLR: one stream's statistics, summed by regression class."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import einsum
from .._checks import check_shape
from ..hmm.mixtures import Mixtures, replace, robust_variances
from ..hmm.statistics import Statistics, scatter
from .tree import ClassTree

_RUN = 64  # Gaussians of one class that go through one matrix product


class Regression(NamedTuple):
    """For a change `d` to row i, the log-likelihood rises by `d @ target - d @ gram @ d / 2`."""

    gram: Float[Array, "classes width width+1 width+1"]
    target: Float[Array, "classes width width+1"]
    error: Float[Array, "classes width"]  # the squared residuals, in units of the variances
    frames: Float[Array, " classes"]

    def remaining(
        self, change: Float[Array, "classes width width+1"]
    ) -> Float[Array, "classes width width+1"]:
        """The target for a further change, after this one."""
        return self.target - einsum("cijk,cik->cij", self.gram, change)

    def gain(self, change: Float[Array, "classes width width+1"]) -> Float[Array, "classes width"]:
        return jnp.sum(change * self.remaining(change / 2), -1)


def _class_products(
    left: Float[Array, "gaussians a"],
    right: Float[Array, "gaussians b"],
    leaves: Int[Array, " gaussians"],
    classes: int,
) -> Float[Array, "classes a b"]:
    """`left.T @ right` within each class, at about the cost of doing it once for all."""
    if classes == 1:
        return einsum("ga,gb->ab", left, right)[None]
    # Sort by class and pad each class to whole runs, whose number has a static bound.
    count = len(leaves)
    runs = count // _RUN + classes
    order = jnp.argsort(leaves)
    padding = -jnp.bincount(leaves, length=classes) % _RUN
    places = jnp.arange(count) + (jnp.cumsum(padding) - padding)[leaves[order]]
    members = jnp.full(runs * _RUN, count, order.dtype).at[places].set(order).reshape(runs, _RUN)
    left, right = (x.at[members].get(mode="fill", fill_value=0) for x in (left, right))
    owners = leaves.at[members[:, 0]].get(mode="clip")
    return jax.ops.segment_sum(einsum("rga,rgb->rab", left, right), owners, classes)


def regressions(
    mixtures: Mixtures, statistics: Statistics, tree: ClassTree | None, stream: int
) -> list[Regression]:
    """The equations of every level of the tree, the root first."""
    part = mixtures.parts[stream]
    width = mixtures.streams[stream]
    tree = tree or ClassTree(jnp.zeros(statistics.occupancy.shape, int), ())
    check_shape("tree.leaves", tree.leaves, *statistics.occupancy.shape)
    mean, variance, first, spread = (
        x[..., part].reshape(-1, width)
        for x in (
            mixtures.means,
            mixtures.variances,
            statistics.first,
            scatter(mixtures, statistics),
        )
    )
    count = statistics.occupancy[..., stream].reshape(-1, 1)
    leaves = tree.leaves[..., stream].ravel()
    classes = tree.sizes[-1]

    extended = jnp.concatenate([jnp.ones_like(count), mean], 1)
    # The products are symmetric, so only their upper triangles are summed.
    rows, columns = np.triu_indices(width + 1)
    entry = np.zeros((width + 1, width + 1), np.int32)
    entry[rows, columns] = entry[columns, rows] = np.arange(len(rows))
    outer = extended[:, rows] * extended[:, columns]
    leaf = Regression(
        _class_products(count / variance, outer, leaves, classes)[..., entry],
        _class_products((first - count * mean) / variance, extended, leaves, classes),
        jax.ops.segment_sum(spread / variance, leaves, classes),
        jax.ops.segment_sum(count[:, 0], leaves, classes),
    )
    levels = [leaf]
    for parent, size in zip(tree.parents[::-1], tree.sizes[-2::-1], strict=True):
        levels.append(Regression(*(jax.ops.segment_sum(x, parent, size) for x in levels[-1])))
    return levels[::-1]


def prior_grams(
    mixtures: Mixtures, tree: ClassTree | None, stream: int
) -> list[Float[Array, "classes width width+1 width+1"]]:
    """For each level, the `gram` of one frame spread evenly over each class's Gaussians."""
    mixtures = replace(mixtures, variances=robust_variances(mixtures))
    ones = jnp.ones((*mixtures.means.shape[:2], len(mixtures.streams)), mixtures.means.dtype)
    even = Statistics(ones, mixtures.means, mixtures.means**2, mixtures.weights)
    return [
        level.gram / jnp.maximum(level.frames, 1)[:, None, None, None]
        for level in regressions(mixtures, even, tree, stream)
    ]
