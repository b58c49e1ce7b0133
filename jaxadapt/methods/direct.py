"""Methods that estimate each Gaussian from its own statistics, or its neighbours'."""

import functools
from collections.abc import Callable

from ..adapt.map import map_estimate, ml_estimate
from ..adapt.vfs import vfs_estimate
from ..hmm.mixtures import Mixtures
from ..hmm.statistics import Statistics
from ..model import Model
from ..options.adapt import MapOptions, PassOptions
from .base import Adapted, Method
from .speaker import Speaker


def iterate(
    estimate: Callable[[Mixtures, Statistics], Mixtures], speaker: Speaker, passes: int
) -> Adapted:
    """Each pass aligns with the last estimate, and estimates again from the first model."""
    start = mixtures = speaker.mixtures
    for number in range(passes):
        speaker = speaker.aligned(mixtures) if number else speaker
        statistics = speaker.statistics()
        mixtures = estimate(start, statistics)
    return Adapted(mixtures, speaker, statistics=statistics)


class Unchanged(Method):
    """Leave the model as it is."""

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        return Adapted(speaker.mixtures, speaker)


class MAP(Method, MapOptions):
    """`map_estimate` as a method. Its fields are those of `MapOptions`."""

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        priors = {"tau": self.tau, "variance_tau": self.variance_tau, "weight_tau": self.weight_tau}
        given = {name: prior for name, prior in priors.items() if prior is not None}
        return iterate(functools.partial(map_estimate, **given), speaker, self.passes)


class ML(Method, PassOptions):
    """`ml_estimate` as a method."""

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        return iterate(ml_estimate, speaker, self.passes)


class VFS(Method, PassOptions):
    """`vfs_estimate` as a method."""

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        return iterate(vfs_estimate, speaker, self.passes)
