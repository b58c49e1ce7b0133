"""Transforms and alignments, as archives for Kaldi's own programs."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Int

from ...adapt.fmllr import FeatureTransform
from ...errors import InputError
from ...hmm.search import BestPath
from ...language.network import Network
from ...language.segments import visits
from ...model import Model
from ..output import staged
from .folder import MODEL
from .mdl import Transitions, read_transitions
from .phones import unit_symbols
from .stream import BINARY, Stream, format_value


def _write(entries: Iterable[tuple[str, bytes]], out: str | Path, force: bool) -> None:
    with staged(Path(out), force) as path, path.open("wb") as file:
        for key, data in sorted(entries):
            if key.split() != [key]:
                raise InputError(f"{out}: Kaldi's names have no spaces, and one is '{key}'")
            file.write(f"{key} ".encode() + BINARY + data)


def write_kaldi_transforms(
    transforms: Mapping[str, FeatureTransform], out: str | Path, *, force: bool = False
) -> None:
    """Write fMLLR transforms by speaker, as the archive that `transform-feats` takes."""
    matrices = ((name, np.column_stack([x.matrix, x.offset])) for name, x in transforms.items())
    _write(((name, format_value(x, True)) for name, x in matrices), out, force)


def _ids(
    model: Model, table: Transitions, network: Network, path: BestPath
) -> Int[np.ndarray, " frames"]:
    """A path's transition ids. In Kaldi's graphs, a state's way out precedes its self-loops."""
    topology = model.topology
    real = np.asarray(path.states) >= 0
    ends = set(visits(network, topology, path).edges.tolist())
    nodes, states = np.divmod(np.asarray(path.states)[real], topology.states.shape[1])
    starts = np.flatnonzero(np.asarray(path.entered)[real]).tolist()
    symbols = unit_symbols(topology)
    ids = []
    for start, stop in zip(starts, [*starts[1:], len(nodes)], strict=False):
        unit = network.units[nodes[start]]
        state = int(states[start])
        symbol = int(symbols[unit])
        hmm = table.hmms[symbol]
        first = table.firsts[symbol, state, topology.states.item(unit, state)]
        targets = hmm[state].targets
        ids.append(first + targets.index(len(hmm) - 1 if stop in ends else states[stop]))
        ids += [first + targets.index(state) for _ in range(stop - start - 1)]
    return np.array(ids, int)


def write_alignments(
    model: Model, paths: Mapping[str, tuple[Network, BestPath]], out: str | Path, force: bool
) -> None:
    if not (model.origin and MODEL in model.origin.files):
        raise InputError(f"{out}: alignments are written in the transitions of a model from Kaldi")
    table = read_transitions(Stream(model.origin.files[MODEL], Path(MODEL)))

    def vector(name: str) -> bytes:
        ids = _ids(model, table, *paths[name])
        if not len(ids):
            raise InputError(f"{out}: {name} has no path")
        return b"".join(format_value(x, True) for x in [len(ids), *ids.tolist()])

    _write(((name, vector(name)) for name in paths), out, force)
