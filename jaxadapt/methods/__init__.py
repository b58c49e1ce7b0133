"""Whole methods, from one speaker's speech to their model, and the one table of them.

This file imports no JAX until a method is looked up, so that `--help` is quick.
"""

import dataclasses
import functools
import inspect
import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..model import Model
    from .speaker import Adapted, Method, Speaker

# A factory takes the model and its own options, and returns the method. It is given as
# `file:function` in this folder, or as itself. Several run one after another.
METHODS: dict[str, list["str | Callable[..., Method]"]] = {
    "auto": ["auto:auto_method"],
    "none": ["direct:no_method"],
    "mllr": ["linear:mllr_method"],
    "map": ["direct:map_method"],
    "mllr+map": ["linear:mllr_method", "direct:map_method"],
    "vfs": ["direct:vfs_method"],
    "ml": ["direct:ml_method"],
    "warp": ["vtln:warp_method"],
    "fmllr": ["linear:fmllr_method"],
    "auto-mllr": ["linear:auto_mllr_method"],
}
_FOR_OTHER_COMMANDS = "fmllr", "auto-mllr"


def model_methods() -> tuple[str, ...]:
    """The names that `adapt --method` takes."""
    return tuple(name for name in METHODS if name not in _FOR_OTHER_COMMANDS)


def _factories(name: str) -> dict[Callable[..., "Method"], set[str]]:
    """Each with the names of its options."""
    if name not in METHODS:
        raise ValueError(f"the method must be one of {', '.join(METHODS)}, not {name}")
    found = (x if callable(x) else pkgutil.resolve_name(f"{__name__}.{x}") for x in METHODS[name])
    return {factory: set([*inspect.signature(factory).parameters][1:]) for factory in found}


def method_options(name: str) -> set[str]:
    return set().union(*_factories(name).values())


def _chained(first: "Method", second: "Method", speaker: "Speaker") -> "Adapted":
    earlier = first(speaker)
    later = second(earlier.speaker.aligned(earlier.mixtures))
    found = {name: value for name, value in vars(later).items() if value is not None}
    found["statistics"] = later.statistics  # the earlier ones are of another alignment
    return dataclasses.replace(earlier, **found)


def make_method(model: "Model", name: str, **options: Any) -> "Method":
    for option in options.keys() - method_options(name):
        takes = ", ".join(sorted(method_options(name))) or "none"
        raise TypeError(f"'{option}' is no option of the method {name}, which takes {takes}")
    for count in options.keys() & {"passes", "steps", "classes"}:
        if options[count] < 1:
            raise ValueError(f"{count} must be 1 or more, not {options[count]}")
    steps = (
        factory(model, **{key: options[key] for key in options.keys() & names})
        for factory, names in _factories(name).items()
    )
    return functools.reduce(lambda *pair: functools.partial(_chained, *pair), steps)
