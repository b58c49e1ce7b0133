"""The front end, from HTK's `config`, Julius's `.jconf` or the Prosodylab aligner's YAML."""

import itertools
import re
from pathlib import Path

from ...errors import InputError
from ...features.frontend import Frontend
from ..bundle import Bundle
from ..settings import Settings, parse_mapping, parse_pairs, plain_frontend
from ..text import parsing

_TICKS = 1e7  # in a second
_ONLY = {
    "WARPFREQ": 1.0,
    "CEPSCALE": 1.0,
    "COMPRESSFACT": 0.33,
    "V1COMPAT": False,
    "SIMPLEDIFFS": False,
    "DOUBLEFFT": False,
}
_FILES = "CMEANDIR", "CMEANMASK", "VARSCALEDIR", "VARSCALEMASK", "VARSCALEFN", "MATTRANFN"
# Julius's options that take a value, those that switch one, and where its defaults are not HTK's.
_VALUES = {
    "-preemph": "PREEMCOEF",
    "-fbank": "NUMCHANS",
    "-ceplif": "CEPLIFTER",
    "-escale": "ESCALE",
    "-silfloor": "SILFLOOR",
    "-delwin": "DELTAWINDOW",
    "-accwin": "ACCWINDOW",
    "-hifreq": "HIFREQ",
    "-lofreq": "LOFREQ",
    "-smpPeriod": "SOURCERATE",
    "-vtln": "WARPFREQ",
}
_SWITCHES = {
    "-rawe": "RAWENERGY",
    "-enormal": "ENORMALISE",
    "-zmeanframe": "ZMEANSOURCE",
    "-usepower": "USEPOWER",
}
_JULIUS: dict[str, object] = {
    "NUMCHANS": 24,
    "RAWENERGY": False,
    "ENORMALISE": False,
    "ESCALE": 1.0,
    "WINDOWSIZE": 250000.0,
    "TARGETRATE": 100000.0,
}


def parse_config(text: str, path: Path) -> dict[str, object]:
    pairs = parse_pairs(text, path, r"^(?:\w+\s*:\s*)?(\w+)\s*=\s*(\S.*)", "NAME = value")
    return {name.upper(): value.strip("\"'") for name, value in pairs.items()}


def _with_jconf(config: dict[str, object], text: str, path: Path) -> dict[str, object]:
    """HTK's `config`, with Julius's options for the front end in place of its own."""
    fields = re.sub("#.*", "", text).split()
    given = Settings(dict(itertools.pairwise([*fields, ""])), path)
    values = dict(config)
    for name in fields:
        if name in ("-cvn", "-ssload", "-sscalc", "-cmnstatic"):
            raise InputError(f"{path}: the option {name} is not implemented")
        if name in _VALUES:
            values[_VALUES[name]] = given(name, 0.0)
        if switch := _SWITCHES.get(name.replace("-no", "-")):
            values[switch] = name in _SWITCHES
        if name == "-smpFreq":
            values["SOURCERATE"] = _TICKS / max(given(name, 0), 1)
    period = Settings(values, path)("SOURCERATE", 0.0)
    for name, ours in ("-fsize", "WINDOWSIZE"), ("-fshift", "TARGETRATE"):
        if name in fields:
            values[ours] = period * given(name, 0)
    return values


def _prosodylab(data: bytes, path: Path) -> Settings:
    found = parse_mapping(data, path)
    rate = Settings(found, path)("samplerate", 0)
    with parsing(path, "has no settings under HCopy"):
        return Settings({"SOURCERATE": _TICKS / rate if rate else None} | found["HCopy"], path)


def read_config(bundle: Bundle) -> Settings:
    """As in Julius, what a `.jconf` says goes before what HTK's config does."""
    jconf = next((name for name in bundle.files if name.endswith(".jconf")), None)
    others = (x for x in bundle.files if re.fullmatch(r"config.*|.*\.(conf|cfg|config)", x))
    name = bundle.find("config", "config.yaml", "wav_config", *others) or jconf
    if not name:
        raise InputError(
            f"{bundle.path / 'config'}: no such file, and no .jconf, to say how features are made"
        )
    if name.endswith(".yaml"):
        return _prosodylab(*bundle.file(name))
    path = bundle.path / name
    values = _JULIUS if name == jconf else parse_config(bundle.text(name), path)
    # Beside a `wav_config`, which made the features, `config` only says how to read them.
    if bundle.find("wav_config"):
        path = bundle.path / "wav_config"
        values = values | parse_config(bundle.text("wav_config"), path)
    if jconf:
        values = _with_jconf(values, bundle.text(jconf), bundle.path / jconf)
    return Settings(values, path)


