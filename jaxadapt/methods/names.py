"""The names by which the commands know the methods."""

from typing import Any

from ..errors import InputError
from ..options.checks import as_flag, field_names
from .auto import Auto
from .base import Chain, Method, chain
from .direct import MAP, ML, VFS, Unchanged
from .linear import FMLLR, MLLR, AutoMLLR
from .vtln import VTLN

_NAMED: dict[str, type[Method]] = {
    "auto": Auto,
    "none": Unchanged,
    "mllr": MLLR,
    "map": MAP,
    "vfs": VFS,
    "ml": ML,
    "warp": VTLN,
    "fmllr": FMLLR,
    "auto-mllr": AutoMLLR,
}


def named(method: str | Method, **options: Any) -> Chain:
    """The chain that a name such as `mllr+map` stands for. A method stands for itself.

    Each option goes to every step that has a field of its name.
    """
    if not isinstance(method, str):
        for name in options:
            raise InputError(f"{name} has no effect on a method that is given as a module")
        return chain(method)
    if not _NAMED.keys() >= set(names := method.split("+")):
        raise InputError(f"the method must be one of {', '.join(_NAMED)}, not {method}")
    kinds = [_NAMED[name] for name in names]
    for name in options.keys() - set().union(*map(field_names, kinds)):
        raise InputError(f"{as_flag(name)} has no effect with --method {method}")
    return chain(*(x(**{k: options[k] for k in options.keys() & field_names(x)}) for x in kinds))
