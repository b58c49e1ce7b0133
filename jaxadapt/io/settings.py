"""A toolkit's named settings, of which each is either used, harmless or refused."""

import contextlib
import json
import re
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError
from ..features.frontend import Frontend
from .text import decode, parsing, split_lines

T = TypeVar("T", bool, int, float, str)
_SWITCHES = dict.fromkeys(["t", "true", "y", "yes", "1", ""], True)
_SWITCHES |= dict.fromkeys(["f", "false", "n", "no", "none", "0"], False)


class Settings:
    def __init__(self, values: Mapping[str, object], path: Path) -> None:
        self.values = {name: x for name, x in values.items() if x not in (None, "null")}
        self.path = path
        self.read = set[str]()

    def _refusal(self, name: str) -> InputError:
        setting = f"{name} {str(self.values.get(name))[:60]}"
        return InputError(f"{self.path}: {setting} is not implemented, or is mistyped")

    def __call__(self, name: str, default: T) -> T:
        """The value, in the type of `default`."""
        self.read.add(name)
        value = self.values.get(name, default)
        with contextlib.suppress(ValueError, KeyError):
            if isinstance(default, bool):
                return _SWITCHES[str(value).lower()]
            if isinstance(default, str):
                return str(value)
            number = float(str(value))
            if abs(number) < 1e9 and type(default)(number) == number:
                return type(default)(number)
        raise self._refusal(name)

    def choice(self, name: str, default: str, meanings: Mapping[str, str]) -> str:
        """What the value means, which must be one of the `meanings`."""
        if self(name, default) not in meanings:
            raise self._refusal(name)
        return meanings[self(name, default)]

    def only(self, implemented: Mapping[str, Any]) -> None:
        """Refuse any other value of these settings."""
        for name, value in implemented.items():
            if self(name, value) != value:
                raise self._refusal(name)

    def refuse_the_rest(self, harmless: Container[str]) -> None:
        for name in self.values:
            if name not in self.read and name not in harmless:
                raise InputError(f"{self.path}: the option {name} is not implemented")


def parse_pairs(text: str, path: Path, pattern: str, form: str) -> dict[str, str]:
    """The names and values that a `pattern` finds. Besides them there may only be comments."""
    pairs = []
    for number, line in split_lines(text):
        line = line.partition("#")[0].strip()
        if re.sub(pattern, "", line).strip():
            raise InputError(f"{path}, line {number}: expected {form}")
        pairs += re.findall(pattern, line)
    return dict(pairs)


def parse_mapping(data: bytes, path: Path) -> dict[str, Any]:
    """JSON or YAML. YAML's values stay text, so that a phone called `no` or `1` does too."""
    import yaml

    text = decode(data, path)
    with parsing(path, "not names and their values in JSON or YAML, or cut short", yaml.YAMLError):
        is_json = text.lstrip().startswith("{")
        return {**(json.loads(text) if is_json else yaml.load(text, yaml.BaseLoader))}


def plain_frontend(rate: int, window: int, **fields: Any) -> Frontend:
    """A front end without Sphinx's refinements, whose window has so many samples."""
    return Frontend(
        sample_rate=rate,
        window_seconds=window / rate,
        fft_size=1 << (window - 1).bit_length(),
        round_filters=False,
        unit_area=False,
        remove_noise=False,
        **fields,
    )