def _columns(letters: set[str], cepstra: int, orders: int) -> tuple[int, ...]:
    """HTK puts c0 and the energy last, and `_N` drops the last of them from the statics."""
    statics = [*range(1, cepstra)] + [0] * ("0" in letters) + [cepstra] * ("E" in letters)
    width = cepstra + ("E" in letters)
    columns = [order * width + x for order in range(orders + 1) for x in statics]
    if "N" in letters:
        del columns[len(statics) - 1]
    return tuple(columns)


def htk_frontend(given: Settings, kind: str = "", dim: int | None = None) -> Frontend:
    """`kind` and `dim` are the model's. HTK can add to what the config's TARGETKIND has."""
    kind = kind or given("TARGETKIND", "")
    base, *qualifiers = kind.upper().split("_")
    letters = set(qualifiers) - {"C", "K"}
    stated = given("TARGETKIND", kind).upper().split("_")[0]
    if base not in ("MFCC", "PLP") or not letters <= set("0EDATNZ") or stated != base:
        raise ValueError(f"features of the kind '{kind}', made from {stated}, are not implemented")
    given.only(_ONLY | dict.fromkeys(_FILES, ""))
    if "SOURCERATE" not in given.values:
        raise ValueError(
            "does not give the sample rate that the model was trained at. Add "
            "'SOURCERATE = 625' to the config for 16 kHz, or 1250 for 8 kHz; or '-smpFreq 16000' "
            "to a .jconf; or 'samplerate: 16000' to Prosodylab's YAML"
        )
    period = given("SOURCERATE", 0.0)
    step = given("TARGETRATE", 0.0)
    if period < 1 or step < 1 or abs(_TICKS / step - round(_TICKS / step)) > 0.02:
        raise ValueError(f"SOURCERATE {period} with TARGETRATE {step} is not implemented")
    rate = round(_TICKS / period / 25) * 25
    names = {"D": "DELTAWINDOW", "A": "ACCWINDOW", "T": "THIRDWINDOW"}
    context = tuple(given(name, 2) for letter, name in names.items() if letter in letters)
    extras = len(letters & {"0", "E"})
    implied = (dim + ("N" in letters)) // (len(context) + 1) - extras if dim else 12
    cepstra = 1 + given("NUMCEPS", implied)
    energy = "raw" if given("RAWENERGY", True) else "windowed"
    scaled = "E" in letters and given("ENORMALISE", True)
    high = given("HIFREQ", -1.0)
    return plain_frontend(
        rate,
        int(given("WINDOWSIZE", 256000.0) / period + 1e-6),
        conventions="htk",
        analysis=base.lower(),
        frame_rate=round(_TICKS / step),
        window_shape="hamming" if given("USEHAMMING", True) else "rectangular",
        pre_emphasis=given("PREEMCOEF", 0.97),
        dither=given("ADDDITHER", 0.0) != 0,
        remove_dc=given("ZMEANSOURCE", False),
        filters=given("NUMCHANS", 20),
        lowest_hz=max(given("LOFREQ", 0.0), 0.0),
        highest_hz=rate / 2 if high < 0 else high,
        magnitude=not given("USEPOWER", False),
        cosine_transform="htk",
        poles=given("LPCORDER", 12),
        cepstra=cepstra,
        lifter=given("CEPLIFTER", 22),
        energy=energy if "E" in letters else "none",
        energy_range=(given("ESCALE", 0.1), given("SILFLOOR", 50.0)) if scaled else None,
        normalize_mean="utterance" if "Z" in letters else "none",
        layout="regression",
        context=context,
        columns=_columns(letters, min(cepstra, 4096), len(context)),
    )
