"""The front end's settings, `feat.params`."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, notify
from ...features.dynamics import layout_streams, splicing
from ...features.frontend import Frontend
from ...features.mfcc import mel_filters
from ..settings import Settings, parse_mapping, parse_pairs
from ..text import decode, parsing

BEST_GAUSSIANS = 4  # that PocketSphinx sums; with fewer in a tied codebook, it crashes
_FOREIGN = "conventions", "centred", "window_shape", "magnitude", "energy", "pitch"
_NINE_FRAMES = "1s_4c"  # the same information as our spliced layout, in another basis
_MEANS = {"none": "none"} | dict.fromkeys(["batch", "current", "live", "prior"], "utterance")

# Sphinx's name: our name, and PocketSphinx's default.
_OPTIONS: dict[str, tuple[str, Any]] = {
    "-samprate": ("sample_rate", 16000),
    "-frate": ("frame_rate", 100),
    "-wlen": ("window_seconds", 0.025625),
    "-nfft": ("fft_size", 0),
    "-alpha": ("pre_emphasis", 0.97),
    "-dither": ("dither", False),
    "-remove_dc": ("remove_dc", False),
    "-nfilt": ("filters", 40),
    "-lowerf": ("lowest_hz", 133.33334),
    "-upperf": ("highest_hz", 6855.4976),
    "-round_filters": ("round_filters", True),
    "-unit_area": ("unit_area", True),
    "-remove_noise": ("remove_noise", False),
    "-transform": ("cosine_transform", "legacy"),
    "-ncep": ("cepstra", 13),
    "-lifter": ("lifter", 0),
    "-cmn": ("normalize_mean", "batch"),
    "-varnorm": ("normalize_variance", False),
    "-feat": ("layout", "1s_c_d_dd"),
}
_ONLY_OFF = "-agc", "-doublebw", "-logspec", "-smoothspec", "-remove_silence", "-warp_params"
_ONLY_AS_USUAL = {"-varfloor": 1e-4, "-mixwfloor": 1e-7, "-tmatfloor": 1e-4, "-aw": 1, "-ds": 1}
# These repeat what other files say, or matter only to live input, to PocketSphinx's own search and
# its shortcuts, or with an option above on.
_WITHOUT_EFFECT = re.compile(
    "model|ceplen|ldadim|cmninit|input_endian|seed|agcthresh|warp_type|svspec|verbose|debug|mmap|"
    r"log(level|fn|base)|topn(_beam)?|vad_\w+|\w*beam|\w*(lw|wip|pip|uw|prob)|fwd\w+|bestpath|"
    r"max(hmm|w)pf|pl_\w+|compallsen|ascale|backtrace"
)


def _options(data: bytes, path: Path) -> Settings:
    text = decode(data, path)
    if text.lstrip().startswith("{"):
        values = parse_mapping(data, path)
        return Settings({f"-{name.lstrip('-')}": x for name, x in values.items()}, path)
    if not (pairs := parse_pairs(text, path, r"(-\S+)\s+(\S+)", "'-option value'")):
        raise InputError(f"{path}: is empty")
    return Settings(pairs, path)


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
    given = _options(data, path)
    settings = {field: given(name, default) for name, (field, default) in _OPTIONS.items()}
    settings["normalize_mean"] = given.choice("-cmn", "batch", _MEANS)
    given.only(dict.fromkeys(_ONLY_OFF, False) | _ONLY_AS_USUAL)
    given.refuse_the_rest([name for name in given.values if _WITHOUT_EFFECT.fullmatch(name[1:])])
    if given("-cmn", "") in ("live", "prior"):
        notify(
            f"{path}: -cmn {given('-cmn', '')} is taken as batch, the mean of each whole utterance"
        )
    with parsing(path):
        window = int(settings["window_seconds"] * settings["sample_rate"])
        settings["fft_size"] = settings["fft_size"] or 1 << max(window - 1, 1).bit_length()
        mel_filters(Frontend(**settings))
        if settings["layout"] == _NINE_FRAMES:
            settings["layout"] = "spliced"
            back = np.linalg.inv(splicing(settings["cepstra"]))
            if projection is None or projection.shape[1] == len(back):
                projection = (back if projection is None else projection @ back).astype(np.float32)
        streams = [len(s) for s in layout_streams(settings["layout"], settings["cepstra"])]
        if projection is not None:
            if streams != [projection.shape[1]]:
                raise ValueError(
                    f"feature_transform takes {projection.shape[1]} features, not {streams}"
                )
            projection = projection[: given("-ldadim", 0) or None]
            streams = [len(projection)]
        if spec := given("-svspec", ""):
            parts = _subvectors(spec, sum(streams))
            columns = tuple(itertools.chain(*parts))
            if projection is not None:
                projection = projection[list(columns)]
            elif columns != tuple(range(sum(streams))):
                settings["columns"] = columns
            streams = [len(part) for part in parts]
    return Frontend(**settings, projection=projection), tuple(streams)


def format_params(frontend: Frontend, streams: Sequence[int], components: int) -> bytes:
    frontend.require_audio("export to Sphinx")
    usual = Frontend()
    if any(getattr(frontend, name) != getattr(usual, name) for name in _FOREIGN):
        raise InputError("Sphinx cannot make the features of a Kaldi or HTK model")
    if frontend.analysis != "mfcc" or frontend.alpha:
        raise InputError("Sphinx has only plain MFCCs; train with --features mfcc to export")
    if frontend.subtraction:
        raise InputError("Sphinx has no spectral subtraction, and this model needs it")
    if frontend.layout == "spliced" and (frontend.projection is None or frontend.columns):
        raise InputError("Sphinx takes spliced features only through a projection of them all")
    options = {name: getattr(frontend, field) for name, (field, _) in _OPTIONS.items()}
    options["-cmn"] = "none" if frontend.normalize_mean == "none" else "batch"
    options["-agc"] = "none"
    if frontend.cepstra != usual.cepstra:  # only then, since sphinx_fe refuses the option
        options["-ceplen"] = frontend.cepstra
    if components < BEST_GAUSSIANS:
        options["-topn"] = components
    options["-feat"] = _NINE_FRAMES if frontend.layout == "spliced" else frontend.layout
    plain = [len(stream) for stream in layout_streams(frontend.layout, frontend.cepstra)]
    if frontend.columns or (len(streams) > 1 and list(streams) != plain):
        parts = np.split(np.array(frontend.columns or range(sum(streams))), np.cumsum(streams)[:-1])
        options["-svspec"] = "/".join(",".join(map(str, part)) for part in parts)
    words = {"True": "yes", "False": "no"}
    return "".join(f"{n} {words.get(str(v), v)}\n" for n, v in options.items()).encode()


def sphinx_projection(frontend: Frontend) -> np.ndarray:
    """The `feature_transform` that goes with `format_params`."""
    matrix = np.asarray(frontend.projection)
    return matrix @ splicing(frontend.cepstra) if frontend.layout == "spliced" else matrix
