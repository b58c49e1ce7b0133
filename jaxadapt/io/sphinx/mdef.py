"""The model definition, `mdef`: phones, triphones and their states, as text or binary."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from ...errors import InputError
from ...language.topology import Topology
from ..text import decode, parsing, split_lines
from .binary import SphinxCursor

_POSITIONS = "ibes"
_COUNTS = "n_base", "n_tri", "n_state_map", "n_tied_state", "n_tied_ci_state", "n_tied_tmat"
_UNIT = np.dtype([("sequence", "u4"), ("matrix", "i4"), ("context", "u1", 4)])

# Phone names, which are fillers, each unit's context, states and matrix, and the state count.
_Parsed = tuple[list[str], np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]


def parse_mdef(
    data: bytes, path: Path, transitions: Float[np.ndarray, "matrices length length+1"]
) -> tuple[Topology, int]:
    """The topology, and the number of states that the model has."""
    parse = _parse_binary if data[:4] in (b"BMDF", b"FDMB") else _parse_text
    with parsing(path, "cut short or damaged"):
        phones, fillers, contexts, states, matrices, count = parse(data, path)
        if "SIL" not in phones or states.max() >= count:
            raise ValueError(f"it needs the silence phone SIL, and no state beyond its {count}")
        silence = phones.index("SIL")
        noises = frozenset([silence, *np.flatnonzero(fillers).tolist()])
        contexts, states, matrices = (a.astype(np.int32) for a in (contexts, states, matrices))
        topology = Topology(tuple(phones), noises, silence, contexts, states, matrices, transitions)
    return topology, count


def _parse_binary(data: bytes, path: Path) -> _Parsed:
    cursor = SphinxCursor(data, path, 4, "<" if data.startswith(b"BMDF") else ">")
    version, description = cursor.integers(2)
    if version != 1:
        raise cursor.error(f"binary mdef version {version} is not implemented")
    cursor.array("u1", description)
    bases, total, length, _, count, _, sequences, _, tree, _ = cursor.integers(10)
    if length == 0:
        raise cursor.error("phones with differing numbers of states are not implemented")
    names = data[cursor.offset : cursor.offset + 2**16].split(b"\0", bases)[:bases]
    size = sum(len(name) + 1 for name in names)
    cursor.array("u1", size + -size % 4)
    cursor.array("u8", tree)  # a search tree over the units, which list their contexts anyway
    units = cursor.array(_UNIT, total)
    cursor.integers(1)
    states = cursor.array("u2", sequences, length)
    phones = [name.decode(errors="replace") for name in names]
    context = units["context"]
    return (
        phones,
        context[:bases, 0],
        context[bases:],
        states[units["sequence"]],
        units["matrix"],
        count,
    )


def _parse_text(data: bytes, path: Path) -> _Parsed:
    lines = [line for _, line in split_lines(decode(data, path)) if not line.startswith("#")]
    if lines[:1] != ["0.3"]:
        raise InputError(f"{path}: not a Sphinx model definition of version 0.3")
    header = {name: int(count) for count, name in map(str.split, lines[1:7])}
    bases = header["n_base"]
    if len(lines) - 7 != bases + header["n_tri"]:
        raise ValueError(f"it lists {len(lines) - 7} phones, its header {bases + header['n_tri']}")
    # The columns are: phone left right position attribute matrix state ... N
    rows = np.loadtxt(lines[7:], str, comments=None, ndmin=2)
    phones = rows[:bases, 0].tolist()
    contexts = [
        [_POSITIONS.index(x), *map(phones.index, around)]
        for *around, x in rows[bases:, :4].tolist()
    ]
    numbers = rows[:, 5:-1].astype(np.int32)
    fillers = rows[:bases, 4] == "filler"
    triphones = np.reshape(contexts, (-1, 4))
    return phones, fillers, triphones, numbers[:, 1:], numbers[:, 0], header["n_tied_state"]


def format_mdef(topology: Topology, states: int) -> bytes:
    phones = topology.phones
    units, length = topology.states.shape
    bases = len(phones)
    plain = topology.states[:bases].max() + 1
    counts = bases, units - bases, units * (length + 1), states, plain, len(topology.transitions)
    names = [f"{phone} - - -" for phone in phones] + [
        f"{phones[phone]} {phones[left]} {phones[right]} {_POSITIONS[position]}"
        for position, phone, left, right in topology.contexts.tolist()
    ]
    lines = ["0.3", *(f"{count} {name}" for count, name in zip(counts, _COUNTS, strict=True))]
    columns = topology.unit_phones.tolist(), topology.matrices.tolist(), topology.states.tolist()
    for name, phone, matrix, row in zip(names, *columns, strict=True):
        attribute = "filler" if phone in topology.fillers else "n/a"
        lines.append(f"{name} {attribute} {matrix} {' '.join(map(str, row))} N")
    return "\n".join([*lines, ""]).encode()
