"""Which rounds training goes through."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..features.dynamics import feature_columns, neighbouring, seven_frames
from ..features.frontend import MFA_FEATURES, Frontend
from ..options.train import TrainOptions


class Step(NamedTuple):
    """What a round does besides re-estimating the model."""

    stage: str
    split_to: int = 0
    restart: bool = False  # from single Gaussians, after tying states and finding LDA's directions
    mllt: bool = False
    sat: bool = False
    last: bool = False
    warp: bool = False  # pick the warps anew before aligning


def schedule(options: TrainOptions) -> list[Step]:
    def doubling(rounds: int) -> list[int]:
        return [min(2 << i, options.size) for i in range(rounds)]

    triphones = options.context == "triphone"
    sat = options.normalize == "sat"
    mllt = options.transform != "none"
    stage = "triphones" if triphones else "monophones"
    plan = [Step("monophones", size) for size in [0, 0, 0, *doubling(2)]]
    plan += [Step("tying" if triphones else stage, min(2, options.size), restart=True, mllt=mllt)]
    sizes = [*doubling((options.size - 1).bit_length())[1:], options.size, 0]
    if sat:
        sizes.append(0)
    for i, size in enumerate(sizes):
        # Speakers' transforms are of the projected features, so the projection settles first.
        plan.append(Step(stage, size, mllt=mllt and not (sat and i), sat=sat))
    plan.append(Step(stage, last=True))
    # Warps are picked once the monophones have more than one Gaussian to tell them by.
    return [step._replace(warp=options.warped and i >= 4) for i, step in enumerate(plan)]


def _mfa_frontend(lda: bool) -> Frontend:
    usual = Frontend(**MFA_FEATURES)
    if not lda:
        return usual
    picks = seven_frames(usual) @ np.kron(neighbouring(3, 3), np.eye(usual.cepstra))
    return dataclasses.replace(
        usual, layout="neighbours", context=(3, 3), projection=picks.astype(np.float32)
    )


def initial_frontend(options: TrainOptions) -> Frontend:
    """Until LDA has found its directions, the projection picks the usual features."""
    if options.features == "mfa":
        return _mfa_frontend(options.transform == "lda")
    kind = Frontend.mel_cepstral() if options.features == "melcep" else Frontend()
    usual = dataclasses.replace(
        kind,
        analysis=options.features,
        remove_noise=not options.keep_noise,
        normalize_mean=options.mean,
    )
    if options.transform != "lda":
        return usual
    spliced = dataclasses.replace(usual, layout="spliced")
    picks = np.eye(len(feature_columns(spliced)), dtype=np.float32)[feature_columns(usual)]
    return dataclasses.replace(spliced, projection=picks)
