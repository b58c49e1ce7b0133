"""Kaldi's tokens, numbers and arrays, in binary or as text."""

import re
import struct
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from ...errors import InputError

BINARY = b"\0B"
_TOKEN = re.compile(rb"\s*(\S{1,64})(?:\s|\Z)")
_ARRAY = re.compile(rb"\s*\[([^]]*)]")
_TYPES = {"F": "<f4", "D": "<f8"}


class Stream:
    """Sizes are checked against the bytes that are left before anything is allocated."""

    def __init__(self, data: bytes, path: Path) -> None:
        self.data = data
        self.path = path
        self.binary = data.startswith(BINARY)
        self.offset = len(BINARY) * self.binary

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}")

    def damaged(self, wanted: str) -> InputError:
        return self.error(f"cut short or damaged: expected {wanted} at byte {self.offset}")

    def token(self, *choices: str) -> str:
        found = _TOKEN.match(self.data, self.offset)
        if not found or (token := found[1].decode("latin-1")) not in (choices or [token]):
            raise self.damaged(" or ".join(choices) or "a word")
        self.offset = found.end()
        return token

    def _raw(self, dtype: str, count: int) -> np.ndarray:
        if not 0 <= (size := count * int(dtype[-1])) <= len(self.data) - self.offset:
            raise self.damaged(f"{count} numbers")
        self.offset += size
        return np.frombuffer(self.data, dtype, count, self.offset - size)

    def _number(self, kind: type, formats: dict[bytes, str]) -> float:
        """In binary, a byte gives its size first."""
        try:
            if not self.binary:
                return kind(self.token())
            form = formats[self.data[self.offset : self.offset + 1]]
            (value,) = struct.unpack_from(form, self.data, self.offset + 1)
        except (KeyError, ValueError, struct.error):
            raise self.damaged("a number") from None
        self.offset += 1 + struct.calcsize(form)
        return value

    def integer(self, least: int = 0, most: int = 2**31 - 1) -> int:
        value = int(self._number(int, {b"\4": "<i", b"\xfc": "<I"}))
        if not least <= value <= most:
            raise self.damaged(f"a number from {least} to {most}, not {value},")
        return value

    def real(self) -> float:
        return self._number(float, {b"\4": "<f", b"\x08": "<d"})

    def _text(self, dtype: type) -> np.ndarray:
        """As a matrix."""
        try:
            if not (found := _ARRAY.match(self.data, self.offset)):
                raise ValueError
            rows: np.ndarray = np.array(
                [x.split() for x in found[1].splitlines() if x.strip()], dtype, ndmin=2
            )
        except (ValueError, OverflowError):
            raise self.damaged("rows of numbers in [ ]") from None
        self.offset = found.end()
        return rows

    def integers(self) -> Int[np.ndarray, " count"]:
        return self._raw("<i4", self.integer()) if self.binary else self._text(int).ravel()

    def vector(self) -> Float[np.ndarray, " count"]:
        if not self.binary:
            return self._text(float).ravel()
        return self._raw(_TYPES[self.token("FV", "DV")[0]], self.integer())

    def matrix(self) -> Float[np.ndarray, "rows columns"]:
        if not self.binary:
            return self._text(float)
        dtype = _TYPES[self.token("FM", "DM")[0]]
        rows = self.integer(1)
        columns = self.integer(1)
        return self._raw(dtype, rows * columns).reshape(rows, columns)

    def end(self) -> None:
        rest = self.data[self.offset :]
        if rest if self.binary else rest.strip():
            raise self.error(f"damaged: {len(rest)} bytes follow its end")


def format_value(value: str | int | np.ndarray, binary: bool) -> bytes:
    """A token, an integer, or a vector or matrix of floats."""
    if isinstance(value, np.ndarray) and binary:
        head = ("FV", "FM")[value.ndim - 1], *value.shape
        return b"".join(format_value(x, True) for x in head) + value.astype("<f4").tobytes()
    if isinstance(value, np.ndarray):
        rows = (" ".join(f"{x:.9g}" for x in row) for row in np.atleast_2d(value).tolist())
        return (" [" + "\n" * (value.ndim - 1) + " " + "\n ".join(rows) + " ]\n").encode()
    return (
        b"\4" + struct.pack("<i", value)
        if binary and isinstance(value, int)
        else f"{value} ".encode()
    )
