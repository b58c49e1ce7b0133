"""The front end's settings, `feat.params`."""

import contextlib
import itertools
import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, notify
from ...features.dynamics import layout_streams, splicing
from ...features.frontend import Frontend
from ...features.mfcc import mel_filters
from ..text import decode, split_lines


def _switch(value: str) -> bool:
    return {"y": True, "t": True, "1": True, "n": False, "f": False, "0": False}[value[0].lower()]


def _whole(value: str) -> int:
    return int(float(value))


BEST_GAUSSIANS = 4  # that PocketSphinx sums; with fewer in a tied codebook, it crashes
_FOREIGN = "conventions", "centred", "window_shape", "magnitude", "energy", "pitch"
_NINE_FRAMES = "1s_4c"  # the same information as our spliced layout, in another basis
_MEANS = {"none": "none"} | dict.fromkeys(["batch", "current", "live", "prior"], "utterance")


# Sphinx's name: our name, its parser, and PocketSphinx's default.
_OPTIONS: dict[str, tuple[str, Callable[[str], Any], str]] = {
    "samprate": ("sample_rate", _whole, "16000"),
    "frate": ("frame_rate", _whole, "100"),
    "wlen": ("window_seconds", float, "0.025625"),
    "nfft": ("fft_size", _whole, "0"),
    "alpha": ("pre_emphasis", float, "0.97"),
    "dither": ("dither", _switch, "no"),
    "remove_dc": ("remove_dc", _switch, "no"),
    "nfilt": ("filters", _whole, "40"),
    "lowerf": ("lowest_hz", float, "133.33334"),
    "upperf": ("highest_hz", float, "6855.4976"),
    "round_filters": ("round_filters", _switch, "yes"),
    "unit_area": ("unit_area", _switch, "yes"),
    "remove_noise": ("remove_noise", _switch, "no"),
    "transform": ("cosine_transform", str, "legacy"),
    "ncep": ("cepstra", _whole, "13"),
    "lifter": ("lifter", _whole, "0"),
    "cmn": ("normalize_mean", _MEANS.__getitem__, "batch"),
    "varnorm": ("normalize_variance", _switch, "no"),
    "feat": ("layout", str, "1s_c_d_dd"),
}
_ONLY_WHEN_OFF = {"agc", "doublebw", "logspec", "smoothspec", "remove_silence", "warp_params"}
_ONLY_AS_USUAL = {"varfloor": 1e-4, "mixwfloor": 1e-7, "tmatfloor": 1e-4, "aw": 1, "ds": 1}
# These repeat what other files say, or matter only to live input, to PocketSphinx's own search and
# its shortcuts, or with an option above on.
_WITHOUT_EFFECT = re.compile(
    "model|ceplen|ldadim|cmninit|input_endian|seed|agcthresh|warp_type|svspec|verbose|debug|mmap|"
    r"log(level|fn|base)|topn(_beam)?|vad_\w+|\w*beam|\w*(lw|wip|pip|uw|prob)|fwd\w+|bestpath|"
    r"max(hmm|w)pf|pl_\w+|compallsen|ascale|backtrace"
)


def _pairs(data: bytes, path: Path) -> dict[str, str]:
    if (text := decode(data, path)).lstrip().startswith("{"):
        try:
            return {
                name.lstrip("-"): str(x) for name, x in json.loads(text).items() if x is not None
            }
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not JSON, or cut short ({error})") from error
    fields = [field for _, line in split_lines(text) for field in line.partition("#")[0].split()]
    if not fields or len(fields) % 2 or not all(name.startswith("-") for name in fields[::2]):
        raise InputError(f"{path}: expected pairs of '-option value'")
    return {name[1:]: value for name, value in zip(fields[::2], fields[1::2], strict=True)}


def _options(data: bytes, path: Path) -> dict[str, str]:
    for name, value in (options := _pairs(data, path)).items():
        off = name in _ONLY_WHEN_OFF and value.lower() in ("no", "n", "none", "false", "f", "0")
        with contextlib.suppress(ValueError):
            off = off or float(value) == _ONLY_AS_USUAL.get(name)
        if not (off or name in _OPTIONS or _WITHOUT_EFFECT.fullmatch(name)):
            raise InputError(f"{path}: the option -{name} {value} is not implemented")
    return options


