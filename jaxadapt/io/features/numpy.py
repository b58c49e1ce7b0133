"""NumPy's files. Nothing in them is unpickled."""

import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError

import numpy as np

from ..text import parsing

# What NumPy and zipfile also raise on a damaged file.
_DAMAGE = EOFError, OSError, MemoryError, SyntaxError, zipfile.BadZipFile, zlib.error, TokenError


def read_numpy(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    with parsing(path, "not NumPy arrays of numbers, or cut short", *_DAMAGE):
        # Mapping checks the sizes in the header of an .npy file against the file's.
        found = np.load(path, mmap_mode="r")
        arrays = {path.stem: found} if isinstance(found, np.ndarray) else found
        for name, values in arrays.items():
            yield name, np.asarray(values)
