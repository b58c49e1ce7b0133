"""The types of `**options`, for editors and type checkers. The options' classes describe them."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

from .adapt import Control, Ladder, Method
from .decode import Adaptation, Update
from .train import Analysis, Context, Mean, Normalization, Projection, Sharing
from .warp import Scope, Search


class SearchKeywords(TypedDict, total=False):
    lm: str | Path | None
    phones: bool
    language_weight: float | None
    insertion_penalty: float | None


class MllrKeywords(TypedDict, total=False):
    structure: Ladder
    band: int
    no_offset: bool
    classes: int
    control: Control
    min_frames: float | None
    prior: float | None


class BankKeywords(TypedDict, total=False):
    snr: float | Sequence[float]
    subtract: bool
    add: bool


class SelectionKeywords(TypedDict, total=False):
    select: int
    smoothing: float
    temperature: float
    nearest: bool


class BankUseKeywords(SelectionKeywords, total=False):
    bank: str | Path | None


class GridKeywords(TypedDict, total=False):
    warps: int
    warp_spacing: float
    jacobian: bool


class PathKeywords(GridKeywords, total=False):
    warp_step: int
    warp_everywhere: bool
    warp_penalty: float


class SpeakerWarpKeywords(GridKeywords, total=False):
    per: Scope
    search: Search


class WarpKeywords(SpeakerWarpKeywords, total=False):
    unsupervised: bool


class AdaptKeywords(BankUseKeywords, MllrKeywords, SearchKeywords, total=False):
    method: Method
    max_utterances: int | None
    unsupervised: bool
    passes: int
    variances: bool
    tau: float
    variance_tau: float | None
    weight_tau: float | None


class StreamKeywords(MllrKeywords, total=False):
    update: Update
    u0: float | None
    diagonal: bool
    no_restart: bool
    best_path: bool


class DecodeKeywords(
    BankUseKeywords, StreamKeywords, PathKeywords, SpeakerWarpKeywords, SearchKeywords, total=False
):
    adapt: Adaptation
    chunk: int
    batch_start: bool


class TrainKeywords(PathKeywords, total=False):
    features: Analysis
    keep_noise: bool
    context: Context
    mixtures: Sharing
    states: int | None
    gaussians: int | None
    mean: Mean
    projection: Projection
    normalize: Normalization
    per: Scope
    viterbi: bool
