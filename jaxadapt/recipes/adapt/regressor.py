"""MLLR as the options describe it, for one model."""

import numpy as np

from ...adapt.mllr import mllr
from ...adapt.structure import LADDERS, structure_ladder
from ...adapt.transform import Transform
from ...adapt.tree import ClassTree, class_tree
from ...errors import notify
from ...hmm.mixtures import Mixtures
from ...hmm.statistics import Statistics
from ...model import Model
from ...runtime.compiled import stored
from .options import MllrOptions

_class_tree, _mllr = stored(class_tree), stored(mllr)


def auto_tree(model: Model) -> ClassTree:
    """The classes of every method that sizes its own transforms."""
    return _class_tree(model.mixtures, 16, model.silence, branches=4)


class Regressor:
    """Call it as `mllr`."""

    def __init__(self, model: Model, options: MllrOptions) -> None:
        self.options, self.rungs = options, LADDERS[options.structure]
        if model.frontend.projection is not None and "block" in self.rungs:
            notify("the model's projection mixes the kinds of feature, so a block is a full matrix")
        self.masks = structure_ladder(
            options.structure, model.blocks, offset=not options.no_offset, band=options.band
        )
        self.tree = None
        if options.classes > 1:
            self.tree = _class_tree(model.mixtures, options.classes, model.silence)

    def __call__(
        self,
        mixtures: Mixtures,
        statistics: Statistics,
        variances: bool = False,
        prior: float = 0.0,
    ) -> Transform:
        """`prior` is used if the options give none."""
        prior = prior if self.options.prior is None else self.options.prior
        return _mllr(
            mixtures,
            statistics,
            self.masks,
            self.tree,
            min_frames=self.options.min_frames,
            prior=prior or None,
            per_class=self.options.control == "class",
            variances=variances,
        )

    def describe(self, transform: Transform) -> str:
        rungs = np.asarray(transform.rung).max(1)
        if self.tree is None:
            return f"{self.rungs[rungs[0]]} MLLR"
        counts = [f"{n} {name}" for i, name in enumerate(self.rungs) if (n := np.sum(rungs == i))]
        shared = [f"{n} with their parent's"] if (n := np.sum(rungs < 0)) else []
        return f"MLLR by class ({', '.join(counts + shared)})"
