"""MLLR as the options describe it, for one model."""

import functools
import itertools

import numpy as np

from ...adapt.mllr import mllr
from ...adapt.structure import Structure, structure_mask
from ...adapt.transform import Transform
from ...adapt.tree import ClassTree, class_tree
from ...errors import notify
from ...features.dynamics import feature_columns
from ...hmm.mixtures import Mixtures
from ...hmm.statistics import Statistics
from ...model import Model
from ...runtime.compiled import stored
from .options import MllrOptions

_class_tree, _mllr = stored(class_tree), stored(mllr)
_LADDERS: dict[str, list[Structure]] = {
    "bias": ["bias"],
    "diagonal": ["bias", "diagonal"],
    "banded": ["bias", "diagonal", "banded"],
    "block": ["bias", "diagonal", "block"],
    "full": ["bias", "diagonal", "full"],
    "ladder": ["diagonal", "block", "full"],
    "banded-ladder": ["diagonal", "banded", "block", "full"],
}


def _blocks(model: Model) -> list[int]:
    """The widths of the kinds of feature. A projection mixes them all."""
    if model.frontend.projection is not None:
        return list(model.mixtures.streams)
    kinds = feature_columns(model.frontend) // model.frontend.cepstra
    return [len(list(run)) for _, run in itertools.groupby(kinds)]


def model_tree(model: Model, classes: int, branches: int = 2) -> ClassTree:
    """Silence and noise get a class apart, if they have codebooks of their own."""
    topology, codebooks = model.topology, np.asarray(model.mixtures.codebooks)
    spoken = ~np.isin(topology.state_phones(len(codebooks)), list(topology.fillers))
    silence = ~np.isin(np.arange(len(model.mixtures.means)), codebooks[spoken])
    return _class_tree(
        model.mixtures, classes, silence if silence.any() else None, branches=branches
    )


class Regressor:
    """Call it as `mllr`."""

    def __init__(self, model: Model, options: MllrOptions) -> None:
        self.options, self.rungs = options, _LADDERS[options.structure]
        mask = functools.partial(structure_mask, offset=not options.no_offset, band=options.band)
        if model.frontend.projection is not None and "block" in self.rungs:
            notify("the model's projection mixes the kinds of feature, so a block is a full matrix")
        self.masks = np.stack([mask(name, _blocks(model)) for name in self.rungs])
        self.tree = model_tree(model, options.classes) if options.classes > 1 else None

    def __call__(
        self,
        mixtures: Mixtures,
        statistics: Statistics,
        variances: bool = False,
        prior: float = 0.0,
    ) -> Transform:
        """`prior` is used if the options give none, and then makes do with any amount of speech."""
        least = self.options.min_frames
        if self.options.prior is not None:
            prior = self.options.prior
        elif prior and least is None:
            least = 0.0
        return _mllr(
            mixtures,
            statistics,
            self.masks,
            self.tree,
            min_frames=least,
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
