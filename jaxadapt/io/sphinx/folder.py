"""A whole Sphinx model folder, read as shipped and written so that PocketSphinx loads it."""

import dataclasses
import functools
from pathlib import Path

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ...errors import InputError, counted, first_few, notify
from ...hmm.mixtures import Mixtures
from ...language.lexicon import Lexicon, Pronunciation
from ...language.tokens import PAUSES
from ...language.topology import Topology
from ...model import Model, Origin
from ..bundle import Bundle, write_files
from ..lexicon import format_lexicon, parse_lexicon
from ..ragged import writable
from ..stale import SPHINX_FILES
from ..text import decode, parsing, read_bytes, split_lines
from .binary import format_array, format_gaussians, parse_array, parse_gaussians, parse_sendump
from .mdef import format_mdef, parse_mdef
from .params import BEST_GAUSSIANS, format_params, parse_params, sphinx_projection

# PocketSphinx's floors, so that we see the model that it sees.
_VARIANCE_FLOOR = 1e-4
_WEIGHT_FLOOR = 1e-7
_TRANSITION_FLOOR = 1e-4
_SHARING = "Sphinx needs one codebook in all, one per phone, or one per state"
_PARAMS = "feat.params", "feat_params.json"
_NOISES = "noisedict", "noisedict.txt"
_FILES = *SPHINX_FILES, "noisedict.txt", "README", "LICENSE"


def _probabilities(counts: Float[np.ndarray, "*rows n"]) -> Float[np.ndarray, "*rows n"]:
    """Sphinx stores counts. A row with none becomes uniform."""
    if counts.min() < 0:
        raise ValueError("its mixture_weights or transition_matrices hold negative probabilities")
    total = counts.sum(-1, keepdims=True)
    return np.divide(counts, total, np.full_like(counts, 1 / counts.shape[-1]), where=total > 0)


def _transitions(data: bytes, path: Path) -> Float[np.ndarray, "matrices length length+1"]:
    counts = parse_array(data, path)
    onward = counts.shape[2] == counts.shape[1] + 1 and counts.diagonal(1, 1, 2).all()
    if not onward or np.tril(counts, -1).any():
        raise InputError(f"{path}: only left-to-right phones are implemented")
    floored = np.maximum(_probabilities(counts), _TRANSITION_FLOOR)
    return _probabilities(np.where(counts > 0, floored, 0))


def _codebooks(topology: Topology, states: int, count: int) -> Int[np.ndarray, " states"]:
    """Sphinx tells the three kinds of model apart by their number of codebooks."""
    if count == states:
        return np.arange(states, dtype=np.int32)
    if count == len(topology.phones):
        return topology.state_phones(states)
    if count == 1:
        return np.zeros(states, np.int32)
    raise ValueError(f"means has {count} codebooks for {states} states; {_SHARING}")


def read_sphinx(folder: Path, lexicon: Lexicon) -> Model:
    """The model in `folder`, or a ValueError. Its filler words are added to `lexicon`."""
    if (folder / "senmgau").exists():
        raise ValueError("senmgau, a custom map of states to codebooks, is not implemented")
    files = {name: read_bytes(folder / name) for name in _FILES if (folder / name).is_file()}
    bundle = Bundle(folder, files)
    file = bundle.file

    topology, states = parse_mdef(*file("mdef"), _transitions(*file("transition_matrices")))
    projection = (
        parse_array(*file("feature_transform"))[0] if "feature_transform" in files else None
    )
    params = bundle.find(*_PARAMS)
    if not params:
        notify(f"{folder}: there is no feat.params, so PocketSphinx's defaults are taken")
    frontend, streams = parse_params(*file(params) if params else (b"{}", folder), projection)
    means, widths = parse_gaussians(*file("means"))
    variances, _ = parse_gaussians(*file("variances"))
    if projection is not None and len(widths) == 1 and widths < streams:
        # With no -ldadim, the Gaussians say how many of the rows are used.
        frontend = dataclasses.replace(frontend, projection=projection[: widths[0]])
        streams = widths
    if widths != streams:
        raise ValueError(f"means has streams of {widths}, and feat.params gives {streams}")

    # PocketSphinx prefers sendump too, but reads it only for tied mixtures.
    if "sendump" in files and (len(means) != states or "mixture_weights" not in files):
        counts = parse_sendump(*file("sendump"), states, len(streams), means.shape[1])
        weights = _probabilities(counts)
    else:
        weights = np.maximum(_probabilities(parse_array(*file("mixture_weights"))), _WEIGHT_FLOOR)
    codebooks = _codebooks(topology, states, len(means))

    if noises := bundle.find(*_NOISES):
        lexicon |= parse_lexicon(split_lines(bundle.text(noises)), folder / noises)
    mixtures = Mixtures(means, np.maximum(variances, _VARIANCE_FLOOR), weights, codebooks, streams)
    model = Model(frontend, mixtures, topology, lexicon)
    return dataclasses.replace(model, origin=Origin("Sphinx", files, model))


