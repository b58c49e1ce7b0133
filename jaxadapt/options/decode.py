"""How to decode a corpus or a stream."""

import dataclasses
from typing import Literal

from ..errors import InputError
from .adapt import MllrOptions
from .bank import BankUseOptions
from .checks import check, field_names, refuse
from .search import SearchOptions
from .warp import PathOptions, SpeakerWarpOptions, refuse_warp_options

Update = Literal["kalman", "mllr", "map", "mllr+map"]
Adaptation = Literal["none", "mllr", "fmllr", "warp", "warp3d", "incremental", "bank", "auto"]


@dataclasses.dataclass(kw_only=True)
class StreamOptions(MllrOptions):
    """How to adapt incrementally. The MLLR options shape the dynamics.

    Args:
        update: The Kalman recursion, or a baseline that forgets its uncertainty after each chunk.
        u0: The weight of each chunk's prediction, in frames. By default it is higher for shorter
            chunks; for the baselines it is MAP's tau, 10.
        diagonal: Keep only the diagonals of the posterior covariances, for large models.
        no_restart: Do not begin anew when the likelihood shows a new speaker or room.
        best_path: Count every frame fully, as the paper does, and not by its confidence.
    """

    update: Update = "kalman"
    u0: float | None = None
    diagonal: bool = False
    no_restart: bool = False
    best_path: bool = False

    def __post_init__(self) -> None:
        check(self, u0=1e-3)
        MllrOptions.__post_init__(self)
        unused = {"mllr": {"u0"}, "map": field_names(MllrOptions)}.get(self.update, set())
        unused |= set() if self.update == "kalman" else {"diagonal", "no_restart"}
        refuse(self, unused, f"has no effect with --update {self.update}")


@dataclasses.dataclass(kw_only=True)
class DecodeOptions(BankUseOptions, StreamOptions, PathOptions, SpeakerWarpOptions, SearchOptions):
    """How to recognise a corpus.

    Args:
        adapt: Adapt to each speaker on what was recognised, and recognise again. warp3d takes
            one pass, in which the warp may change along the utterance. incremental takes each
            speaker's utterances in order of id, a chunk at a time. bank takes one pass, with
            the model that the speaker's first utterance picks from --bank; with --bank, the other
            methods start from that. auto chains a warp, fMLLR and MLLR, as far as each helps.
        chunk: The utterances in each chunk of incremental adaptation.
        batch_start: Start that from MLLR on all of the speaker's speech.
    """

    adapt: Adaptation = "none"
    chunk: int = 1
    batch_start: bool = False

    def __post_init__(self) -> None:
        SearchOptions.__post_init__(self)
        StreamOptions.__post_init__(self)
        BankUseOptions.__post_init__(self)
        check(self, chunk=1)
        if self.adapt == ("none" if self.bank else "bank"):
            raise InputError("--adapt bank and --bank go together")
        if self.adapt != "incremental":
            unused = field_names(StreamOptions) | {"chunk", "batch_start"}
            refuse(self, unused, f"has no effect with --adapt {self.adapt}")
        refuse_warp_options(self, "adapt")
