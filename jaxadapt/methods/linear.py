"""Methods that estimate linear transforms: of the means (MLLR), or of the features (fMLLR)."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _staged
from .._jit import jitted
from ..adapt.evidence import move_means
from ..adapt.fmllr import FeatureTransform, fmllr_toward, model_frame
from ..adapt.mllr import mllr
from ..adapt.structure import LADDERS, Ladder, structure_ladder
from ..adapt.transform import Transform, apply_transform
from ..adapt.tree import ClassTree, class_tree
from ..errors import notify
from ..hmm.mixtures import Mixtures, replace
from ..hmm.statistics import Statistics
from ..model import Model
from .direct import iterated
from .speaker import Adapted, Method, Speaker

PRIOR_FRAMES = 100.0  # of a transform that is found while recognising or training


def regression(
    model: Model,
    structure: Ladder = "full",
    band: int = 1,
    no_offset: bool = False,
    classes: int = 1,
    control: str = "class",
    min_frames: ArrayLike | None = None,
    prior: ArrayLike | None = None,
) -> Callable[..., Transform]:
    """`mllr` in the shape that `MllrOptions` describes."""
    if control not in ("class", "total"):
        raise ValueError(f"control must be class or total, not {control}")
    mask = structure_ladder(structure, model.blocks, offset=not no_offset, band=band)
    if model.frontend.projection is not None and "block" in LADDERS[structure]:
        notify("the model's projection mixes the kinds of feature, so a block is a full matrix")
    tree = class_tree(model.mixtures, classes, model.silence) if classes > 1 else None
    prior = None if isinstance(prior, int | float) and not prior else prior
    shape = {"mask": mask, "tree": tree, "per_class": control == "class"}
    return functools.partial(mllr, min_frames=min_frames, prior=prior, **shape)


def mllr_method(
    model: Model,
    structure: Ladder = "full",
    band: int = 1,
    no_offset: bool = False,
    classes: int = 1,
    control: str = "class",
    min_frames: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    variances: bool = False,
    passes: int = 1,
    steps: int = 1,
) -> Method:
    """Each of the `passes` aligns the speech, and takes so many `steps` of EM on that alignment."""
    solve = regression(model, structure, band, no_offset, classes, control, min_frames, prior)

    def method(speaker: Speaker) -> Adapted:
        start = mixtures = speaker.mixtures
        for step in range(passes * steps):
            speaker = speaker.aligned(mixtures) if step and not step % steps else speaker
            statistics = speaker.statistics(mixtures)
            transform = solve(start, statistics, variances=variances)
            mixtures = apply_transform(start, transform)
        mixtures = _staged.cond(transform.gain == 0, lambda: start, lambda: mixtures)
        own = statistics if steps == 1 else None  # later steps have other mixtures' statistics
        return Adapted(mixtures, speaker, transform=transform, statistics=own)

    return method


def fmllr_method(
    model: Model, prior: ArrayLike = PRIOR_FRAMES, passes: int = 1, steps: int = 2
) -> Method:
    """As `mllr_method`. A model from speaker-adaptive training has mixtures of its own for this."""
    shared = model_frame(model.normalized) if model.normalized else None

    def method(speaker: Speaker) -> Adapted:
        mixtures = model.normalized or speaker.mixtures
        frame = shared or model_frame(mixtures)
        transform = FeatureTransform.linear(np.eye(mixtures.dim, dtype=mixtures.means.dtype))
        for step in range(passes * steps):
            speaker = speaker.aligned(mixtures) if step and not step % steps else speaker
            change = fmllr_toward(frame, speaker.feature_statistics(mixtures), prior)
            transform = change @ transform
            speaker = speaker.transformed(change)
        return Adapted(mixtures, speaker, feature_transform=transform)

    return method


def auto_tree(model: Model) -> ClassTree:
    """The regression classes of every method that sizes its own transforms."""
    return class_tree(model.mixtures, 16, model.silence, branches=4)


@jitted()
def _cubed(coverage: Float[ArrayLike, ""], like: Array) -> Float[Array, ""]:
    return jnp.maximum(jnp.asarray(coverage, like.dtype) ** 3, 1e-6)


def frame_weight(model: Model, speaker: Speaker) -> Float[Array, ""]:
    """What a frame counts for: little, until most phones have been said.

    Adapting to a few phones favours the words that have them, which no likelihood shows.
    """
    coverage = model.coverage(*(part.speech for part in speaker.parts))
    return _cubed(coverage, speaker.mixtures.means)


def sized_mllr(
    mixtures: Mixtures, statistics: Statistics, tree: ClassTree, trust: ArrayLike
) -> Mixtures:
    return replace(mixtures, means=move_means(mixtures, statistics, tree, trust)[0])


def auto_mllr_method(model: Model, passes: int = 1, trust: ArrayLike | None = None) -> Method:
    """The transforms that the speech gives evidence for. They cannot learn a word, as MAP can."""
    tree = auto_tree(model)

    def method(speaker: Speaker) -> Adapted:
        weight = frame_weight(model, speaker) if trust is None else trust
        return iterated(functools.partial(sized_mllr, tree=tree, trust=weight), passes)(speaker)

    return method
