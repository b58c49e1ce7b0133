"""Declaring options and checking them, with messages that name their flags.

An option is declared once, as a field of a plain dataclass. The command line makes a flag of it
without importing JAX, and a method inherits it as a field of its pytree.
"""

import dataclasses
import difflib
import typing
from collections.abc import Container, Mapping
from typing import Any, Literal, TypeVar

from ..errors import InputError

T = TypeVar("T")


def static(default: T) -> T:
    """An option that shapes a method's program, as `equinox.field(static=True)` declares one."""
    return dataclasses.field(default=default, metadata={"static": True})


def _as_array(value: Any) -> Any:
    import numpy as np

    return np.asarray(value, float) if isinstance(value, int | float | list) else value


def leaf(default: T) -> T:
    """An option that a method holds as an array, so that it can be traced and trained."""
    return dataclasses.field(default=default, metadata={"converter": _as_array})


def as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def field_names(kind: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(kind)}


def build(kind: type[T], options: Mapping[str, object]) -> T:
    """The options of a function's `**options`. A misspelt one is named, with what it may mean."""
    for name in sorted(options.keys() - field_names(kind)):
        near = difflib.get_close_matches(name, field_names(kind), 1)
        raise TypeError(
            f"'{name}' is no option of {kind.__name__}"
            + "".join(f"; did you mean '{x}'?" for x in near)
        )
    return kind(**options)


def pick(options: Any, kind: type) -> dict[str, Any]:
    """The options that are fields of `kind`."""
    return {name: getattr(options, name) for name in field_names(kind)}


def changed(options: Any) -> dict[str, Any]:
    """The options that differ from their defaults. An array always does."""
    pairs = ((field, getattr(options, field.name)) for field in dataclasses.fields(options))
    return {field.name: x for field, x in pairs if hasattr(x, "shape") or x != field.default}


def check(options: Any, **least: float) -> None:
    """Refuse a value that is not one of its field's choices, or a number below its least."""
    for field in dataclasses.fields(options):
        value = getattr(options, field.name)
        flag = as_flag(field.name)
        choices = typing.get_args(field.type)
        if typing.get_origin(field.type) is Literal and value not in choices:
            raise InputError(f"{flag} must be one of {', '.join(choices)}, not {value}")
        if (
            field.name in least
            and isinstance(value, int | float)
            and not value >= least[field.name]
        ):
            raise InputError(f"{flag} must be {least[field.name]} or more, not {value}")


def refuse(options: Any, names: Container[str], why: str) -> None:
    """No option is silently ignored."""
    for name in changed(options):
        if name in names:
            raise InputError(f"{as_flag(name)} {why}")
