"""The smooth log spectrum that features describe, as a linear map."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .dynamics import feature_columns, feature_dim
from .frontend import Frontend
from .mfcc import COMPRESSION, cosine_transform, lifter


class Envelope(NamedTuple):
    """The maps between a front end's features and its bands' log powers.

    Attributes:
        to_features: What a steady rise in each band adds to the features. Deltas get nothing.
        to_bands: Its pseudoinverse.
        calibration: The offset and slope of a signal-to-noise ratio in the features, against
            that in the audio. Sphinx's noise suppression widens it. The offset is `-inf` if the
            features do not keep a whole spectrum at its scale, so that no noise can be measured.
    """

    to_features: Float[np.ndarray, "bands dim"]
    to_bands: Float[np.ndarray, "dim bands"]
    calibration: tuple[float, float]


def _statics(frontend: Frontend) -> Float[np.ndarray, "bands statics"]:
    bands = frontend.filters
    angles = np.pi / bands * np.outer(np.arange(bands) + 0.5, np.arange(frontend.cepstra))
    if frontend.analysis == "mfcc":
        cepstra = cosine_transform(frontend)
    elif frontend.analysis == "plp":
        cepstra = COMPRESSION * np.cos(angles) / bands * lifter(frontend)
    else:
        cepstra = np.cos(angles) / bands
        cepstra[:, 0] /= 2
    statics = np.zeros((bands, frontend.statics))
    statics[:, : frontend.cepstra] = cepstra / 2 if frontend.magnitude else cepstra
    if frontend.energy != "none":
        scale = frontend.energy_range[0] if frontend.energy_range else 1.0
        statics[:, frontend.cepstra] = scale / bands
    return statics


def envelope_of(frontend: Frontend) -> Envelope:
    if not frontend.takes_audio:
        nothing = np.zeros((frontend.filters, feature_dim(frontend)))
        return Envelope(nothing, nothing.T, (-np.inf, 1.0))
    picks = np.arange(frontend.statics)[:, None] == feature_columns(frontend)
    basis = _statics(frontend) @ picks
    if frontend.projection is not None:
        basis = basis @ np.asarray(frontend.projection).T
    calibration = (3.0, 1.0)
    if frontend.remove_noise and frontend.analysis in ("mfcc", "plp"):
        calibration = (11.0, 0.72)
    has_level = np.abs(basis.sum(0)).max() > 1e-6
    if frontend.normalize_variance or frontend.layout == "s2_4x" or not has_level:
        calibration = (-np.inf, 1.0)
    return Envelope(basis, np.linalg.pinv(basis), calibration)