@functools.lru_cache(2)  # every speaker of a run has the same
def _dictionaries(lexicon: Lexicon, topology: Topology) -> tuple[bytes, Lexicon]:
    """The words' file, and the fillers. Stress marks go, or PocketSphinx would drop the word."""
    names = {name: topology.phones[number] for name, number in topology.numbers.items()}
    fillers = {topology.phones[phone] for phone in topology.fillers}
    plain = set(topology.phones)
    words: dict[str, tuple[Pronunciation, ...]] = {}
    noises = words | dict.fromkeys(PAUSES, ((topology.phones[topology.silence],),))
    dropped = []
    for word, ways in lexicon.entries.items():
        if not all(map(plain.issuperset, ways)):
            usable = (way for way in ways if names.keys() >= set(way))
            ways = tuple(dict.fromkeys(tuple(names[phone] for phone in way) for way in usable))
        if ways:
            (noises if fillers.issuperset(ways[0]) else words)[word] = ways
        else:
            dropped.append(word)
    if dropped:
        listed = first_few(dropped, 10)
        count = counted(len(dropped), "word")
        notify(f"lexicon.dic lacks {count} with phones that the model lacks: {listed}")
    return format_lexicon(Lexicon(words)).encode(), Lexicon(dict(sorted(noises.items())))


def write_sphinx(model: Model, folder: Path) -> None:
    """Write a new folder. What has not changed since it was read is copied."""
    frontend = model.frontend
    mixtures = writable(model.mixtures, model.mixtures, "means")
    topology = model.topology
    streams = mixtures.streams
    states = len(mixtures.codebooks)
    with parsing("the model"):
        if not np.array_equal(
            mixtures.codebooks, _codebooks(topology, states, len(mixtures.means))
        ):
            raise ValueError(_SHARING)
    origin = model.origin if model.origin and model.origin.toolkit == "Sphinx" else None
    files = dict(origin.files) if origin else {}
    old = origin.model if origin else None
    new_topology = old is None or old.topology is not topology

    files["means"] = format_gaussians(np.asarray(mixtures.means), streams)
    files["variances"] = format_gaussians(np.asarray(mixtures.variances), streams)
    if old is None or not np.array_equal(old.mixtures.weights, mixtures.weights):
        files["mixture_weights"] = format_array(np.asarray(mixtures.weights))
        files.pop("sendump", None)
    if new_topology:
        files["mdef"] = format_mdef(topology, states)
        files["transition_matrices"] = format_array(topology.transitions)
    words, noises = _dictionaries(model.lexicon, topology)
    listed = parse_lexicon(split_lines(decode(files.get("noisedict", b""), folder)), folder).entries
    if new_topology or any(
        listed.get(w) != x for w, x in noises.entries.items() if w not in PAUSES
    ):
        files["noisedict"] = format_lexicon(noises).encode()
    if words:
        files["lexicon.dic"] = words
    same = old and eqx.tree_equal(old.frontend, frontend) and old.mixtures.streams == streams
    if not same:
        files.pop("feat_params.json", None)
    components = mixtures.means.shape[1]
    crashes = components < BEST_GAUSSIANS and len(mixtures.means) < states
    if not same or "feat.params" not in files or (crashes and b"topn" not in files["feat.params"]):
        files["feat.params"] = format_params(frontend, streams, components)
        files.pop("feature_transform", None)
        if frontend.projection is not None:
            files["feature_transform"] = format_array(sphinx_projection(frontend)[None])
    write_files(files, folder)
