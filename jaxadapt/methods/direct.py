"""Methods that estimate each Gaussian from its own statistics, or its neighbours'."""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike

from ..adapt.map import map_estimate, ml_estimate
from ..adapt.vfs import vfs_estimate
from ..hmm.mixtures import Mixtures
from ..hmm.statistics import Statistics
from ..model import Model
from .speaker import Adapted, Method, Speaker


def iterated(estimate: Callable[[Mixtures, Statistics], Mixtures], passes: int) -> Method:
    """Each pass aligns with the last estimate, and estimates again from the first model."""

    def method(speaker: Speaker) -> Adapted:
        start = mixtures = speaker.mixtures
        for number in range(passes):
            speaker = speaker.aligned(mixtures) if number else speaker
            statistics = speaker.statistics()
            mixtures = estimate(start, statistics)
        return Adapted(mixtures, speaker, statistics=statistics)

    return method


def no_method(model: Model) -> Method:
    return lambda speaker: Adapted(speaker.mixtures, speaker)


def map_method(
    model: Model,
    passes: int = 1,
    tau: ArrayLike = 10.0,
    variance_tau: ArrayLike | None = None,
    weight_tau: ArrayLike | None = None,
) -> Method:
    priors = {"variance_tau": variance_tau, "weight_tau": weight_tau}
    priors = {name: np.inf if prior is None else prior for name, prior in priors.items()}
    return iterated(functools.partial(map_estimate, tau=tau, **priors), passes)


def ml_method(model: Model, passes: int = 1) -> Method:
    return iterated(ml_estimate, passes)


def vfs_method(model: Model, passes: int = 1) -> Method:
    return iterated(vfs_estimate, passes)
