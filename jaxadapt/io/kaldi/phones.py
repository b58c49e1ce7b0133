"""Kaldi's phone symbols, HMMs and tree, as a `Topology`."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float, Int

from ...errors import InputError
from ...hmm.mixtures import Mixtures
from ...language.topology import ContextTree, Topology
from ...language.words import CHOICE
from ...model import cross_entropies
from ..text import parsing, split_lines
from .mdl import Transitions
from .tree import Answers, Tree

SUFFIXES = "_I", "_B", "_E", "_S"  # in the order of `Position`
_NOISES = {"sil", "sp", "spn", "nsn", "lau", "noise", "laughter", "oov", "<oov>", "<sss>", "<vns>"}


def parse_symbols(text: str, path: Path) -> dict[int, str]:
    symbols: dict[int, str] = {}
    for number, line in split_lines(text):
        name, _, value = line.replace("\t", " ").rpartition(" ")
        if not (name and value.isdecimal()) or int(value) in symbols:
            raise InputError(f"{path}, line {number}: expected a phone and a number of its own")
        symbols[int(value)] = name.strip()
    if len(set(symbols.values())) < len(symbols):
        raise InputError(f"{path}: a phone is listed twice")
    return symbols


def mfa_symbols(phones: Iterable[str], count: int) -> dict[int, str]:
    """How MFA numbered the phones of models that have no table, given how many they have."""
    spoken = sorted(phones)
    places = ("_B", "_E", "_I", "_S")
    tables = (
        [
            *(x + end for x in quiet for end in ("", *ends)),
            *(x + end for x in spoken for end in ends or [""]),
        ]
        for ends in (places, ())
        for quiet in (("sil", "sp", "spn"), ("sil", "spn"))
    )
    return dict(enumerate(next((table for table in tables if len(table) == count), []), 1))


def _matrices(
    model: Transitions, symbol: int, pdfs: Int[np.ndarray, "units states"], length: int
) -> Float[np.ndarray, "units length length+1"]:
    """Each unit's transitions. It raises KeyError if the model lacks one of the pdfs."""
    states = model.hmms[symbol][:-1]
    matrices = np.zeros((len(pdfs), length, length + 1))
    for i, state in enumerate(states):
        distinct, which = np.unique(pdfs[:, i], return_inverse=True)
        firsts = np.array([model.firsts[symbol, i, pdf] for pdf in distinct.tolist()])
        rows = np.exp(model.log_probabilities[firsts[:, None] + np.arange(len(state.targets))])
        targets = np.where(np.equal(state.targets, len(states)), length, state.targets)
        onward = rows[:, targets != i].sum(1, keepdims=True).clip(1e-10)
        rows = np.where(targets == i, rows, (onward * (rows / onward) ** CHOICE).clip(1e-30))
        matrices[:, i, targets] = rows[which]
    return matrices


def _commonest(answers: Answers) -> Int[np.ndarray, " states"]:
    """For the contexts to which the tree has no answer: the pdf that most contexts have."""
    sizes = np.outer(np.bincount(answers.lefts), np.bincount(answers.rights)).ravel()
    columns = answers.pdfs.reshape(len(sizes), -1).T
    # Not a count for every number, since a damaged tree can answer with a huge one.
    found = (np.unique(x, return_inverse=True) for x in columns)
    return np.array([x[np.bincount(i, sizes * (x[i] >= 0)).argmax()].clip(0) for x, i in found])


def _central(mixtures: Mixtures, pdfs: Int[np.ndarray, " units"]) -> int:
    """Kaldi has no phones without context, so a state takes the pdf that best fits its others."""
    pdfs = np.unique(pdfs)
    known = pdfs.clip(max=len(mixtures.codebooks) - 1)  # a damaged tree is reported later
    # Kaldi gives a pdf Gaussians by the fourth root of its frames.
    frames = (mixtures.weights[known] > 0).sum((1, 2), dtype=float) ** 4
    return pdfs[(frames @ cross_entropies(mixtures, known)).argmin()]


