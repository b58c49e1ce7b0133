"""Our own format: a folder with `jaxadapt.json` and `arrays.safetensors`. Nothing is pickled."""

import contextlib
import dataclasses
import json
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import safetensors.numpy

from ..adapt.change import StreamState, Watch
from ..adapt.fmllr import FeatureStatistics, FeatureTransform
from ..adapt.kalman import KalmanState
from ..adapt.priors import Eigenvoices, Priors
from ..adapt.transform import Transform
from ..errors import InputError
from ..features.frontend import Frontend
from ..features.noise import Subtraction
from ..hmm.mixtures import Mixtures
from ..hmm.statistics import Statistics
from ..language.lexicon import Lexicon
from ..language.topology import ContextTree, Topology
from ..model import Model
from ..segment.shifts import Shifts
from .output import staged
from .stale import ARRAYS, HEADER
from .text import parsing, read_bytes, read_text

VERSION = 4

# A thing is stored as named fields: the arrays in one file, and the rest in the other.
Fields = dict[str, Any]


class Kind(NamedTuple):
    type: type
    take_apart: Callable[[Any], Fields]
    put_together: Callable[[Fields], Any]


def fields_of(thing: Any, prefix: str = "") -> Fields:
    """The fields of a dataclass, with a prefix to their names. None has no fields."""
    if thing is None:
        return {}
    return {prefix + field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}


def section(fields: Fields, prefix: str) -> Fields:
    inner = {name.removeprefix(prefix): x for name, x in fields.items() if name.startswith(prefix)}
    return {name: tuple(x) if isinstance(x, list) else x for name, x in inner.items()}


def _model_fields(model: Model) -> Fields:
    probabilities = model.lexicon.probabilities
    return {
        **fields_of(dataclasses.replace(model.frontend, subtraction=None), "frontend."),
        **fields_of(model.frontend.subtraction, "subtraction."),
        **fields_of(model.mixtures, "mixtures."),
        **fields_of(model.normalized, "normalized."),
        **fields_of(model.topology, "topology."),
        "topology.tree": None,
        **fields_of(model.topology.tree, "tree."),
        "topology.fillers": sorted(model.topology.fillers),
        "lexicon": {
            word: list(map(" ".join, ways)) for word, ways in model.lexicon.entries.items()
        },
        "probabilities": [[w, " ".join(way), *x] for (w, way), x in probabilities.items()],
    }


def _model(fields: Fields) -> Model:
    topology = section(fields, "topology.")
    topology["fillers"] = frozenset(topology["fillers"])
    if tree := section(fields, "tree."):
        topology["tree"] = ContextTree(**tree)
    frontend = section(fields, "frontend.")
    if rule := section(fields, "subtraction."):
        frontend["subtraction"] = Subtraction(**rule)
    normalized = section(fields, "normalized.")
    return Model(
        Frontend(**frontend),
        Mixtures(**section(fields, "mixtures.")),
        Topology(**topology),
        Lexicon(
            {w: tuple(tuple(p.split()) for p in ways) for w, ways in fields["lexicon"].items()},
            {(w, tuple(way.split())): tuple(x) for w, way, *x in fields.get("probabilities", ())},
        ),
        Mixtures(**normalized) if normalized else None,
    )


def _pytree(kind: type, **parts: type) -> Kind:
    """`parts` are the fields that are pytrees themselves."""

    def take_apart(thing: Any) -> Fields:
        fields = fields_of(thing)
        for name in parts:
            fields |= fields_of(fields.pop(name), f"{name}.")
        return fields

    def put_together(fields: Fields) -> Any:
        fields = {k: jnp.asarray(x) if isinstance(x, np.ndarray) else x for k, x in fields.items()}
        inner = {name: part(**section(fields, f"{name}.")) for name, part in parts.items()}
        return kind(**{name: x for name, x in fields.items() if "." not in name}, **inner)

    return Kind(kind, take_apart, put_together)


