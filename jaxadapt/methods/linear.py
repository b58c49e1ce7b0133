"""Methods that estimate linear transforms: of the means (MLLR), or of the features (fMLLR)."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _staged
from ..adapt.evidence import auto_mllr
from ..adapt.fmllr import FeatureTransform, fmllr_toward, model_frame
from ..adapt.mllr import mllr
from ..adapt.structure import LADDERS, structure_ladder
from ..adapt.transform import Transform, apply_transform
from ..adapt.tree import ClassTree
from ..errors import notify
from ..hmm.mixtures import Mixtures
from ..hmm.statistics import Statistics
from ..model import Model
from ..options.adapt import BatchMllrOptions, MllrOptions, PassOptions
from ..options.checks import leaf, static
from .base import Adapted, Method
from .direct import iterate
from .speaker import Speaker

PRIOR_FRAMES = 100.0  # of a transform that is found while recognising or training


def shaped_mllr(
    model: Model, shape: MllrOptions, mixtures: Mixtures, statistics: Statistics, **options: Any
) -> Transform:
    """`mllr` in the given shape. The other `options` are its own, and take precedence."""
    mask = structure_ladder(
        shape.structure, model.blocks, offset=not shape.no_offset, band=shape.band
    )
    if model.frontend.projection is not None and "block" in LADDERS[shape.structure]:
        notify("the model's projection mixes the kinds of feature, so a block is a full matrix")
    tree = model.class_tree(shape.class_count) if shape.class_count > 1 else None
    is_zero = isinstance(shape.prior, int | float | np.ndarray) and not shape.prior
    options = {"prior": None if is_zero else shape.prior, "min_frames": shape.min_frames} | options
    return mllr(mixtures, statistics, mask, tree, per_class=shape.control == "class", **options)


class MLLR(Method, BatchMllrOptions):
    """`mllr` as a method. Its other fields are those of `BatchMllrOptions`.

    Attributes:
        steps: The steps of EM that it takes on each alignment.
    """

    steps: int = static(1)

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        start = mixtures = speaker.mixtures
        for step in range(self.passes * self.steps):
            speaker = speaker.aligned(mixtures) if step and not step % self.steps else speaker
            statistics = speaker.statistics(mixtures)
            transform = shaped_mllr(model, self, start, statistics, variances=self.variances)
            mixtures = apply_transform(start, transform)
        mixtures = _staged.cond(transform.gain == 0, lambda: start, lambda: mixtures)
        own = statistics if self.steps == 1 else None  # later steps have other mixtures' statistics
        return Adapted(mixtures, speaker, transform=transform, statistics=own)


class FMLLR(Method, PassOptions):
    """`fmllr` as a method. After speaker-adaptive training, it fits `model.normalized`.

    Attributes:
        prior: The weight of the identity transform, in frames.
        steps: The steps of EM that it takes on each alignment.
    """

    prior: ArrayLike = leaf(PRIOR_FRAMES)
    steps: int = static(2)

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        mixtures = model.normalized or speaker.mixtures
        frame = model_frame(mixtures)
        transform = FeatureTransform.linear(np.eye(mixtures.dim, dtype=mixtures.means.dtype))
        for step in range(self.passes * self.steps):
            speaker = speaker.aligned(mixtures) if step and not step % self.steps else speaker
            change = fmllr_toward(frame, speaker.feature_statistics(mixtures), self.prior)
            transform = change @ transform
            speaker = speaker.transformed(change)
        return Adapted(mixtures, speaker, feature_transform=transform)


class WithNormalized(Method):
    """Run a method on `model.normalized` too, with speech that fMLLR has normalised for those."""

    method: Method

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        result = self.method(model, speaker)
        if result.feature_transform or result.mixtures is speaker.mixtures:
            return result
        moved = FMLLR()(model, speaker)
        again = self.method(model, moved.speaker.unaligned(moved.mixtures).aligned(moved.mixtures))
        again = dataclasses.replace(again, feature_transform=moved.feature_transform)
        return dataclasses.replace(result, normalized=again)


def auto_tree(model: Model) -> ClassTree:
    """The regression classes of every method that sizes its own transforms."""
    return model.class_tree(16, branches=4)


def frame_weight(model: Model, speaker: Speaker) -> Float[Array, ""]:
    """What a frame counts for: little, until most phones have been said.

    Adapting to a few phones favours the words that have them, which no likelihood shows.
    """
    coverage = model.coverage(*(part.speech for part in speaker.parts))
    return jnp.maximum(model.frame_worth * coverage**3, 1e-6).astype(speaker.mixtures.means.dtype)


def sized_mllr(
    model: Model, mixtures: Mixtures, statistics: Statistics, trust: ArrayLike
) -> Mixtures:
    transform, _ = auto_mllr(mixtures, statistics, auto_tree(model), trust)
    return apply_transform(mixtures, transform)


class AutoMLLR(Method, PassOptions):
    """`auto_mllr` as a method: `Auto`'s transforms alone. They cannot learn a word, as MAP can.

    Attributes:
        trust: What a frame counts for. By default it follows the share of the phones said.
    """

    trust: ArrayLike | None = leaf(None)

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        trust = frame_weight(model, speaker) if self.trust is None else self.trust
        return iterate(functools.partial(sized_mllr, model, trust=trust), speaker, self.passes)
