"""How to adapt."""

import dataclasses
from typing import TYPE_CHECKING, Any, Literal

from ..errors import InputError
from ..methods import method_options, model_methods
from .bank import BankUseOptions
from .checks import check, field_names, refuse
from .search import SearchOptions

if TYPE_CHECKING:
    Method = str
else:
    Method = Literal[model_methods()]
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
        prior: The weight of the parent class's transform, in frames. By default none, except in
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
        tau: MAP's prior weight on the old means, in frames.
        variance_tau: That on the old variances. By default they stay.
        weight_tau: That on the old weights. By default they stay.
    """

    method: Method = dataclasses.field(default="auto", metadata={"choices": model_methods})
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
        check(self, max_utterances=1, passes=1, tau=0, variance_tau=0, weight_tau=0)
        self._check_mllr()
        if given := self.for_method():
            unused = given.keys() - method_options(self.method)
            refuse(self, unused, f"has no effect with --method {self.method}")
        if self.bank and self.method == "none":
            refuse(self, ["unsupervised"], "has no effect with --bank and --method none")
        if not self.unsupervised:
            refuse(self, field_names(SearchOptions), "has no effect without --unsupervised")
        if self.phones:
            raise InputError("--phones is for decode; adapt needs words")

    def for_method(self) -> dict[str, Any]:
        """The method's own options, where they differ from the defaults."""
        others = field_names(BankUseOptions) | field_names(SearchOptions)
        others |= {"method", "max_utterances", "unsupervised"}
        fields = (field for field in dataclasses.fields(self) if field.name not in others)
        return {x.name: value for x in fields if (value := getattr(self, x.name)) != x.default}
