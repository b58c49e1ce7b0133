"""Mixtures of unequal sizes, as Kaldi and HTK have them."""

from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float, Int

from ..errors import InputError
from ..hmm.mixtures import Mixtures

_MOST_NUMBERS = 2**28  # of the means, once they are padded


def padded_mixtures(
    means: Sequence[Float[np.ndarray, "components dim"]],
    variances: Sequence[Float[np.ndarray, "components dim"]],
    weights: Sequence[Float[np.ndarray, " components"]],
    path: Path,
    codebooks: Int[np.ndarray, " states"] | None = None,
) -> Mixtures:
    """Small codebooks repeat their Gaussians, with no weight."""
    size = max(map(len, means))
    if size * max(len(means) * means[0].shape[1], len(weights)) > _MOST_NUMBERS:
        raise InputError(f"{path}: {len(means)} mixtures of up to {size} Gaussians are too many")
    repeated = (
        np.array([x[np.arange(size) % len(x)] for x in books], np.float32)
        for books in (means, variances)
    )
    table = np.zeros((len(weights), size), np.float32)
    for row, shares in zip(table, weights, strict=True):
        row[: len(shares)] = shares
    return Mixtures(next(repeated), next(repeated), table, codebooks)


def writable(mixtures: Mixtures, old: Mixtures, name: str) -> Mixtures:
    """The mixtures on the host, if they are finite. Some toolkits load NaN, and fail later."""
    host = jax.device_get(mixtures)
    if (host.means.shape, host.weights.shape) != (old.means.shape, old.weights.shape):
        raise InputError(f"{name}: was read with other mixtures than those to be written")
    arrays = host.means, host.variances, host.weights
    if not (all(np.isfinite(x).all() for x in arrays) and host.variances.min() > 0):
        raise InputError(f"{name}: not written, since some of the model's numbers are not finite")
    return host
