"""A toolkit's named settings, of which each is either used, harmless or refused."""

from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError
from .text import decode

T = TypeVar("T", bool, int, float, str)
_SWITCHES = {"t": True, "true": True, "yes": True, "1": True, "": True}
_SWITCHES |= {"f": False, "false": False, "no": False, "0": False}


class Settings:
    def __init__(self, values: Mapping[str, object], path: Path) -> None:
        self.values = {name: x for name, x in values.items() if x not in (None, "null")}
        self.path = path
        self.read = set[str]()

    def __call__(self, name: str, default: T) -> T:
        """The value, in the type of `default`."""
        self.read.add(name)
        value = self.values.get(name, default)
        try:
            if isinstance(value, list | dict):
                raise ValueError
            if isinstance(default, bool):
                return _SWITCHES[str(value).lower()]
            if isinstance(default, str):
                return str(value)
            number = float(str(value))
            if not abs(number) < 1e9 or type(default)(number) != number:
                raise ValueError
            return type(default)(number)
        except (ValueError, KeyError):
            raise InputError(f"{self.path}: the value of {name} is not understood") from None

    def only(self, name: str, value: T) -> None:
        if self(name, value) != value:
            raise InputError(f"{self.path}: {name} {self.values[name]} is not implemented")

    def refuse_the_rest(self, harmless: Container[str] = ()) -> None:
        for name in self.values:
            if name not in self.read and name not in harmless:
                raise InputError(f"{self.path}: the option {name} is not implemented")


def parse_yaml(data: bytes, path: Path) -> dict[str, Any]:
    """Every value stays text, so that a phone called `no` or `1` does too. Tags make no objects."""
    import yaml

    try:
        found = yaml.load(decode(data, path), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(
            f"{path}: not YAML, or cut short ({' '.join(str(error).split())[:200]})"
        ) from error
    if not isinstance(found, dict):
        raise InputError(f"{path}: expected names and their values")
    return found