def make_topology(
    model: Transitions,
    mixtures: Mixtures,
    tree: Tree,
    names: Mapping[int, str],
    silence: str | None,
    path: Path,
) -> Topology:
    """`path` is where the `names` of the symbols come from."""
    if missing := model.hmms.keys() - names.keys():
        raise InputError(
            f"{path}: has no name for phone {min(missing)} of the model's {len(model.hmms)}"
        )
    if extra := [x for n, x in names.items() if n and n not in model.hmms and x[0] != "#"]:
        raise InputError(f"{path}: has the phone {extra[0]}, which the model lacks")
    numbers = {names[symbol]: symbol for symbol in sorted(model.hmms)}
    bases = {name: re.sub("(?<=.)_[BEIS]$", "", name) for name in numbers}
    phones = list(dict.fromkeys(bases.values()))
    # Where phones have places in words, only silence and noise also come without one.
    bare = numbers.keys() & phones if len(phones) < len(numbers) else ()
    fillers = frozenset(
        i for i, x in enumerate(phones) if x in bare or x.lower() in _NOISES or x == silence
    )
    quiet = next(
        (x for x in (silence, "sil", "SIL", *(phones[i] for i in sorted(fillers))) if x in numbers),
        None,
    )
    table = [[numbers.get(x + end, numbers.get(x, 0)) for end in SUFFIXES] for x in phones]
    if quiet is None or not np.all(table):
        raise InputError(
            f"{path}: needs a phone for silence, and each phone at every place in a word"
        )

    count = max(model.hmms) + 1
    length = max(map(len, model.hmms.values())) - 1
    lefts, rights = np.zeros((2, count, count), np.int16)
    starts = np.zeros((count, 2), np.int32)
    answers = list[np.ndarray]()
    units = dict[int, np.ndarray]()
    plain = [numbers[x] if x == quiet else row[0] for x, row in zip(phones, table, strict=True)]
    for symbol in model.hmms:
        found = tree.answers(symbol, [x.pdf_class for x in model.hmms[symbol][:-1]], count)
        usual = _commonest(found)
        rows = found.pdfs.reshape(-1, found.pdfs.shape[2])
        pdfs, which = np.unique(np.where(rows >= 0, rows, usual), axis=0, return_inverse=True)
        lefts[symbol] = found.lefts
        rights[symbol] = found.rights
        starts[symbol] = sum(map(len, answers)), found.pdfs.shape[1]
        answers.append(len(phones) + sum(len(x) - 1 for x in units.values()) + which.ravel())
        units[symbol] = np.vstack([usual, pdfs])

    mixtures = jax.device_get(mixtures)
    for symbol in (x for phone, x in enumerate(plain) if phone not in fillers):
        units[symbol][0] = [_central(mixtures, pdfs) for pdfs in units[symbol][1:].T]
    parts = [(x, units[x][:1]) for x in plain] + [(x, pdfs[1:]) for x, pdfs in units.items()]
    with parsing(tree.path, "is of another model, with a phone, state and pdf that this one lacks"):
        transitions = np.concatenate(
            [_matrices(model, *part, length) for part in parts], dtype=np.float32
        )
    states = np.concatenate(
        [np.pad(pdfs, [(0, 0), (0, length - pdfs.shape[1])], "edge") for _, pdfs in parts],
        dtype=np.int32,
    )
    # Only a unit's phone counts here. Its symbol is found again by `unit_symbols`.
    contexts = np.zeros((len(states) - len(phones), 4), np.int32)
    contexts[:, 1] = np.repeat(
        [phones.index(bases[names[x]]) for x in units], [len(x) - 1 for x in units.values()]
    )
    lookup = ContextTree(
        np.array(table, np.int32),
        numbers[quiet],
        lefts,
        rights,
        starts,
        np.concatenate(answers, dtype=np.int32),
    )
    matrices = np.arange(len(states), dtype=np.int32)
    with parsing(path):
        return Topology(
            tuple(phones),
            fillers,
            phones.index(bases[quiet]),
            contexts,
            states,
            matrices,
            transitions,
            tree=lookup,
        )


def unit_symbols(topology: Topology) -> Int[np.ndarray, " units"]:
    """The symbol that each unit was made for."""
    tree = topology.tree
    assert tree is not None
    used = np.flatnonzero(tree.starts[:, 1])
    used = used[np.argsort(tree.starts[used, 0])]
    symbols = np.zeros(len(topology.states), np.int32)
    symbols[tree.units] = np.repeat(used, np.diff(tree.starts[used, 0], append=len(tree.units)))
    symbols[: len(topology.phones)] = tree.symbols[:, 0]
    symbols[topology.silence] = tree.pause
    return symbols
