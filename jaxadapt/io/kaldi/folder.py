"""A whole Kaldi experiment folder or MFA model, read as shipped and written back."""

import dataclasses
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from ...errors import InputError, notify
from ...hmm.mixtures import Mixtures
from ...language.lexicon import Lexicon
from ...model import Model, Origin
from ..bundle import Bundle, read_bundle, write_files, write_zip
from ..lexicon import format_lexicon
from ..ragged import writable
from ..settings import Settings, parse_mapping
from ..text import parsing, read_bytes
from .features import CONF, kaldi_frontend, mfa_frontend
from .mdl import format_mdl, parse_mdl
from .phones import make_topology, mfa_symbols, parse_symbols

MODEL = "final.mdl"
FIRST_PASS = "final.alimdl"
ACOUSTIC = "acoustic"


def _symbols(bundle: Bundle, meta: dict[str, Any], count: int) -> dict[int, str]:
    """The phone symbols, from where MFA would take them."""
    if meta.get("phone_mapping"):
        return {int(n): name for name, n in meta["phone_mapping"].items()}
    if meta and "phones.txt" not in bundle.files:
        return mfa_symbols(meta.get("phones", []), count)
    return parse_symbols(bundle.text("phones.txt"))


def _pauses(given: Settings) -> tuple[float, float, float, float]:
    """MFA passes over a final correction above 1, and a 0 for either end."""
    after, first = (given(f"{x}silence_probability", 0.5) for x in ("", "initial_"))
    paused, spoken = (min(given(f"final_{x}silence_correction", 1.0) or 1, 1) for x in ("", "non_"))
    if not (min(after, first, paused, spoken) >= 0 and max(after, first) <= 1):
        raise InputError(f"{given.path}: a probability of silence is not between 0 and 1")
    return after, first or 0.5, paused, spoken


def default_dictionary(folder: Path) -> Path | None:
    """The dictionary of a folder in the layout of MFA 3.4, which has one for each dialect."""
    found = sorted((folder / "dictionary").glob("*.dict"))
    if len(found) < 2:
        return next(iter(found), None)
    named = parse_mapping(*read_bundle(folder / ACOUSTIC).file("meta.json")).get("dictionaries")
    name = named.get("default") if isinstance(named, dict) else None
    chosen = next((x for x in found if x.stem == name), None)
    which = f"{chosen.name} is used; choose another" if chosen else "choose one"
    notify(
        f"{folder}: has the dictionaries {' '.join(x.name for x in found)}; {which} with --lexicon"
    )
    return chosen


def read_kaldi(bundle: Bundle, lexicon: Lexicon) -> Model:
    recipe = bundle.path.resolve().parent.parent / CONF  # as seen from exp/NAME
    if not bundle.find(CONF, "mfcc.conf", "meta.json", "meta.yaml") and recipe.is_file():
        bundle = Bundle(bundle.path, {**bundle.files, CONF: read_bytes(recipe)})
    transitions, mixtures = parse_mdl(*bundle.file(MODEL))
    normalized = None
    if FIRST_PASS in bundle.files:
        normalized = mixtures
        other, mixtures = parse_mdl(*bundle.file(FIRST_PASS))
        if (
            other.firsts != transitions.firsts
            or mixtures.means.shape[::2] != normalized.means.shape[::2]
        ):
            raise InputError(f"{bundle.path / FIRST_PASS}: has other pdfs than {MODEL}")
    name = bundle.find("meta.json", "meta.yaml")
    meta = parse_mapping(*bundle.file(name)) if name else {}
    path = bundle.path / (name or "")
    dim = mixtures.dim
    frontend = mfa_frontend(bundle, meta, dim, path) if name else kaldi_frontend(bundle, dim)
    silence = str(meta.get("optional_silence_phone", "sil"))
    pauses = _pauses(Settings(meta, path))
    is_listed = "phones.txt" in bundle.files and not meta.get("phone_mapping")
    with parsing(bundle.path / "phones.txt" if is_listed else path):
        names = _symbols(bundle, meta, len(transitions.hmms))
        topology = make_topology(transitions, mixtures, bundle.file("tree"), names, silence, pauses)
    model = Model(frontend, mixtures, topology, lexicon, normalized)
    return dataclasses.replace(
        model, origin=Origin("MFA" if name else "Kaldi", bundle.files, model)
    )


def write_kaldi(model: Model, origin: Origin, folder: Path) -> None:
    """With no mixtures for normalised speech, both passes get those for speech as it comes."""
    files = dict(origin.files)
    old = origin.model

    def changed(name: str, mixtures: Mixtures, before: Mixtures) -> bytes:
        new = writable(mixtures, before, name)
        if eqx.tree_equal(new, before, typematch=False):
            return files[name]
        return format_mdl(files[name], new, np.asarray(before.weights)[:, 0] > 0)

    plain = FIRST_PASS if old.normalized else MODEL
    files[plain] = changed(plain, model.mixtures, old.mixtures)
    if old.normalized and model.normalized:
        files[MODEL] = changed(MODEL, model.normalized, old.normalized)
    else:
        files[MODEL] = files[plain]
    words = format_lexicon(model.lexicon, numbered=False).encode()
    lexicons = {"lexicon.dic": words}
    if origin.toolkit == "MFA":
        write_zip(files, folder.with_name(f"{folder.name}.zip"), folder.name)
        lexicons["lexicon.dict"] = words  # MFA goes by the ending
    write_files(files | lexicons if words else files, folder)
