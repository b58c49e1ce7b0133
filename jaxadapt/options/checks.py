"""Checking options, with messages that name their flags."""

import dataclasses
import difflib
import typing
from collections.abc import Container, Mapping
from typing import Any, Literal, TypeVar

from ..errors import InputError

T = TypeVar("T")


def as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def field_names(kind: type) -> set[str]:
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


def check(options: Any, **least: float) -> None:
    """Refuse a value that is not one of its field's choices, or is below its least."""
    for field in dataclasses.fields(options):
        value = getattr(options, field.name)
        known = typing.get_args(field.type)
        known = field.metadata["choices"]() if field.metadata else known
        if typing.get_origin(field.type) is Literal and value not in known:
            raise InputError(
                f"{as_flag(field.name)} must be one of {', '.join(known)}, not {value}"
            )
        if field.name in least and value is not None and not value >= least[field.name]:
            raise InputError(
                f"{as_flag(field.name)} must be {least[field.name]} or more, not {value}"
            )


def refuse(options: Any, names: Container[str], why: str) -> None:
    """No option is silently ignored."""
    for field in dataclasses.fields(options):
        if field.name in names and getattr(options, field.name) != field.default:
            raise InputError(f"{as_flag(field.name)} {why}")
