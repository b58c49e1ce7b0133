"""Which warps to try, and how."""

import dataclasses
from typing import Any, Literal

from ..errors import InputError
from .checks import as_flag, check, field_names, refuse

Scope = Literal["speaker", "utterance"]
Search = Literal["grid", "gradient"]


@dataclasses.dataclass(kw_only=True)
class GridOptions:
    """The candidate warps.

    Args:
        warps: How many warps to try, around the front end's own. An odd number.
        warp_spacing: The difference in alpha between them.
        jacobian: Add the warp's log Jacobian to each frame's score.
    """

    warps: int = 9
    warp_spacing: float = 0.04
    jacobian: bool = False

    def _check_grid(self) -> None:
        check(self, warps=1, warp_spacing=1e-4, warp_step=0, warp_penalty=0)
        if self.warps % 2 == 0 or self.warps > 101 or getattr(self, "warp_step", 0) > 100:
            raise InputError("--warps must be odd and at most 101, and --warp-step at most 100")


@dataclasses.dataclass(kw_only=True)
class PathOptions(GridOptions):
    """The 3-D search.

    Args:
        warp_step: The most candidates that the 3-D search may move by at once.
        warp_everywhere: Let it change the warp at any frame, not only between phones.
        warp_penalty: What it pays for each candidate that it moves by, in natural log units.
    """

    warp_step: int = 1
    warp_everywhere: bool = False
    warp_penalty: float = 0.0


@dataclasses.dataclass(kw_only=True)
class SpeakerWarpOptions(GridOptions):
    """Constant warps.

    Args:
        per: What gets one constant warp.
        search: gradient climbs on from the best of the grid.
    """

    per: Scope = "speaker"
    search: Search = "grid"


@dataclasses.dataclass(kw_only=True)
class WarpOptions(SpeakerWarpOptions):
    """How to find warps.

    Args:
        unsupervised: Ignore transcripts.
    """

    unsupervised: bool = False

    def __post_init__(self) -> None:
        self._check_grid()


def refuse_warp_options(options: Any, flag: str) -> None:
    value = getattr(options, flag)
    used = {"warp": field_names(SpeakerWarpOptions), "warp3d": field_names(PathOptions)}
    unused = (used["warp"] | used["warp3d"]) - used.get(value, set())
    refuse(options, unused, f"has no effect with {as_flag(flag)} {value}")
    options._check_grid()
    if options.warp_step == 0:
        refuse(options, ["warp_penalty", "warp_everywhere"], "has no effect with --warp-step 0")
