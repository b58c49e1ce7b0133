"""A model that `train` made, as the files of an MFA model."""

import json
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ...errors import InputError
from ...features.dynamics import seven_frames
from ...features.frontend import MFA_FEATURES, Frontend
from ...hmm.mixtures import Mixtures
from ...language.lexicon import Lexicon
from ...language.tokens import Pronunciation
from ...language.topology import Position, Topology
from ...model import Model
from ..lexicon import format_lexicon
from ..ragged import writable
from .folder import FIRST_PASS, MODEL
from .mdl import format_mdl
from .phones import SUFFIXES
from .stream import BINARY, formatted

_SPLICE = 3  # frames on each side; MFA takes no other number
_FEATURES = {
    "type": "mfcc",
    "use_energy": False,
    "use_pitch": False,
    "uses_cmvn": True,
    "uses_deltas": False,
    "uses_splices": True,
    "snip_edges": True,
    "splice_left_context": _SPLICE,
    "splice_right_context": _SPLICE,
}
_WORDS = {
    "silence_word": "<eps>",
    "oov_word": "<unk>",
    "position_dependent_phones": True,
    "bracketed_word": "[bracketed]",
    "laughter_word": "[laughter]",
    "clitic_marker": "'",
    "use_g2p": False,
}


def _matrix(frontend: Frontend) -> Float[np.ndarray, "dim spliced"]:
    """The matrix that takes seven frames in a row to the model's features."""
    kept = {name: getattr(frontend, name) for name in ("layout", "context", "projection")}
    usual = Frontend(**MFA_FEATURES, **kept)
    neighbours = (frontend.layout, frontend.context) == ("neighbours", (_SPLICE, _SPLICE))
    if not eqx.tree_equal(frontend, usual) or not (neighbours or frontend.layout == "1s_c_d_dd"):
        raise InputError("MFA cannot make this model's features; train with --features mfa")
    rows = seven_frames(frontend)
    return rows if frontend.projection is None else np.asarray(frontend.projection) @ rows


def _symbols(topology: Topology) -> dict[str, tuple[int, Position]]:
    """The phone symbols, in MFA's order. Its `spn`, for OOV words, gets the states of silence."""
    quiet = topology.silence
    spoken = sorted(set(topology.phones) - {topology.phones[quiet], "sil", "spn"})
    phones = {"sil": quiet, "spn": quiet} | {name: topology.numbers[name] for name in spoken}
    symbols = {}
    for name, phone in phones.items():
        if phone == quiet:
            symbols[name] = phone, Position.SINGLE
        for place in Position.BEGIN, Position.END, Position.INTERNAL, Position.SINGLE:
            symbols[name + SUFFIXES[place]] = phone, place
    return symbols


def _integers(values: Int[np.ndarray, " count"]) -> bytes:
    return formatted(len(values), values.astype("<i4").tobytes())


def _table(key: int, branches: Sequence[bytes]) -> bytes:
    return formatted("TE", key, struct.pack("<bI", -4, len(branches)), "(", *branches, ")")


def _asked(table: Int[np.ndarray, "symbols *symbols"], keys: Sequence[int]) -> bytes:
    """A tree that gives the `table`'s pdf, by asking about the neighbour of each axis in turn."""
    if not keys:
        return formatted("CE", int(table))
    rows, which = np.unique(table, axis=0, return_inverse=True)
    tree = _asked(rows[0], keys[1:])
    for number, row in enumerate(rows[1:], 1):
        members = _integers(np.flatnonzero(which.ravel() == number))
        tree = formatted("SE", keys[0], members, "{", _asked(row, keys[1:]), tree, "}")
    return tree


