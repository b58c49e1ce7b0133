"""HTK's HMMs and their list, as a `Topology`."""

import re
from collections.abc import Container

import numpy as np

from ...language.topology import Position, Topology
from ..text import split_lines
from .macros import Hmm, unescaped

_SILENCES = "sil", "SIL", "silB", "pau", "silE", "sp"
_CONTEXTS = re.compile(r"(?:([^-+]+)-)?([^-+]+)(?:\+([^-+]+))?")
_MOST_TRIPHONE_PHONES = 100  # every context is listed


def parse_list(text: str, hmms: dict[str, Hmm]) -> dict[str, Hmm]:
    """Parse lines of a name, or of an alias and the HMM that it stands for."""
    listed = {}
    for number, line in split_lines(text):
        names = list(map(unescaped, line.split()))
        if len(names) > 2 or names[-1] not in hmms:
            raise ValueError(f"line {number} is not an HMM of hmmdefs, or an alias and one")
        listed[names[0]] = hmms[names[-1]]
    return listed


def _parts(name: str) -> tuple[str | None, str, str | None]:
    found = _CONTEXTS.fullmatch(name)
    return (found[1], found[2], found[3]) if found else (None, name, None)


def _in_contexts(named: dict[tuple, int], phones: list[str], fillers: Container[int]) -> np.ndarray:
    """The HMM of every position, phone and pair of neighbours, by its number.

    A missing triphone backs off to its right biphone, its left, and the phone alone. Contexts
    reach across words if silence is a neighbour more often than a neighbour is left out.
    """
    count = len(phones)
    index = {name: i for i, name in enumerate(phones)} | {None: count}
    table = np.full((count, count + 1, count + 1), -1, np.int32)
    for (left, phone, right), number in named.items():
        if left in index and right in index:
            table[index[phone], index[left], index[right]] = number
    across = sum(index.get(left, -1) in fillers for left, _, _ in named) > sum(
        left is None and right is not None for left, _, right in named
    )
    alone = table[:, -1:, -1:]
    right, left = (np.where(x >= 0, x, alone) for x in (table[:, -1:], table[:, :, -1:]))
    full = np.where(table >= 0, table, np.where(table[:, -1:] >= 0, right, left))
    if across:
        return np.broadcast_to(full[:, :-1, :-1], (len(Position), count, count, count))
    return np.stack(
        [np.broadcast_to(x, full.shape)[:, :-1, :-1] for x in (full, right, left, alone)]
    )


def make_topology(listed: dict[str, Hmm], noises: Container[str]) -> Topology:
    hmms = {hmm: number for number, hmm in enumerate(dict.fromkeys(listed.values()))}
    named = {_parts(name): hmms[hmm] for name, hmm in listed.items()}
    phones = sorted({phone for _, phone, _ in named})
    fillers = frozenset(i for i, x in enumerate(phones) if x in _SILENCES or x in noises)
    triphones = any(left or right for left, _, right in named)
    if not (silence := next((x for x in _SILENCES if x in phones), None)):
        raise ValueError(f"has no HMM for silence, by any of the names {' '.join(_SILENCES)}")
    if triphones and len(phones) > _MOST_TRIPHONE_PHONES:
        raise ValueError(f"{len(phones)} phones are over the limit of {_MOST_TRIPHONE_PHONES}")
    for (_, phone, _), number in list(named.items()):
        named.setdefault((None, phone, None), number)  # any triphone, where there is no monophone

    length = max(len(hmm.states) for hmm in hmms)
    states = np.zeros((len(hmms), length), np.int32)
    transitions = np.zeros((len(hmms), length, length + 1), np.float32)
    for hmm, number in hmms.items():
        size = len(hmm.states)
        states[number] = hmm.states + hmm.states[-1:] * (length - size)
        transitions[number][:size, [*range(size), length]] = hmm.transitions[1:-1, 1:]
    units = np.array([named[None, phone, None] for phone in phones], np.int32)
    optional = [hmm.transitions[0, -1] > 0 for hmm in hmms]
    tees = tuple(phone for phone, unit in enumerate(units) if optional[unit])
    contexts = np.zeros((0, 4), np.int32)
    if triphones:
        table = _in_contexts(named, phones, fillers)
        # A position that is not listed backs off to the word-internal unit.
        distinct = table != table[Position.INTERNAL]
        distinct[Position.INTERNAL] = True
        contexts = np.argwhere(distinct).astype(np.int32)
        units = np.append(units, table[distinct])
    quiet = phones.index(silence)
    return Topology(
        tuple(phones), fillers, quiet, contexts, states[units], units, transitions, tees
    )
