"""How to adapt."""

import dataclasses
from typing import Literal

from ..errors import InputError
from .bank import BankUseOptions
from .checks import check, leaf, refuse, static
from .search import SearchOptions

MethodName = Literal["auto", "none", "mllr", "map", "mllr+map", "vfs", "ml", "warp"]
Ladder = Literal["bias", "diagonal", "banded", "block", "full", "ladder", "banded-ladder"]
Control = Literal["class", "total"]


@dataclasses.dataclass(kw_only=True)
class MllrOptions:
    """MLLR's shape.

    Args:
        structure: MLLR's matrix. With too little speech for it, a smaller one is used. A ladder
            climbs from diagonal through banded and block to full, in each class.
        band: The neighbours on each side of a banded matrix's diagonal.
        no_offset: Leave out MLLR's offset.
        classes: MLLR's regression classes, a power of two. If several, silence gets one more.
            By default there is one, and a ladder has 32.
        control: Whether a class's own speech decides its structure, or the speaker's total.
        min_frames: The frames that any structure needs. By default, its number of parameters; or
            none with a prior.
        prior: The weight of the parent class's transform, in frames. By default none, except in
            incremental adaptation.
    """

    structure: Ladder = static("full")
    band: int = static(1)
    no_offset: bool = static(False)
    classes: int | None = static(None)
    control: Control = static("class")
    min_frames: float | None = leaf(None)
    prior: float | None = leaf(None)

    def __post_init__(self) -> None:
        check(self, classes=1, band=0, min_frames=0, prior=0)
        if self.class_count.bit_count() > 1 or self.class_count > 256:
            raise InputError("--classes must be a power of two up to 256")
        if self.class_count == 1:
            refuse(self, ["control"], "has no effect with one class")
        if "banded" not in self.structure:
            refuse(self, ["band"], f"has no effect with --structure {self.structure}")

    @property
    def class_count(self) -> int:
        return self.classes or (32 if "ladder" in self.structure else 1)


@dataclasses.dataclass(kw_only=True)
class PassOptions:
    """How often to align.

    Args:
        passes: How many times a named method aligns the speech and estimates.
    """

    passes: int = static(1)

    def __post_init__(self) -> None:
        check(self, passes=1, steps=1, prior=0, tau=0, variance_tau=0, weight_tau=0)


@dataclasses.dataclass(kw_only=True)
class BatchMllrOptions(PassOptions, MllrOptions):
    """MLLR on all of a speaker's speech.

    Args:
        variances: Let MLLR scale the variances too.
    """

    variances: bool = static(False)

    def __post_init__(self) -> None:
        PassOptions.__post_init__(self)
        MllrOptions.__post_init__(self)


@dataclasses.dataclass(kw_only=True)
class MapOptions(PassOptions):
    """MAP's priors.

    Args:
        tau: MAP's prior weight on the old means, in frames.
        variance_tau: That on the old variances. By default they stay.
        weight_tau: That on the old weights. By default they stay.
    """

    tau: float = leaf(10.0)
    variance_tau: float | None = leaf(None)
    weight_tau: float | None = leaf(None)


@dataclasses.dataclass(kw_only=True)
class AdaptOptions(BankUseOptions, MapOptions, BatchMllrOptions, SearchOptions):
    """How to adapt. The search options matter only when unsupervised.

    Args:
        method: The adaptation method. auto sizes itself to each speaker's speech.
        max_utterances: Use only each speaker's first utterances, by sorted id.
        unsupervised: Ignore transcripts: recognise the speech, and adapt on the result.
    """

    method: MethodName = "auto"
    max_utterances: int | None = None
    unsupervised: bool = False

    def __post_init__(self) -> None:
        SearchOptions.__post_init__(self)
        BankUseOptions.__post_init__(self)
        BatchMllrOptions.__post_init__(self)
        check(self, max_utterances=1)
        if self.bank and self.method == "none":
            refuse(self, ["unsupervised"], "has no effect with --bank and --method none")
        if self.phones:
            raise InputError("--phones is for decode; adapt needs words")
