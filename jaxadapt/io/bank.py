"""A bank on disk: an index with every speaker's GMM, and a folder of statistics for each speaker.

Only the index says who is in the bank, and it is replaced last and whole. So speakers can be
added in place. A killed run leaves the bank as it was, but for folders that the next one removes.
"""

import contextlib
import dataclasses
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from filelock import FileLock, Timeout

from .._checks import check_shape
from ..adapt.priors import Eigenvoices
from ..errors import InputError, notify
from ..hmm.mixtures import Mixtures
from ..hmm.statistics import Statistics
from ..model import Model
from . import store
from .output import staged
from .text import parsing

_INDEX = "index"
_START = "start"
_SPEAKERS = "speakers"
_VOICES = "voices"
_LOCK = ".lock"
_NORMALIZED = "normalized."


@dataclasses.dataclass(frozen=True, eq=False)
class Index:
    """Who is in a bank, and how it was made.

    Attributes:
        model: The fingerprint of the model that it was made from.
        speakers: Their names. Speaker `i` has the `i`-th GMM, and the folder `speakers/i`.
        gmms: The speakers' GMMs, stacked.
        snr: The ratios at which noise was added, in decibels; none if the speech is clean.
        noise: The fingerprint of that noise.
        matched: Whether the statistics are of a starting model that is kept in the bank.
        voices: Whether the bank has eigenvoices.
    """

    model: str
    speakers: tuple[str, ...]
    gmms: Mixtures
    snr: tuple[float, ...]
    noise: str | None
    matched: bool
    voices: bool = False


@contextlib.contextmanager
def locked(root: Path) -> Iterator[None]:
    """Hold the lock of a bank that is already there. Other runs wait for their turn."""
    with contextlib.ExitStack() as stack:
        with parsing(root, "cannot be locked for writing", OSError):
            if any((root / name).is_dir() for name in (_INDEX, _SPEAKERS)):
                lock = FileLock(root / _LOCK)
                try:
                    stack.enter_context(lock.acquire(timeout=0))
                except Timeout:
                    notify(f"{root}: another run is changing this bank, so this one waits for it")
                    stack.enter_context(lock.acquire())
        yield


def remove_strays(root: Path, speakers: int) -> None:
    """Remove what runs left that never came to write the index. The bank must be `locked`."""
    numbered = (x for x in (root / _SPEAKERS).glob("[0-9]*") if x.name.isdecimal())
    partial = (x for folder in (root, root / _SPEAKERS) for x in folder.glob(".*.partial-*"))
    for path in [*(x for x in numbered if int(x.name) >= speakers), *partial]:
        shutil.rmtree(path, ignore_errors=True)


def write_index(index: Index, root: Path) -> None:
    fields = store.fields_of(index)
    gmms = fields.pop("gmms")
    fields |= {f"gmms.{name}": getattr(gmms, name) for name in ("means", "variances", "weights")}
    with staged(root / _INDEX, force=True) as folder:
        store.write_fields("bank", fields, folder)


def read_index(root: Path) -> Index:
    if not (root / _INDEX).is_dir():
        raise InputError(f"{root}: not a bank; make one with 'jaxadapt bank'")
    with store.opened(root / _INDEX, "bank") as fields:
        gmms = jax.vmap(lambda arrays: Mixtures(**arrays))(store.section(fields, "gmms."))
        plain = {k: x for k, x in store.section(fields, "").items() if "." not in k}
        if len(plain["speakers"]) != len(gmms.means):
            raise ValueError(f"{len(plain['speakers'])} speakers have {len(gmms.means)} GMMs")
        return Index(gmms=gmms, **plain)


def write_start(model: Model, root: Path) -> None:
    store.write_native(model, root / _START)


def read_start(root: Path) -> Model:
    return store.load(root / _START, Model)


def write_voices(pooled: Mixtures, voices: Eigenvoices, root: Path) -> None:
    with staged(root / _VOICES, force=True) as folder:
        store.write_fields("bank voices", store.fields_of(pooled, "pooled.") | vars(voices), folder)


def read_voices(root: Path, start: Mixtures) -> tuple[Mixtures, Eigenvoices]:
    """The model of all the speakers, and how they differ from it."""
    with store.opened(root / _VOICES, "bank voices") as fields:
        pooled = Mixtures(**store.section(fields, "pooled."))
        directions = fields["directions"]
        check_shape("its means", pooled.means, *start.means.shape)
        check_shape("its directions", directions, "rank", *start.means.shape)
        return pooled, Eigenvoices(jax.device_put(directions))


def write_speaker(plain: Statistics, normalized: Statistics, root: Path, number: int) -> None:
    """One speaker visits few of a large model's states, so only those are stored."""
    fields: store.Fields = {}
    for prefix, statistics in ("", plain), (_NORMALIZED, normalized):
        counts = np.asarray(statistics.state_occupancy)
        visited = np.flatnonzero(counts.any((1, 2))).astype(np.int32)
        fields |= store.fields_of(statistics, prefix)
        fields |= {f"{prefix}states": visited, f"{prefix}state_occupancy": counts[visited]}
    with staged(root / _SPEAKERS / str(number), force=True) as folder:
        store.write_fields("bank speaker", fields, folder)


def renumber_speaker(root: Path, old: int, new: int) -> None:
    """Close the gap left by speakers who had no usable speech."""
    if old != new:
        with staged(root / _SPEAKERS / str(new), force=True) as folder:
            (root / _SPEAKERS / str(old)).rename(folder)


def sum_speakers(
    root: Path, weights: np.ndarray, mixtures: Mixtures, normalized: bool = False
) -> Statistics:
    """The weighted sum of the speakers' statistics. Those of weight 0 are not read.

    Before format version 3 there were no `normalized` statistics, and the plain ones stand in.
    """
    books, components, _ = mixtures.means.shape
    shapes = (books, components, len(mixtures.streams)), *[mixtures.means.shape] * 2
    zeros: list[Any] = [np.zeros(shape, np.float32) for shape in (*shapes, mixtures.weights.shape)]
    total = Statistics(*zeros)
    for number in np.flatnonzero(weights):
        with store.opened(root / _SPEAKERS / str(number), "bank speaker") as stored:
            fields = (normalized and store.section(stored, _NORMALIZED)) or stored
            for name, sums in store.fields_of(total).items():
                sums[fields["states"] if name == "state_occupancy" else ...] += (
                    weights[number] * fields[name]
                )
    return total
