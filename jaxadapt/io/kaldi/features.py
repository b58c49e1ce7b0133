"""The front end, from Kaldi's option files or MFA's metadata."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...features.dynamics import neighbouring
from ...features.frontend import Frontend
from ..bundle import Bundle
from ..settings import Settings, parse_pairs, plain_frontend
from ..text import parsing
from .stream import Stream

CONF = "conf/mfcc.conf"
_WINDOWS = {"povey": "povey", "hamming": "hamming", "hanning": "hann", "rectangular": "rectangular"}
_ONLY = {
    "round-to-power-of-two": True,
    "htk-compat": False,
    "subtract-mean": False,
    "vtln-warp": 1.0,
}
_HARMLESS = {
    *("allow-downsample", "allow-upsample", "vtln-low", "vtln-high", "blackman-coeff"),
    *("max-feature-vectors", "debug-mel", "min-duration", "output-format", "verbose"),
}
_MFA_NAMES = {
    "low_frequency": "low-freq",
    "high_frequency": "high-freq",
    "num_coefficients": "num-ceps",
}


def _options(bundle: Bundle, name: str) -> Settings:
    path = bundle.path / name
    text = bundle.text(name) if name in bundle.files else ""
    pairs = parse_pairs(text, path, r"--([\w-]+)(?:=(\S*))?", "--option=value")
    return Settings({name.replace("_", "-"): value for name, value in pairs.items()}, path)


def _mfcc(given: Settings) -> dict[str, Any]:
    rate = given("sample-frequency", 16000)
    shift = given("frame-shift", 10.0)
    top = given("high-freq", 0.0)
    given.only(_ONLY)
    if shift <= 0 or 1000 % shift:
        raise InputError(f"{given.path}: frames every {shift} ms are not implemented")
    raw = given("raw-energy", True)
    energy = given("use-energy", True)
    # A floor of 1 or less is met only in digital silence.
    if given("energy-floor", 0.0) > 1 and energy:
        given.only({"energy-floor": 0.0})
    return {
        "rate": rate,
        "window": int(rate * given("frame-length", 25.0) / 1000),
        "frame_rate": round(1000 / shift),
        "pre_emphasis": given("preemphasis-coefficient", 0.97),
        "dither": given("dither", 1.0) > 0,
        "remove_dc": given("remove-dc-offset", True),
        "filters": given("num-mel-bins", 23),
        "lowest_hz": given("low-freq", 20.0),
        "highest_hz": top if top > 0 else rate / 2 + top,
        "cepstra": given("num-ceps", 13),
        "lifter": given("cepstral-lifter", 22),
        "centred": not given("snip-edges", True),
        "window_shape": given.choice("window-type", "povey", _WINDOWS),
        "energy": "none" if not energy else "raw" if raw else "windowed",
    }


def _frontend(
    bundle: Bundle, conf: dict[str, Any], splice: tuple[int, ...], deltas: tuple[int, ...], dim: int
) -> Frontend:
    """A matrix takes the frames of `splice`, or by default as many on each side."""
    cepstra = conf["cepstra"]
    width = cepstra + len(conf.get("pitch", ()))
    frames = len(deltas) + 1
    conf |= {"layout": "regression", "context": deltas}
    if name := bundle.find("final.mat", "lda.mat"):
        stream = Stream(*bundle.file(name))
        matrix = stream.matrix()
        stream.end()
        context = splice or (matrix.shape[1] // width // 2,) * 2
        frames = sum(context) + 1
        if matrix.shape != (dim, frames * width) or not np.isfinite(matrix).all():
            raise stream.error(
                f"a matrix of {matrix.shape} does not take {frames} frames of {width} "
                f"features to the model's {dim} dimensions; offsets are not implemented, and pitch "
                "only for MFA's models"
            )
        matrix = (matrix @ np.kron(neighbouring(*context), np.eye(width))).astype(np.float32)
        conf |= {"layout": "neighbours", "context": context, "projection": matrix}
    elif frames * width != dim:
        raise ValueError(
            f"gives {frames * width} dimensions, and the model has {dim}; its final.mat is "
            "missing, or it needs pitch, which is implemented only for MFA's models"
        )
    if conf["energy"] != "none":  # it takes c0's place
        picked = [cepstra, *range(1, cepstra), *range(cepstra + 1, width + 1)]
        conf["columns"] = tuple(x + (width + 1) * frame for frame in range(frames) for x in picked)
    return plain_frontend(conventions="kaldi", **conf)


def kaldi_frontend(bundle: Bundle, dim: int) -> Frontend:
    if not (name := bundle.find(CONF, "mfcc.conf")):
        raise InputError(
            f"{bundle.path / CONF}: no such file; copy it there from the recipe. Only MFCCs are "
            "implemented, not PLP, filter banks or pitch"
        )
    mfcc, means, splice, deltas = (
        _options(bundle, x) for x in (name, "cmvn_opts", "splice_opts", "delta_opts")
    )
    conf = _mfcc(mfcc) | {"normalize_variance": means("norm-vars", False)}
    conf["normalize_mean"] = "speaker" if means("norm-means", True) else "none"
    around = splice("left-context", 4), splice("right-context", 4)
    windows = (deltas("delta-window", 2),) * min(deltas("delta-order", 2), 5)
    for given in mfcc, means, splice, deltas:
        given.refuse_the_rest(_HARMLESS)
    with parsing(mfcc.path):
        return _frontend(bundle, conf, around if splice.values else (), windows, dim)


def _pitch(given: Settings, version: str) -> dict[str, Any]:
    """As in MFA, no other setting counts without `use_pitch`, and versions compare as text."""
    if not given("use_pitch", given("pitch", False)):
        return {}
    normalized = given("normalize_pitch", True)
    kinds = {"voicing": given("use_voicing", True), "normalized": normalized}
    kinds |= {"delta": given("use_delta_pitch", False) or version < "2.0.6", "log": not normalized}
    return {
        "pitch": tuple(name for name, used in kinds.items() if used),
        "pitch_range": (given("min_f0", 50.0), given("max_f0", 800.0)),
        "pitch_step": given("delta_pitch", 0.005),
        "pitch_penalty": given("penalty_factor", 0.1),
    }


def mfa_frontend(bundle: Bundle, meta: dict[str, Any], dim: int, path: Path) -> Frontend:
    """As in MFA, `lda.mat` overrides what the metadata says of deltas."""
    features = meta.get("features", {})
    with parsing(path, "its features are not implemented; only MFCCs are"):
        given = Settings({} if features == "mfcc+deltas" else features, path)
    given.only({"uses_voiced": False, "ivectors": False, "type": "mfcc", "feature_type": "mfcc"})
    Settings(meta, path).only({"architecture": "gmm-hmm"})
    named = {_MFA_NAMES.get(k, k.replace("_", "-")): x for k, x in given.values.items()}
    conf = _mfcc(Settings({"use-energy": False, "high-freq": 7800} | named, path))
    conf["normalize_mean"] = "speaker" if given("uses_cmvn", True) else "none"
    conf |= _pitch(given, str(meta.get("version", "3")))
    with parsing(path):
        return _frontend(bundle, conf, (), (2, 2), dim)
