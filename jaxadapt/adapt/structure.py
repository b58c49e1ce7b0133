"""Which entries of an affine transform are free, and how much speech that takes."""

from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int

from .._checks import check_shape

Structure = Literal["bias", "diagonal", "banded", "block", "full"]
Ladder = Literal[Structure, "ladder", "banded-ladder"]
FALLBACKS: tuple[Structure, ...] = "bias", "diagonal", "full"
LADDERS: dict[str, tuple[Structure, ...]] = {
    "bias": ("bias",),
    "diagonal": ("bias", "diagonal"),
    "banded": ("bias", "diagonal", "banded"),
    "block": ("bias", "diagonal", "block"),
    "full": FALLBACKS,
    "ladder": ("diagonal", "block", "full"),
    "banded-ladder": ("diagonal", "banded", "block", "full"),
}


def structure_mask(
    structure: Structure, blocks: int | Sequence[int], *, offset: bool = True, band: int = 1
) -> Bool[np.ndarray, "dim dim+1"]:
    """The free entries of `[offset, matrix]`. The others stay as in the identity.

    Args:
        structure: `bias` frees none of the matrix, and `full` all of it.
        blocks: The widths of the kinds of feature, such as `(13, 13, 13)`, or just the dimension.
            To give the energy terms blocks of their own, write `(1, 12, 1, 12, 1, 12)`.
        offset: Whether the offset is free.
        band: For `banded`, how many neighbours on each side of the diagonal, within a block.

    Example:
        ```python
        mask = structure_mask("block", model.blocks)
        transform = mllr(mixtures, statistics, mask)
        ```
    """
    block = np.repeat(np.arange(np.size(blocks)), blocks)
    together = block[:, None] == block
    rows, columns = np.indices(together.shape)
    distance = abs(rows - columns)
    matrices = {
        "bias": distance < 0,
        "diagonal": distance == 0,
        "banded": together & (distance <= band),
        "block": together,
        "full": distance >= 0,
    }
    if structure not in matrices:
        raise ValueError(f"unknown structure '{structure}'; use one of {', '.join(matrices)}")
    return np.column_stack([np.full(len(block), offset), matrices[structure]])


def structure_ladder(
    ladder: Ladder, blocks: int | Sequence[int], *, offset: bool = True, band: int = 1
) -> Bool[np.ndarray, "rungs dim dim+1"]:
    """Stack the masks of `--structure`, small to large.

    `mllr` and `fmllr` take the last mask that there is speech enough for. The other arguments are
    `structure_mask`'s; see also `Model.blocks`.
    A structure's name gives bias, diagonal and that structure. `ladder` is diagonal, block and
    full, and `banded-ladder` has banded before block.
    """
    if ladder not in LADDERS:
        raise ValueError(f"unknown ladder '{ladder}'; use one of {', '.join(LADDERS)}")
    return np.stack([structure_mask(x, blocks, offset=offset, band=band) for x in LADDERS[ladder]])


def stream_entries(mask: Array, part: slice) -> Array:
    """The part of a mask, or of `[offset, matrix]`, that lies within one stream."""
    return mask[..., part, np.r_[0, part.start + 1 : part.stop + 1]]


def ladder_rungs(
    mask: ArrayLike | None,
    min_frames: ArrayLike | None,
    prior: ArrayLike | None,
    parts: Sequence[slice],
) -> tuple[Bool[Array, "rungs dim dim+1"], Float[Array, " rungs"]]:
    """The offered structures and the frames that each needs, with the defaults filled in."""
    dim = parts[-1].stop
    mask = structure_ladder("full", dim) if mask is None else mask
    check_shape("mask", mask, *jnp.shape(mask)[:-2], dim, dim + 1)
    masks = jnp.asarray(mask, bool).reshape(-1, dim, dim + 1)
    if min_frames is None:
        min_frames = sum(stream_entries(masks, part).sum((1, 2)) for part in parts)
        if prior is not None:
            min_frames = jnp.where(jnp.greater(prior, 0), 0, min_frames)
    if jnp.size(min_frames) > 1:
        check_shape("min_frames", min_frames, len(masks))
    needs = jnp.broadcast_to(jnp.asarray(min_frames, float), len(masks))
    return masks, needs if prior is None else jnp.where(jnp.isinf(prior), jnp.inf, needs)


def finite_prior(prior: ArrayLike, dtype: DTypeLike) -> Float[Array, ""]:
    """With an infinite prior no rung is ever reached, so any number can stand in for it."""
    return jnp.where(jnp.isinf(prior), 1, prior).astype(dtype)


def highest_rung(
    frames: Float[Array, "*classes"], needs: Float[Array, " rungs"]
) -> Int[Array, "*classes"]:
    """The last structure that there are frames enough for, or -1."""
    rung = jnp.full(frames.shape, -1)
    for index, need in enumerate(needs.astype(frames.dtype)):
        rung = jnp.where((frames >= need) & (frames > 0), index, rung)
    return rung
