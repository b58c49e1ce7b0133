"""How to train."""

import dataclasses
from typing import Literal

from .checks import check, refuse
from .warp import PathOptions, Scope, refuse_warp_options

Analysis = Literal["mfcc", "melcep", "lpcc", "mfa"]
Context = Literal["monophone", "triphone"]
Sharing = Literal["continuous", "tied"]
Mean = Literal["utterance", "speaker"]
Projection = Literal["auto", "none", "mllt", "lda"]
Normalization = Literal["none", "sat", "warp", "warp3d"]


@dataclasses.dataclass(kw_only=True)
class TrainOptions(PathOptions):
    """How to train.

    Args:
        features: Sphinx's MFCCs, mel-cepstra at alpha 0.46, LPC cepstra, or MFA's MFCCs. The last
            always have the speaker's mean taken out, and are for a model that MFA is to run.
        frame_rate: Train on stored features, which have so many frames a second, and not on audio.
        keep_noise: Leave out the noise suppression of Sphinx's MFCCs.
        context: Whether phones are modelled alone, or with their neighbours.
        mixtures: A codebook of Gaussians per state (continuous), or per phone (tied).
        states: The number of tied triphone states. By default it follows the amount of speech.
        gaussians: The most Gaussians in a codebook. By default 8, or 64 if tied.
        mean: Whose mean is taken out of the cepstra.
        projection: The linear transform learned for the features. lda works on nine frames (seven
            for MFA), and is followed by mllt. auto is lda, or mllt when training with warps.
        normalize: sat also trains mixtures for speech that fMLLR has normalised by speaker.
            warp trains on each speaker's best warp, and warp3d on the 3-D search's path.
        per: What gets one constant warp.
        viterbi: Re-estimate from each utterance's best path, not by Baum-Welch.
    """

    features: Analysis = "mfcc"
    frame_rate: float | None = None
    keep_noise: bool = False
    context: Context = "triphone"
    mixtures: Sharing = "continuous"
    states: int | None = None
    gaussians: int | None = None
    mean: Mean = "utterance"
    projection: Projection = "auto"
    normalize: Normalization = "none"
    per: Scope = "speaker"
    viterbi: bool = False

    def __post_init__(self) -> None:
        check(self, states=1, gaussians=1, frame_rate=5)
        refuse_warp_options(self, "normalize")
        if self.frame_rate:
            unusable = ["features", "keep_noise", *["normalize"] * self.warped]
            refuse(self, unusable, "needs audio here, and --frame-rate is for stored features")
        if self.features != "mfcc":
            refuse(self, ["keep_noise"], "is for Sphinx's MFCCs alone")
        if self.context == "monophone":
            refuse(self, ["states"], "has no effect on monophones")

    @property
    def transform(self) -> str:
        automatic = "mllt" if self.warped else "lda"
        return automatic if self.projection == "auto" else self.projection

    @property
    def warped(self) -> bool:
        return self.normalize in ("warp", "warp3d")

    @property
    def size(self) -> int:
        return self.gaussians or (64 if self.mixtures == "tied" else 8)
