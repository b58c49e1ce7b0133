"""Each speaker's affine map of the features, on the host."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..adapt.fmllr import fmllr
from ..corpus.extraction import Features
from ..corpus.packing import Batch
from ..hmm.mixtures import Mixtures
from .passes import feature_statistics

PRIOR_FRAMES = 100.0

Affine = Float[np.ndarray, "dim dim+1"]  # [offset, matrix]


def identity(dim: int) -> Affine:
    return np.eye(dim, dim + 1, 1, np.float32)


def compose(second: Affine, first: Affine) -> Affine:
    combined = second[:, 1:] @ first
    combined[:, 0] += second[:, 0]
    return combined


def apply_affine(affine: Affine, features: Features) -> Features:
    return features @ affine[:, 1:].T + affine[:, 0]


def improve_affine(affine: Affine, mixtures: Mixtures, batches: Sequence[Batch]) -> Affine:
    """One EM step of a speaker's fMLLR. The batches' features are those that `affine` gives now."""
    statistics = feature_statistics(mixtures, batches)
    step = fmllr(mixtures, statistics, prior=PRIOR_FRAMES, min_frames=0.0)
    return compose(np.column_stack([step.offset, step.matrix]), affine)
