"""Reading the arrays of a binary file in order."""

import dataclasses
import math
import mmap
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError


@dataclasses.dataclass
class Cursor:
    """A place in a file's bytes. It checks that an array is there before allocating anything."""

    data: bytes | mmap.mmap
    path: Path
    offset: int = 0
    order: Any = "<"  # of the bytes in a number

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}")

    def array(self, dtype: str | np.dtype, *shape: int) -> np.ndarray:
        kind = np.dtype(dtype).newbyteorder(self.order)
        size = math.prod(shape) * kind.itemsize
        left = len(self.data) - self.offset
        if min(shape) < 0 or size > left:
            raise self.error(f"cut short or damaged: {size} more bytes are needed, {left} are left")
        self.offset += size
        return np.frombuffer(self.data, kind, math.prod(shape), self.offset - size).reshape(shape)
