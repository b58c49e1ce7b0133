"""Features that other tools computed."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ...errors import InputError
from .htk import read_htk
from .kaldi import read_archive, read_script
from .numpy import read_numpy

_READERS = {".ark": read_archive, ".scp": read_script, ".npy": read_numpy, ".npz": read_numpy}


def read_features(path: str | Path) -> Iterator[tuple[str, Float[np.ndarray, "frames dim"]]]:
    """Stream the name and the float32 features of each utterance in a file.

    Args:
        path: A NumPy `.npy` or `.npz` file, or a Kaldi `.ark` or `.scp` file. Any other is taken
            for an HTK feature file. A file of one utterance names it by its stem.

    Example:
        ```python
        features = dict(ja.read_features("feats.scp"))
        ```
    """
    found = open_features(Path(path))
    return ((name, as_features(values, f"{path}, '{name}'")) for name, values in found)


def open_features(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays as they are stored, which may still be on disk."""
    if not path.is_file():
        raise InputError(f"{path}: {'is a folder' if path.is_dir() else 'no such file'}")
    return _READERS.get(path.suffix.lower(), read_htk)(path)


def as_features(values: np.ndarray, where: str) -> Float[np.ndarray, "frames dim"]:
    if values.ndim != 2 or values.dtype.kind not in "fiu":
        raise InputError(
            f"{where}: expected a row of numbers per frame, not {values.dtype} {values.shape}"
        )
    if not np.all(np.abs(values) <= np.finfo(np.float32).max):
        raise InputError(f"{where}: holds numbers that are not finite (NaN or infinity)")
    return values.astype(np.float32)