KINDS = {
    "model": Kind(Model, _model_fields, _model),
    "statistics": _pytree(Statistics),
    "transform": _pytree(Transform),
    "feature statistics": _pytree(FeatureStatistics),
    "feature transform": _pytree(FeatureTransform),
    "eigenvoices": _pytree(Eigenvoices),
    "priors": _pytree(Priors),
    "shifts": _pytree(Shifts),
    "kalman state": _pytree(KalmanState),
    "stream state": _pytree(StreamState, posterior=KalmanState, watch=Watch),
}


def _checksum(kind: str, fields: Any, arrays: bytes) -> int:
    """It covers the values and not the text, so the header may be laid out or encoded anew."""
    return zlib.crc32(arrays, zlib.crc32(json.dumps([kind, fields]).encode()))


def write_fields(kind: str, fields: Fields, folder: Path) -> None:
    arrays = {k: np.array(x, order="C") for k, x in fields.items() if hasattr(x, "__array__")}
    header = {"format": "jaxadapt", "version": VERSION, "kind": kind}
    header["fields"] = {name: value for name, value in fields.items() if name not in arrays}
    data = safetensors.numpy.save(arrays)
    header["crc32"] = _checksum(kind, header["fields"], data)
    folder.mkdir()
    (folder / ARRAYS).write_bytes(data)
    (folder / HEADER).write_text(json.dumps(header, indent=1) + "\n")


def read_fields(folder: Path) -> tuple[str, Fields]:
    text = read_text(folder / HEADER)
    data = read_bytes(folder / ARRAYS)
    with parsing(folder / HEADER, "cut short or damaged"):
        header = json.loads(text)
        version = int(header["version"])
        kind = str(header["kind"])
        fields = dict(header["fields"])
    if version > VERSION:
        raise InputError(
            f"{folder}: has format version {version}, and this jaxadapt reads up to {VERSION}"
        )
    with parsing(folder / ARRAYS, "cut short or damaged", safetensors.SafetensorError):
        arrays = safetensors.numpy.load(data)
    # The checksum may be left out, by another program or after an edit by hand.
    if header.get("crc32") not in (None, _checksum(kind, fields, data)):
        raise InputError(f"{folder}: damaged: {HEADER} and {ARRAYS} do not fit their crc32")
    return kind, fields | arrays


def write_native(thing: Any, folder: Path) -> None:
    for name, kind in KINDS.items():
        if isinstance(thing, kind.type):
            return write_fields(name, kind.take_apart(thing), folder)
    raise TypeError(f"cannot save a {type(thing).__name__}; only a {', '.join(KINDS)}")


def save(thing: Any, out: str | Path, *, force: bool = False) -> None:
    """Save a model, statistics, a transform or a state. `out` appears whole or not at all.

    Example:
        ```python
        save(statistics, "saved-statistics")
        ```
    """
    with staged(Path(out), force) as folder:
        write_native(thing, folder)


def load(path: str | Path, kind: type | None = None) -> Any:
    """Load what `save` wrote. Given a `kind`, such as `Statistics`, refuse anything else.

    Example:
        ```python
        save(statistics, "first-day")
        both_days = load("first-day", Statistics) + statistics
        ```
    """
    name, fields = read_fields(Path(path))
    if name not in KINDS or kind not in (None, KINDS[name].type):
        raise InputError(f"{path}: holds a {name}, not a {kind.__name__ if kind else 'known kind'}")
    with parsing(path, f"its parts do not make a {name}", AssertionError):
        return KINDS[name].put_together(fields)


@contextlib.contextmanager
def opened(path: Path, kind: str) -> Iterator[Fields]:
    """The fields of a folder that must hold a `kind`. Trouble in using them is blamed on it."""
    name, fields = read_fields(path)
    if name != kind:
        raise InputError(f"{path}: holds a {name}, not a {kind}")
    with parsing(path, f"its parts do not make a {kind}", AssertionError):
        yield fields
