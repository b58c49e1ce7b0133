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
from ..text import split_lines
from .config import htk_frontend, read_config
from .gaussians import make_mixtures, rewritten
from .macros import Definitions, unescaped
from .phones import make_topology, parse_list

DEFINITIONS = "hmmdefs", "hmmdefs.gz"
_TIED = ("tiedlist", "hmmlist")
_PLAIN = ("monophones", "monophones1", "phones")
_PAUSES = {"sil", "sp", "silB", "silE"}


@functools.lru_cache(1)  # every speaker of a run has the same
def _definitions(macros: bytes, hmms: bytes, name: str, path: Path) -> Definitions:
    found = Definitions()
    found.read("macros", macros, path / "macros")
    found.read("hmmdefs", hmms, path / name)
    if not found.hmms:
        raise InputError(f"{path / name}: defines no HMM")
    return found


def _read_definitions(bundle: Bundle) -> Definitions:
    name = bundle.find(*DEFINITIONS) or DEFINITIONS[0]
    return _definitions(bundle.files.get("macros", b""), bundle.file(name)[0], name, bundle.path)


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
    name = bundle.find(*_TIED, *named, *_PLAIN) or "hmmdefs"
    path = bundle.path / name
    if name == "hmmdefs" and any("+" in x for x in found.hmms):
        notify(f"{bundle.path}: has triphones but no tiedlist, so those not in hmmdefs are guessed")
    listed = found.hmms if name == "hmmdefs" else parse_list(bundle.text(name), found, path)
    # Noises are the phones that only words in brackets have.
    noises = set[str]()
    spoken = set[str]()
    for word, ways in words.entries.items():
        (noises if word[0] in "{[<" else spoken).update(ways[0])
    topology = make_topology(found, listed, noises - spoken, path)
    frontend = htk_frontend(read_config(bundle), found.kind, found.dim)
    model = Model(frontend, make_mixtures(found, bundle.path / "hmmdefs"), topology, words)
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
