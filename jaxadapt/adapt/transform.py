"""Affine transforms of a model's Gaussians."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import einsum
from .._checks import Verdict, check_shape, indices
from .._jit import jitted
from ..hmm.mixtures import Mixtures, check_mixtures, replace
from .tree import ClassTree


class Transform(eqx.Module):
    """`mean -> matrix @ mean + offset` and `variance -> scale * variance`, by regression class.

    Streams are independent, so a model with several uses the matrix's diagonal blocks.

    Attributes:
        matrix: Each class's matrix.
        offset: Each class's offset.
        scale: Each class's factors on the variances.
        classes: Each Gaussian's class, or None if there is one class.
        frames: The amount of speech that each class had.
        rung: Which of the offered structures each class had speech enough for, counting from 0.
            -1 means none: the class keeps its parent's transform, and the root the identity.
        gain: The rise in the expected log-likelihood of that speech.
    """

    matrix: Float[Array, "classes dim dim"]
    offset: Float[Array, "classes dim"]
    scale: Float[Array, "classes dim"]
    classes: Int[Array, "codebooks components streams"] | None = None
    frames: Float[Array, "classes streams"] | None = None
    rung: Int[Array, "classes streams"] | None = None
    gain: Float[Array, ""] | None = None


def from_changes(
    changes: Sequence[Float[Array, "classes width width+1"]], tree: ClassTree | None
) -> Transform:
    """Make a transform from each stream's `[offset, matrix - identity]`."""
    matrix = jax.vmap(jax.scipy.linalg.block_diag)(*(change[..., 1:] for change in changes))
    offset = jnp.concatenate([change[..., 0] for change in changes], 1)
    matrix += jnp.eye(matrix.shape[-1], dtype=matrix.dtype)[None]
    return Transform(matrix, offset, jnp.ones_like(offset), tree.leaves if tree else None)


def own_classes(name: str, transform: Transform, given: Mapping[str, Any]) -> Verdict:
    """Check that a transform fits the argument `mixtures`."""
    mixtures = given["mixtures"]
    check_mixtures(mixtures)
    dim = transform.offset.shape[-1]
    if dim != mixtures.dim:
        raise ValueError(f"the {name} has {dim} dimensions, the model {mixtures.dim}")
    check_shape(f"{name}.matrix", transform.matrix, "classes", dim, dim)
    for field in "offset", "scale":
        check_shape(f"{name}.{field}", getattr(transform, field), len(transform.matrix), dim)
    if transform.classes is None:
        return True
    gaussians = *mixtures.means.shape[:2], len(mixtures.streams)
    check_shape(f"{name}.classes", transform.classes, *gaussians)
    return indices(f"{name}.classes", transform.classes, len(transform.matrix), "matrices")


@jitted(transform=own_classes)
def apply_transform(mixtures: Mixtures, transform: Transform) -> Mixtures:
    """Return the mixtures with their means and variances transformed.

    Example:
        ```python
        adapted = apply_transform(mixtures, mllr(mixtures, statistics, prior=100.0))
        ```
    """
    means = []
    scales = []
    for stream, part in enumerate(mixtures.parts):
        classes = 0 if transform.classes is None else transform.classes[..., stream]
        moved = einsum(
            "...ij,...j->...i", transform.matrix[classes, part, part], mixtures.means[..., part]
        )
        means.append(moved + jnp.broadcast_to(transform.offset[classes, part], moved.shape))
        scales.append(jnp.broadcast_to(transform.scale[classes, part], moved.shape))
    variances = mixtures.variances * jnp.concatenate(scales, -1)
    return replace(mixtures, means=jnp.concatenate(means, -1), variances=variances)


@jitted()
def apply_matrix(mixtures: Mixtures, matrix: Float[Array, "dim dim"]) -> Mixtures:
    """Return the mixtures with every mean multiplied by one matrix."""
    zeros = jnp.zeros((1, len(matrix)), mixtures.means.dtype)
    return apply_transform(mixtures, Transform(matrix.astype(zeros.dtype)[None], zeros, zeros + 1))