def _subvectors(spec: str, width: int) -> list[list[int]]:
    """`0-2,5/3-4` is two streams: columns 0, 1, 2 and 5, and columns 3 and 4."""

    def span(text: str) -> range:
        first, _, last = text.partition("-")
        if not 0 <= int(first) <= int(last or first) < width:
            raise ValueError(f"-svspec {spec} does not fit {width} features")
        return range(int(first), int(last or first) + 1)

    return [[c for text in part.split(",") for c in span(text)] for part in spec.split("/")]


def parse_params(
    data: bytes, path: Path, projection: np.ndarray | None
) -> tuple[Frontend, tuple[int, ...]]:
    """The front end, and its streams' widths. `projection` is the model's `feature_transform`."""
    options = _options(data, path)
    settings = {}
    for name, (field, parse, default) in _OPTIONS.items():
        try:
            settings[field] = parse(options.get(name, default))
        except (ValueError, KeyError, OverflowError):
            raise InputError(f"{path}: -{name} {options[name]} is not understood") from None
    if options.get("cmn") in ("live", "prior"):
        notify(f"{path}: -cmn {options['cmn']} is taken as batch, the mean of each whole utterance")
    try:
        window = int(settings["window_seconds"] * settings["sample_rate"])
        settings["fft_size"] = settings["fft_size"] or 1 << max(window - 1, 1).bit_length()
        mel_filters(Frontend(**settings))
        if settings["layout"] == _NINE_FRAMES:
            settings["layout"], back = "spliced", np.linalg.inv(splicing(settings["cepstra"]))
            if projection is None or projection.shape[1] == len(back):
                projection = (back if projection is None else projection @ back).astype(np.float32)
        streams = [len(s) for s in layout_streams(settings["layout"], settings["cepstra"])]
        if projection is not None:
            if streams != [projection.shape[1]]:
                raise ValueError(
                    f"feature_transform takes {projection.shape[1]} features, not {streams}"
                )
            projection = projection[: int(options.get("ldadim", 0)) or None]
            streams = [len(projection)]
        if "svspec" in options:
            parts = _subvectors(options["svspec"], sum(streams))
            columns = tuple(itertools.chain(*parts))
            if projection is not None:
                projection = projection[list(columns)]
            elif columns != tuple(range(sum(streams))):
                settings["columns"] = columns
            streams = [len(part) for part in parts]
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: {error}") from error
    return Frontend(**settings, projection=projection), tuple(streams)


def format_params(frontend: Frontend, streams: Sequence[int], components: int) -> bytes:
    usual = Frontend()
    if any(getattr(frontend, name) != getattr(usual, name) for name in _FOREIGN):
        raise InputError("Sphinx cannot make the features of a Kaldi or HTK model")
    if frontend.analysis != "mfcc" or frontend.alpha:
        raise InputError("Sphinx has only plain MFCCs; train with --features mfcc to export")
    if frontend.subtraction:
        raise InputError("Sphinx has no spectral subtraction, and this model needs it")
    if frontend.layout == "spliced" and (frontend.projection is None or frontend.columns):
        raise InputError("Sphinx takes spliced features only through a projection of them all")
    options = {name: getattr(frontend, field) for name, (field, _, _) in _OPTIONS.items()}
    options["cmn"] = "none" if frontend.normalize_mean == "none" else "batch"
    options["agc"] = "none"
    if frontend.cepstra != usual.cepstra:  # only then, since sphinx_fe refuses the option
        options["ceplen"] = frontend.cepstra
    if components < BEST_GAUSSIANS:
        options["topn"] = components
    options["feat"] = _NINE_FRAMES if frontend.layout == "spliced" else frontend.layout
    plain = [len(stream) for stream in layout_streams(frontend.layout, frontend.cepstra)]
    if frontend.columns or (len(streams) > 1 and list(streams) != plain):
        parts = np.split(np.array(frontend.columns or range(sum(streams))), np.cumsum(streams)[:-1])
        options["svspec"] = "/".join(",".join(map(str, part)) for part in parts)
    words = {"True": "yes", "False": "no"}
    return "".join(f"-{n} {words.get(str(v), v)}\n" for n, v in options.items()).encode()


def sphinx_projection(frontend: Frontend) -> np.ndarray:
    """The `feature_transform` that goes with `format_params`."""
    matrix = np.asarray(frontend.projection)
    return matrix @ splicing(frontend.cepstra) if frontend.layout == "spliced" else matrix
