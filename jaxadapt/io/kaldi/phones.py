"""Kaldi's phone symbols, HMMs and tree, as a `Topology`."""

import re
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float, Int

from ...hmm.mixtures import Mixtures
from ...language.topology import ContextTree, Topology
from ...language.words import CHOICE
from ...model import cross_entropies
from ..text import parsing, split_lines
from .mdl import MOST_STATES, Transitions
from .tree import Tree

SUFFIXES = "_I", "_B", "_E", "_S"  # in the order of `Position`
_NOISES = {"sil", "sp", "spn", "nsn", "lau", "noise", "laughter", "oov", "<oov>", "<sss>", "<vns>"}


def parse_symbols(text: str) -> dict[int, str]:
    symbols: dict[int, str] = {}
    for number, line in split_lines(text):
        found = re.fullmatch(r"(.+?)\s+(\d+)", line)
        if not found or int(found[2]) in symbols or found[1] in symbols.values():
            raise ValueError(f"line {number} is not a new phone and a number of its own")
        symbols[int(found[2])] = found[1]
    return symbols


def mfa_symbols(phones: list[str], count: int) -> dict[int, str]:
    """How MFA numbered the phones of models that have no table, given how many they have."""
    for ends in ("_B", "_E", "_I", "_S"), ():
        for quiet in ("sil", "sp", "spn"), ("sil", "spn"):
            table = [x + end for x in quiet for end in ("", *ends)]
            table += [x + end for x in sorted(phones) for end in ends or [""]]
            if len(table) == count:
                return dict(enumerate(table, 1))
    return {}


def _matrices(
    model: Transitions, symbol: int, pdfs: Int[np.ndarray, "units states"], length: int
) -> Float[np.ndarray, "units length length+1"]:
    """Each unit's transitions. It raises KeyError if the model lacks one of the pdfs."""
    states = model.hmms[symbol][:-1]
    matrices = np.zeros((len(pdfs), length, length + 1), np.float32)
    for i, state in enumerate(states):
        firsts = np.array([model.firsts[symbol, i, pdf] for pdf in pdfs[:, i].tolist()])
        rows = np.exp(model.log_probabilities[firsts[:, None] + np.arange(len(state.targets))])
        targets = np.where(np.equal(state.targets, len(states)), length, state.targets)
        onward = rows[:, targets != i].sum(1, keepdims=True).clip(1e-10)
        scaled = (onward * (rows / onward) ** CHOICE).clip(1e-30)
        matrices[:, i, targets] = np.where(targets == i, rows, scaled)
    return matrices


def _central(mixtures: Mixtures, pdfs: Int[np.ndarray, " units"]) -> int:
    """Kaldi has no phones without context, so a state takes the pdf that best fits its others."""
    pdfs = np.unique(pdfs)
    # Kaldi gives a pdf Gaussians by the fourth root of its frames.
    frames = (mixtures.weights[pdfs] > 0).sum((1, 2), dtype=float) ** 4
    return pdfs[(frames @ cross_entropies(mixtures, pdfs)).argmin()]


def make_topology(
    model: Transitions,
    mixtures: Mixtures,
    tree_file: tuple[bytes, Path],
    names: Mapping[int, str],
    silence: str,
    pauses: tuple[float, float, float, float],
) -> Topology:
    """It raises ValueError if the `names` of the symbols do not fit."""
    if missing := model.hmms.keys() - names.keys():
        raise ValueError(f"has no name for phone {min(missing)} of the model's {len(model.hmms)}")
    if extra := [x for n, x in names.items() if n and n not in model.hmms and x[0] != "#"]:
        raise ValueError(f"has the phone {extra[0]}, which the model lacks")
    numbers = {names[symbol]: symbol for symbol in model.hmms}
    bases = {name: re.sub("(?<=.)_[BEIS]$", "", name) for name in numbers}
    phones = list(dict.fromkeys(bases.values()))
    # Where phones have places in words, only silence and noise also come without one.
    bare = numbers.keys() & phones if len(phones) < len(numbers) else ()
    noises = [x for x in phones if x in bare or x.lower() in _NOISES or x == silence]
    quiet = next((x for x in (silence, "sil", "SIL", *noises) if x in numbers), None)
    table = [[numbers.get(x + end, numbers.get(x, 0)) for end in SUFFIXES] for x in phones]
    if quiet is None or not np.all(table):
        raise ValueError("needs a phone for silence, and each phone at every place in a word")

    count = max(*model.hmms, MOST_STATES) + 1
    tree = Tree(*tree_file, count)
    length = max(map(len, model.hmms.values())) - 1
    lefts, rights = np.zeros((2, count, count), np.int16)
    starts = np.zeros((count, 2), np.int32)
    answers: list[int] = []
    contexts: list[tuple[int, ...]] = []  # of which only the phone counts
    usual = {}  # by symbol, the pdfs that most contexts have; they stand in where the tree has none
    units = {}
    with parsing(tree_file[1], "is of another model, with other phones, states or pdfs"):
        for symbol, hmm in model.hmms.items():
            left, right, pdfs = tree.answers(symbol, [x.pdf_class for x in hmm[:-1]])
            lefts[symbol] = left
            rights[symbol] = right
            starts[symbol] = len(answers), pdfs.shape[1]
            rows = pdfs.reshape(-1, len(hmm) - 1)
            sizes = np.outer(np.bincount(left), np.bincount(right)).ravel()
            usual[symbol] = [np.bincount(x + 1, sizes)[1:].argmax() for x in rows.T]
            rows = np.where(rows >= 0, rows, usual[symbol])
            units[symbol], which = np.unique(rows, axis=0, return_inverse=True)
            answers += (len(phones) + len(contexts) + which.ravel()).tolist()
            contexts += [(0, phones.index(bases[names[symbol]]), 0, 0)] * len(units[symbol])

        mixtures = jax.device_get(mixtures)
        parts = []  # first, each phone's unit with no context
        for phone, (internal, *_) in zip(phones, table, strict=True):
            symbol = numbers[phone] if phone == quiet else internal
            central = (_central(mixtures, pdfs) for pdfs in units[symbol].T)
            parts.append((symbol, np.array([usual[symbol] if phone in noises else [*central]])))
        parts += units.items()
        transitions = np.concatenate([_matrices(model, *part, length) for part in parts])
    states = [np.pad(pdfs, [(0, 0), (0, length - pdfs.shape[1])], "edge") for _, pdfs in parts]
    lookup = ContextTree(
        np.array(table, np.int32),
        numbers[quiet],
        lefts,
        rights,
        starts,
        np.array(answers, np.int32),
    )
    return Topology(
        tuple(phones),
        frozenset(map(phones.index, noises)),
        phones.index(bases[quiet]),
        np.array(contexts, np.int32),
        np.concatenate(states, dtype=np.int32),
        np.arange(len(transitions), dtype=np.int32),
        transitions,
        tree=lookup,
        pauses=pauses,
    )


def unit_symbols(topology: Topology) -> Int[np.ndarray, " units"]:
    """The symbol that each unit was made for."""
    tree = topology.tree
    assert tree is not None
    used = np.flatnonzero(tree.starts[:, 1])
    symbols = np.resize(tree.symbols[:, 0], len(topology.states))
    symbols[topology.silence] = tree.pause
    symbols[tree.units] = np.repeat(used, np.diff(tree.starts[used, 0], append=len(tree.units)))
    return symbols
