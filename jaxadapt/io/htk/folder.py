"""A whole HTK model, read as shipped and written back with its sharing kept."""

import dataclasses
import functools
import re
from pathlib import Path

from ...errors import InputError, notify
from ...language.lexicon import Lexicon
from ...model import Model, Origin
from ..bundle import Bundle, write_files
from ..lexicon import format_lexicon, parse_lexicon, read_lexicon
from ..ragged import writable
from ..text import parsing, split_lines
from .config import htk_frontend, read_config
from .gaussians import make_mixtures, rewritten
from .macros import Definitions, unescaped
from .phones import make_topology, parse_list

DEFINITIONS = "hmmdefs", "hmmdefs.gz"
_PAUSES = {"sil", "sp", "silB", "silE"}


@functools.lru_cache(1)  # every speaker of a run has the same
def _definitions(folder: Path, *files: tuple[str, bytes]) -> Definitions:
    found = Definitions()
    for name, data in files:
        found.read(name.removesuffix(".gz"), data, folder / name)
    return found


def _read_definitions(bundle: Bundle) -> Definitions:
    names = bundle.find("macros"), bundle.find(*DEFINITIONS)
    return _definitions(bundle.path, *((name, bundle.files[name]) for name in names if name))


def _lexicon(bundle: Bundle, beside: Path | None) -> Lexicon:
    if name := bundle.find("lexicon.dic", "dict", "dict.gz"):
        read = parse_lexicon(split_lines(bundle.text(name)), bundle.path / name)
    else:
        read = read_lexicon(beside) if beside else Lexicon({})
    entries = {unescaped(word): ways for word, ways in read.entries.items()}
    spoken = {word.lower() for word, ways in entries.items() if not _PAUSES.issuperset(ways[0])}
    # Letter case does not count here, and P2FA has `silence` for a pause beside the word SILENCE.
    return Lexicon(
        {w: x for w, x in entries.items() if not (_PAUSES.issuperset(x[0]) and w.lower() in spoken)}
    )


def read_htk(bundle: Bundle, lexicon: Path | None) -> Model:
    """`lexicon` is used if the model has no `dict`."""
    found = _read_definitions(bundle)
    words = _lexicon(bundle, lexicon)
    named = (x for x in bundle.files if re.search("tiedlist|hmmlist|logicaltri", x.lower()))
    name = bundle.find("tiedlist", "hmmlist", *named, "monophones", "monophones1", "phones")
    if not name and any("+" in x for x in found.hmms):
        notify(f"{bundle.path}: has triphones but no tiedlist, so those not in hmmdefs are guessed")
    # Noises are the phones that only words in brackets have.
    noises = set[str]()
    spoken = set[str]()
    for word, ways in words.entries.items():
        (noises if word[0] in "{[<" else spoken).update(ways[0])
    definitions = bundle.path / "hmmdefs"
    if not found.hmms:
        raise InputError(f"{definitions}: defines no HMM")
    with parsing(bundle.path / name if name else definitions):
        listed = parse_list(bundle.text(name), found.hmms) if name else found.hmms
        topology = make_topology(listed, noises - spoken)
    config = read_config(bundle)
    with parsing(config.path):
        frontend = htk_frontend(config, next(iter(found.kinds), ""), found.dim)
        model = Model(frontend, make_mixtures(found, definitions), topology, words)
    return dataclasses.replace(model, origin=Origin("HTK", bundle.files, model))


def write_htk(model: Model, origin: Origin, folder: Path) -> None:
    files = {name: data for name, data in origin.files.items() if name not in DEFINITIONS}
    found = _read_definitions(Bundle(Path(), origin.files))
    mixtures = writable(model.mixtures, origin.model.mixtures, "hmmdefs")
    for name, text in rewritten(found, mixtures).items():
        if name == "hmmdefs" or text != found.texts[name]:
            files[name] = text.encode()
    if model.lexicon.entries and (model.lexicon is not origin.model.lexicon or "dict" not in files):
        files["lexicon.dic"] = format_lexicon(model.lexicon).encode()
    write_files(files, folder)
