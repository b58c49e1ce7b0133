"""Transforms and alignments, as archives for Kaldi's own programs."""

import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...adapt.fmllr import FeatureTransform
from ...errors import InputError
from ...hmm.search import BestPath
from ...language.network import Network
from ...language.segments import visits
from ...language.topology import Topology
from ...model import Model
from ..output import staged
from .folder import MODEL
from .mdl import Transitions, read_transitions
from .phones import unit_symbols
from .stream import BINARY, Stream, formatted


def _write(entries: Mapping[str, bytes], out: str | Path, force: bool) -> None:
    with staged(Path(out), force) as path, path.open("wb") as file:
        for key, data in sorted(entries.items()):
            if key.split() != [key]:
                raise InputError(f"{out}: Kaldi's names have no spaces, and one is '{key}'")
            file.write(formatted(key, BINARY, data))


def write_kaldi_transforms(
    transforms: Mapping[str, FeatureTransform], out: str | Path, *, force: bool = False
) -> None:
    """Write fMLLR transforms by speaker, as the archive that `transform-feats` takes."""
    entries = {k: formatted(np.column_stack([x.matrix, x.offset])) for k, x in transforms.items()}
    _write(entries, out, force)


def _ids(topology: Topology, table: Transitions, network: Network, path: BestPath) -> list[int]:
    """A path's transition ids. In Kaldi's graphs, a state's way out precedes its self-loops."""
    states = np.asarray(path.states)
    real = states >= 0
    ends = set(visits(network, topology, path).edges.tolist())
    nodes, states = np.divmod(states[real], topology.states.shape[1])
    starts = np.flatnonzero(np.asarray(path.entered)[real])
    symbols = unit_symbols(topology)
    ids = []
    for start, stop in itertools.pairwise([*starts, len(nodes)]):
        unit = network.units[nodes[start]]
        state = states[start]
        hmm = table.hmms[symbols[unit]]
        first = table.firsts[symbols[unit], state, topology.states[unit, state]]
        targets = hmm[state].targets
        ids.append(first + targets.index(len(hmm) - 1 if stop in ends else states[stop]))
        ids += [first + targets.index(state) for _ in range(stop - start - 1)]
    return ids


def write_alignments(
    model: Model, paths: Mapping[str, tuple[Network, BestPath]], out: str | Path, force: bool
) -> None:
    if not (model.origin and MODEL in model.origin.files):
        raise InputError(f"{out}: alignments are written in the transitions of a model from Kaldi")
    table = read_transitions(Stream(model.origin.files[MODEL], Path(MODEL)))
    entries = {}
    for name, (network, path) in paths.items():
        if not (ids := _ids(model.topology, table, network, path)):
            raise InputError(f"{out}: {name} has no path")
        entries[name] = formatted(len(ids), *ids)
    _write(entries, out, force)
