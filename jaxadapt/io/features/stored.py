"""The stored features of a corpus's utterances."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ...errors import InputError
from ..corpus import FEATURE_SUFFIXES, ScriptEntry, Utterance, is_audio
from . import as_features, open_features
from .kaldi import read_entry

_OVERSHOOT = 0.5  # seconds by which times may pass the end of the features, as for audio


def _file(path: Path) -> Path:
    """Features may lie beside the audio that they were made from."""
    if not is_audio(path):
        return path
    for file in filter(Path.is_file, map(path.with_suffix, FEATURE_SUFFIXES)):
        return file
    raise InputError(
        f"{path}: is audio, and the model takes stored features, as in {path.stem}.npy"
    )


def _opened(u: Utterance) -> tuple[np.ndarray, str]:
    """All that is stored, perhaps still on disk; and its name in messages."""
    if isinstance(u.features, ScriptEntry):
        where = f"{u.features.script}, '{u.id}'"
        values = read_entry(u.features.place, u.features.script.parent, where)
    elif u.features is not None:
        where = f"the features of '{u.id}'"
        values = np.asarray(u.features)
    elif u.problem:
        raise InputError(u.problem)
    else:
        where = str(file := _file(u.path))
        arrays = [values for _, values in open_features(file)]
        if len(arrays) != 1:
            raise InputError(f"{where}: holds {len(arrays)} arrays, and not one utterance's")
        values = arrays[0]
    # An encoder's output often keeps its batch of one.
    values = values[0] if values.ndim == 3 and len(values) == 1 else values
    if values.ndim != 2:
        raise InputError(f"{where}: expected a row for each frame, not the shape {values.shape}")
    return values, where


def _origin(u: Utterance) -> float:
    return u.features.start if isinstance(u.features, ScriptEntry) else 0.0


def read_stored(u: Utterance, dim: int, rate: float) -> Float[np.ndarray, "frames dim"]:
    """The features from an utterance's start to its end, given `rate` frames a second."""
    values, where = _opened(u)
    if values.shape[1] != dim:
        fault = "is transposed" if len(values) == dim else "has the wrong dimension"
        raise InputError(f"{where}: {fault}: its shape is {values.shape}, not (frames, {dim})")
    start = _origin(u)
    end = start + len(values) / rate
    stated = u.features.end if isinstance(u.features, ScriptEntry) else None
    if u.start >= end or (u.end or 0) > end + _OVERSHOOT or end > (stated or end) + _OVERSHOOT:
        raise InputError(
            f"{where}: its {len(values)} frames, at {rate:g} a second, end at {end:.2f} s; "
            "check the frame rate and the utterance's times"
        )
    first, stop = (round((time - start) * rate) for time in (u.start, u.end or end))
    return as_features(values[first:stop], where)


def stored_seconds(u: Utterance, rate: float) -> float:
    """When the features end, or 0 if they cannot be read, which `read_stored` will explain."""
    with suppress(InputError):
        return _origin(u) + len(_opened(u)[0]) / rate
    return 0.0


def stored_dim(utterances: Iterable[Utterance]) -> int:
    """The size that the arrays have in common, so that a transposed corpus is told as such."""
    sizes = Counter[int]()
    for u in utterances:
        with suppress(InputError):
            frames, dim = _opened(u)[0].shape
            sizes.update([dim, dim, frames])
    return max(filter(None, sizes), key=sizes.__getitem__, default=1)
