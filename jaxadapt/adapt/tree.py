"""Regression classes, arranged in a tree."""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import divide, varying
from .._checks import check_shape
from .._jit import jitted
from ..hmm.mixtures import Mixtures, check_mixtures, robust_variances

_ITERATIONS = 12


class ClassTree(eqx.Module):
    """Nested classes of Gaussians. Each stream has classes of its own, in the same arrangement.

    Attributes:
        leaves: Each Gaussian's class at the last level.
        parents: For each level below the root, each class's parent in the level above.
    """

    leaves: Int[Array, "codebooks components streams"]
    parents: tuple[Int[Array, " classes"], ...]

    @property
    def sizes(self) -> list[int]:
        """The number of classes at each level."""
        return [1, *(parent.shape[-1] for parent in self.parents)]


def _bisect(
    means: Float[Array, "gaussians width"],
    variances: Float[Array, "gaussians width"],
    weights: Float[Array, " gaussians"],
    count: int,
    _: Array,
    classes: Int[Array, " gaussians"],
) -> Int[Array, " gaussians"]:
    """Split class `c` into `2c` and `2c + 1`, by k-means on KL(Gaussian || centroid)."""

    def centroids(classes: Array, count: int) -> tuple[Array, Array]:
        def average(values: Array) -> Array:
            total, size = (
                jax.ops.segment_sum(weights[:, None] * x, classes, count) for x in (values, 1)
            )
            return divide(total, size, 1.0)

        mean = average(means)
        return mean, average(variances + (means - mean[classes]) ** 2)

    def assign(mean: Array, variance: Array) -> Array:
        def divergence(child: Array) -> Array:
            spread = (variances + (means - mean[child]) ** 2) / variance[child]
            return jnp.sum(spread + jnp.log(variance[child]), 1)

        return 2 * classes + jnp.where(divergence(2 * classes + 1) < divergence(2 * classes), 1, 0)

    mean, variance = (jnp.repeat(x, 2, 0) for x in centroids(classes, count))
    nudge = 0.1 * jnp.sqrt(variance) * jnp.tile(jnp.array([[-1.0], [1.0]], mean.dtype), (count, 1))
    start = assign(mean + nudge, variance)
    return jax.lax.fori_loop(
        0, _ITERATIONS, lambda _, labels: assign(*centroids(labels, 2 * count)), start
    )


@jitted("classes", "branches")
def class_tree(
    mixtures: Mixtures,
    classes: int,
    silence: Bool[ArrayLike, " codebooks"] | None = None,
    *,
    branches: int = 2,
) -> ClassTree:
    """Cluster the Gaussians by LBG splitting under Kullback-Leibler divergence.

    Args:
        mixtures: The model.
        classes: The number of classes at the last level, a power of two.
        silence: Codebooks that get one more class, the last, split off just below the root.
            The commands pass `Model.silence`.
        branches: The children of each class, a power of two.

    Example:
        ```python
        tree = class_tree(mixtures, 4, model.silence)
        transform = mllr(mixtures, statistics, tree=tree, prior=100.0)
        ```
    """
    if any(n < least or n & (n - 1) for n, least in ((classes, 1), (branches, 2))):
        raise ValueError(f"classes ({classes}) and branches ({branches}) must be powers of two")
    check_mixtures(mixtures)
    books, components, _ = mixtures.means.shape
    silent = jnp.zeros(books, bool) if silence is None else jnp.asarray(silence)
    check_shape("silence", silent, books)
    apart = jnp.repeat(silent, components)
    in_use = jax.ops.segment_max(mixtures.weights, mixtures.codebooks, books) > 1e-6
    leaves = []
    for stream, part in enumerate(mixtures.parts):
        means, variances = (
            x[..., part].reshape(len(apart), -1)
            for x in (mixtures.means, robust_variances(mixtures))
        )
        weights = (in_use[:, stream].ravel() & ~apart).astype(means.dtype)

        split = functools.partial(_bisect, means, variances, weights, max(classes // 2, 1))
        start = varying(jnp.zeros(len(apart), int), means)
        labels = jax.lax.fori_loop(0, classes.bit_length() - 1, split, start)
        leaves.append(jnp.where(apart, classes, labels).reshape(books, components))

    sizes = [1]
    while sizes[-1] < classes:
        sizes.append(min(sizes[-1] * branches, classes))
    parents = [jnp.arange(below) // (below // above) for above, below in itertools.pairwise(sizes)]
    if silence is not None:
        parents = [jnp.zeros(2, int), *map(jnp.append, parents, sizes)]
    return ClassTree(jnp.stack(leaves, -1), tuple(parents))
