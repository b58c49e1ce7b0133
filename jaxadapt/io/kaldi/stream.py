"""Kaldi's tokens, numbers and arrays, in binary or as text."""

import contextlib
import mmap
import re
import struct
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from ...errors import InputError
from ..cursor import Cursor
from ..text import parsing

BINARY = b"\0B"
_TOKEN = re.compile(rb"\s*(\S{1,64})(?:\s|\Z)")
_ARRAY = re.compile(rb"\s*\[([^]]*)]")
_FLOATS = {"F": "f4", "D": "f8"}  # by the first letter of an array's type
_QUARTILE_CODES = 0, 64, 192, 255  # that stand for a compressed column's 0, 25, 75 and 100%


class Stream(Cursor):
    """It reads an object that starts at `offset`, where a mark says whether it is binary."""

    def __init__(self, data: bytes | mmap.mmap, path: Path, offset: int = 0) -> None:
        self.binary = data[offset : offset + len(BINARY)] == BINARY
        super().__init__(data, path, offset + len(BINARY) if self.binary else offset)

    def damaged(self, wanted: str) -> InputError:
        return self.error(f"cut short or damaged: expected {wanted} at byte {self.offset}")

    def token(self, *choices: str) -> str:
        found = _TOKEN.match(self.data, self.offset)
        token = found[1].decode("latin-1") if found else ""
        if not found or (choices and token not in choices):
            raise self.damaged(" or ".join(choices) or "a word")
        self.offset = found.end()
        return token

    def skip(self, *tokens: str) -> None:
        for token in tokens:
            self.token(token)

    def integer(self, least: int = 0, most: int = 2**31 - 1) -> int:
        """In binary, a byte gives its size first, which is negative if it has no sign."""
        with contextlib.suppress(ValueError, struct.error):
            if self.binary:
                size, value = struct.unpack_from("<bi", self.data, self.offset)
                self.offset += 5
            else:
                size, value = 4, int(self.token())
            if abs(size) == 4 and least <= value <= most:
                return value
        raise self.damaged(f"a number from {least} to {most}")

    def _text(self, dtype: type) -> np.ndarray:
        """Read rows of numbers in brackets."""
        if not (found := _ARRAY.match(self.data, self.offset)):
            raise self.damaged("rows of numbers in [ ]")
        rows = [line.split() for line in found[1].splitlines() if line.strip()]
        with parsing(self.path, f"damaged after byte {self.offset}"):
            self.offset = found.end()
            return np.array(rows, dtype) if rows else np.zeros((0, 0), dtype)

    def integers(self) -> Int[np.ndarray, " count"]:
        return self.array("i4", self.integer()) if self.binary else self._text(int).ravel()

    def vector(self) -> Float[np.ndarray, " count"]:
        if not self.binary:
            return self._text(float).ravel()
        return self.array(_FLOATS[self.token("FV", "DV")[0]], self.integer())

    @np.errstate(all="ignore")  # callers refuse numbers that are not finite
    def matrix(self) -> Float[np.ndarray, "rows columns"]:
        if not self.binary:
            return self._text(float)
        kind = self.token("FM", "DM", "CM", "CM2", "CM3")
        if kind[0] in _FLOATS:
            return self.array(_FLOATS[kind[0]], self.integer(), self.integer())
        least, span = self.array("f4", 2)
        rows, columns = self.array("i4", 2).tolist()

        def dequantised(dtype: str, *shape: int) -> np.ndarray:
            return least + span / np.iinfo(dtype).max * self.array(dtype, *shape)

        if kind != "CM":
            return dequantised("u2" if kind == "CM2" else "u1", rows, columns)
        quartiles = dequantised("u2", columns, 4)
        codes = self.array("u1", columns, rows)
        values = [np.interp(x, _QUARTILE_CODES, y) for x, y in zip(codes, quartiles, strict=True)]
        return np.reshape(values, codes.shape).T

    def end(self) -> None:
        rest = self.data[self.offset :]
        if rest if self.binary else rest.strip():
            raise self.error(f"damaged: {len(rest)} bytes follow its end")


def formatted(*values: bytes | str | int | np.ndarray, binary: bool = True) -> bytes:
    """Tokens, integers, and vectors or matrices of floats, one after another. Bytes stay so."""

    def one(value: bytes | str | int | np.ndarray) -> bytes:
        if isinstance(value, np.ndarray) and binary:
            kind = "FV" if value.ndim == 1 else "FM"
            return formatted(kind, *value.shape, value.astype("<f4").tobytes())
        if isinstance(value, np.ndarray):
            rows = (" ".join(f"{x:.9g}" for x in row) for row in np.atleast_2d(value).tolist())
            opening = " [ " if value.ndim == 1 else " [\n "
            return (opening + "\n ".join(rows) + " ]\n").encode()
        if isinstance(value, int) and binary:
            return struct.pack("<bi", 4, value)
        return value if isinstance(value, bytes) else f"{value} ".encode()

    return b"".join(map(one, values))
