"""How to adapt."""

import dataclasses
from typing import Literal

from ...errors import InputError
from ..bank.options import BankUseOptions
from ..checks import check, field_names, refuse
from ..recognize.options import SearchOptions

Method = Literal["auto", "none", "mllr", "map", "mllr+map", "vfs", "ml", "warp"]
_MAP_OPTIONS = ["tau", "variance_tau", "weight_tau"]
Ladder = Literal["bias", "diagonal", "banded", "block", "full", "ladder", "banded-ladder"]
Control = Literal["class", "total"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class MllrOptions:
    """MLLR's shape.

    Args:
        structure: MLLR's matrix. With too little speech for it, a smaller one is used. A ladder
            climbs from diagonal through banded and block to full.
        band: The neighbours on each side of a banded matrix's diagonal.
        no_offset: Leave out MLLR's offset.
        classes: MLLR's regression classes, a power of two. If several, silence gets one more.
        control: Whether a class's own speech decides its structure, or the speaker's total.
        min_frames: The frames that any structure needs. By default, its number of parameters, or
            none with a prior.
        prior: MLLR's trust in the parent class's transform, in frames. By default none, except in
            incremental adaptation.
    """

    structure: Ladder = "full"
    band: int = 1
    no_offset: bool = False
    classes: int = 1
    control: Control = "class"
    min_frames: float | None = None
    prior: float | None = None

    def _check_mllr(self) -> None:
        check(self, classes=1, band=0, min_frames=0, prior=0)
        if self.classes & (self.classes - 1) or self.classes > 256:
            raise InputError("--classes must be a power of two up to 256")
        if self.classes == 1:
            refuse(self, ["control"], "has no effect with one class")
        if "banded" not in self.structure:
            refuse(self, ["band"], f"has no effect with --structure {self.structure}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaptOptions(BankUseOptions, MllrOptions, SearchOptions):
    """How to adapt. The search options matter only when unsupervised.

    Args:
        method: The adaptation method. auto sizes itself to each speaker's speech.
        max_utterances: Use only each speaker's first utterances, by sorted id.
        unsupervised: Ignore transcripts: recognise the speech, and adapt on the result.
        passes: How many times a named method aligns the speech and estimates.
        variances: Let MLLR scale the variances too.
        tau: MAP's trust in the old means, in frames.
        variance_tau: Its trust in the old variances. By default they stay.
        weight_tau: Its trust in the old weights. By default they stay.
    """

    method: Method = "auto"
    max_utterances: int | None = None
    unsupervised: bool = False
    passes: int = 1
    variances: bool = False
    tau: float = 10.0
    variance_tau: float | None = None
    weight_tau: float | None = None

    def __post_init__(self) -> None:
        SearchOptions.__post_init__(self)
        BankUseOptions.__post_init__(self)
        check(self, max_utterances=1, passes=1, **dict.fromkeys(_MAP_OPTIONS, 0))
        self._check_mllr()
        unused = [] if self.method not in ("auto", "none", "warp") else ["passes"]
        unused += [] if "mllr" in self.method else [*field_names(MllrOptions), "variances"]
        unused += [] if "map" in self.method else _MAP_OPTIONS
        refuse(self, unused, f"has no effect with --method {self.method}")
        if self.bank and self.method == "none":
            refuse(self, ["unsupervised"], "has no effect with --bank and --method none")
        if not self.unsupervised:
            refuse(self, field_names(SearchOptions), "has no effect without --unsupervised")
        if self.phones:
            raise InputError("--phones is for decode; adapt needs words")
