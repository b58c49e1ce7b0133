"""The methods of `adapt`: each turns a speaker's speech into new mixtures."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...adapt.map import map_estimate, ml_estimate
from ...adapt.transform import Transform, apply_transform
from ...adapt.vfs import vfs_estimate
from ...hmm.mixtures import Mixtures
from ...model import Model
from ...runtime.compiled import stored
from .auto import adapt_automatically
from .options import AdaptOptions
from .regressor import Regressor, auto_tree
from .speaker import Speaker

_apply, _map_estimate = stored(apply_transform), stored(map_estimate)


class Adapted(NamedTuple):
    mixtures: Mixtures
    applied: str  # in words, for the report
    transform: Transform | None = None  # if it alone gives `mixtures`
    choice: dict[str, Any] | None = None


class Adapter:
    """One method with its options, and what it can work out before meeting any speaker."""

    def __init__(self, model: Model, options: AdaptOptions) -> None:
        self.options, self.regress = options, Regressor(model, options)
        self.tree = auto_tree(model) if options.method == "auto" else None

    def __call__(self, speaker: Speaker) -> Adapted:
        start, options = speaker.model.mixtures, self.options
        if not speaker.frames:
            return Adapted(start, "none (no usable speech)")
        methods: dict[str, Callable[[Speaker, Mixtures], Adapted]] = {
            "auto": self._auto,
            "none": lambda *_: Adapted(start, "none"),
            "mllr": self._mllr,
            "map": self._map,
            "mllr+map": self._mllr_map,
            "vfs": self._repeated("VFS", vfs_estimate),
            "warp": self._warp,
            "ml": self._repeated("ML", ml_estimate),
        }
        return methods[options.method](speaker, start)

    def _auto(self, speaker: Speaker, start: Mixtures) -> Adapted:
        assert self.tree is not None
        mixtures, applied, choice = adapt_automatically(speaker, start, self.tree)
        return Adapted(mixtures, applied, choice=choice)

    def _warp(self, speaker: Speaker, start: Mixtures) -> Adapted:
        mixtures, alpha, *_ = speaker.warped(start)
        return Adapted(mixtures, f"warp {alpha:z.2f}", choice={"alpha": alpha})

    def _mllr(self, speaker: Speaker, start: Mixtures) -> Adapted:
        options, mixtures = self.options, start
        for _ in range(options.passes):
            transform = self.regress(start, speaker.statistics(mixtures), options.variances)
            if transform.gain == 0:
                return Adapted(start, "no MLLR (too little speech)")
            mixtures = _apply(start, transform)
        return Adapted(mixtures, self.regress.describe(transform), transform)

    def _repeated(
        self, name: str, estimate: Callable[..., Mixtures]
    ) -> Callable[[Speaker, Mixtures], Adapted]:
        def method(speaker: Speaker, start: Mixtures) -> Adapted:
            mixtures = start
            for _ in range(self.options.passes):
                mixtures = estimate(start, speaker.statistics(mixtures))
            return Adapted(mixtures, name)

        return method

    def _map(self, speaker: Speaker, start: Mixtures) -> Adapted:
        options = self.options
        estimate = functools.partial(
            _map_estimate,
            tau=options.tau,
            variance_tau=np.inf if options.variance_tau is None else options.variance_tau,
            weight_tau=np.inf if options.weight_tau is None else options.weight_tau,
        )
        return self._repeated("MAP", estimate)(speaker, start)

    def _mllr_map(self, speaker: Speaker, start: Mixtures) -> Adapted:
        first = self._mllr(speaker, start)
        second = self._map(speaker, first.mixtures)
        return Adapted(second.mixtures, f"{first.applied}, {second.applied}")
