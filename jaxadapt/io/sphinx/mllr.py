"""Single-class `mllr_matrix` files, which PocketSphinx takes as its `mllr` option."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from ...adapt.transform import Transform
from ...errors import InputError
from ...hmm.mixtures import Mixtures
from ..output import staged
from ..text import parsing, read_text


def read_mllr_matrix(path: str | Path) -> Transform:
    """Read a transform that `mllr_solve` or `write_mllr_matrix` wrote."""
    fields = read_text(Path(path)).split()
    with parsing(path, "not an mllr_matrix file, or cut short"):
        numbers = np.array(fields, np.float32)
        if numbers[0] != 1:
            raise InputError(
                f"{path}: has {fields[0]} classes, and does not say which Gaussian is in which"
            )
        rest = numbers[2:]
        parts = []
        while len(rest):
            width = max(int(rest[0]), 1)
            rows, rest = np.split(rest[1:], [width * (width + 2)])
            parts.append(rows.reshape(width + 2, width))
        if not (0 < len(parts) == numbers[1] and np.isfinite(numbers).all()):
            raise ValueError(f"expected {fields[1]} streams of finite numbers")
    offset, scale = (jnp.concatenate([part[row] for part in parts]) for row in (-2, -1))
    return Transform(block_diag(*(part[:-2] for part in parts))[None], offset[None], scale[None])


def write_mllr_matrix(
    mixtures: Mixtures, transform: Transform, out: str | Path, *, force: bool = False
) -> None:
    """Write a single-class transform of `mixtures`."""
    if transform.offset.shape != (1, mixtures.dim):
        classes, dim = transform.offset.shape
        raise InputError(
            f"{out}: PocketSphinx applies one class of {mixtures.dim} dimensions, and this "
            f"transform has {classes} of {dim}; export the changed means instead"
        )
    matrix, offset, scale = (
        np.asarray(x)[0] for x in (transform.matrix, transform.offset, transform.scale)
    )
    lines = ["1", str(len(mixtures.streams))]
    for width, part in zip(mixtures.streams, mixtures.parts, strict=True):
        rows = [*matrix[part, part], offset[part], scale[part]]
        lines += [str(width), *(" ".join(f"{value:.9g}" for value in row) for row in rows)]
    with staged(Path(out), force) as path:
        path.write_text("\n".join([*lines, ""]))