def _transitions(
    topology: Topology, phones: Sequence[int], pdfs: Sequence[Int[np.ndarray, "left right states"]]
) -> Iterator[bytes]:
    """Each phone has one matrix, whatever its context."""
    numbers = np.arange(len(phones) + 1)
    yield formatted(BINARY, "<TransitionModel>", "<Topology>")
    yield formatted(_integers(numbers[1:]), _integers(numbers - 1), len(phones))
    triples = []
    values = [0.0]
    for symbol, (phone, table) in enumerate(zip(phones, pdfs, strict=True), 1):
        matrix = topology.transitions[topology.matrices[phone]]
        yield formatted(len(matrix) + 1)
        for state, row in enumerate(matrix):
            arcs = [struct.pack("<bibf", 4, i, 4, row[i]) for i in np.flatnonzero(row)]
            yield formatted(state, len(arcs), *arcs)
            for pdf in np.unique(table[..., state]).tolist():
                triples.append(formatted(symbol, state, pdf))
                values += np.log(row[row > 0]).tolist()
        yield formatted(-1, 0)
    yield formatted("</Topology>", "<Triples>", len(triples), *triples, "</Triples>")
    yield formatted("<LogProbs>", np.array(values), "</LogProbs>", "</TransitionModel>")


def mfa_files(model: Model) -> dict[str, bytes]:
    topology = model.topology
    matrix = _matrix(model.frontend)
    if topology.tree or topology.tees or len(model.mixtures.streams) > 1:
        raise InputError("only a model from 'jaxadapt train' can be made into an MFA model")
    symbols = _symbols(topology)
    phones = [phone for phone, _ in symbols.values()]
    seen = [topology.silence, *topology.as_contexts(phones)]  # symbol 0 is an edge
    around = np.ix_(seen, seen)
    pdfs = [
        topology.states[topology.units[place, phone][around]] for phone, place in symbols.values()
    ]
    # Kaldi numbers its pdfs with no gaps, and a triphone model has states that it never uses.
    used = np.unique(np.concatenate([np.unique(table) for table in pdfs]))
    pdfs = [np.searchsorted(used, table) for table in pdfs]
    by_state = ([_asked(x, (0, 2)) for x in np.moveaxis(table, 2, 0)] for table in pdfs)
    tree = _table(1, [formatted("NULL"), *(_table(-1, x) for x in by_state)])
    head = b"".join(_transitions(topology, phones, pdfs))

    def gaussians(mixtures: Mixtures, name: str) -> bytes:
        host = writable(mixtures, mixtures, name)
        is_used = np.isin(np.arange(len(host.weights)), used)
        return format_mdl(head, host, np.asarray(host.weights[:, 0] > 0) & is_used[:, None])

    models = {MODEL: model.normalized or model.mixtures}
    if model.normalized:
        models[FIRST_PASS] = model.mixtures
    numbers = {name: number for number, name in enumerate(["<eps>", *symbols])}
    names = {name.rpartition("_")[0] for name in symbols} - {"", "sil", "spn"}
    meta = {
        "version": "3.0.0",
        "architecture": "gmm-hmm",
        "phones": sorted(names),
        "phone_mapping": numbers,
        "dictionaries": _WORDS,
        "features": _FEATURES,
    }
    return {name: gaussians(mixtures, name) for name, mixtures in models.items()} | {
        "tree": formatted(BINARY, "ContextDependency", 3, 1, "ToPdf", tree, "EndContextDependency"),
        "lda.mat": formatted(BINARY, matrix),
        "phones.txt": "".join(f"{name} {number}\n" for name, number in numbers.items()).encode(),
        "meta.json": json.dumps(meta, indent=1).encode(),
    }


def write_dictionary(model: Model, path: Path) -> None:
    """Write the lexicon for MFA, which has its own phone for silence."""
    topology = model.topology
    lexicon = model.lexicon
    phones = [*topology.phones]
    phones[topology.silence] = "sil"
    names = {name: phones[number] for name, number in topology.numbers.items()}

    def renamed(way: Pronunciation) -> Pronunciation:
        return tuple(names.get(phone, phone) for phone in way)

    entries = {w: tuple(dict.fromkeys(map(renamed, ways))) for w, ways in lexicon.entries.items()}
    rising = sorted(lexicon.probabilities.items(), key=lambda item: item[1])
    words = Lexicon(entries, {(word, renamed(way)): given for (word, way), given in rising})
    path.write_bytes(format_lexicon(words, numbered=False).encode())
