"""The front end for a corpus of stored features, whose dimension and scale may be any."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..corpus.extraction import corpus_features, recording_seconds
from ..corpus.transcripts import nothing_usable
from ..errors import InputError, Skipped
from ..features.frontend import Frontend
from ..io.corpus import Utterance
from ..io.features.stored import stored_dim
from ..options.train import TrainOptions
from .estimates import signed

_SAMPLE = 200  # utterances, from which the principal components are found
_SECONDS = 20.0  # of each
_NARROW = 100  # dimensions; so few describe one spectrum, and need the frames around them
_COMPONENTS = 256
_DIM = 39


def stored_frontends(
    utterances: Sequence[Utterance], rate: float, options: TrainOptions, source: str
) -> tuple[Frontend, Frontend]:
    """The front end whose features training keeps, and the one that it starts with on top of that.

    The first gives the principal components, at unit variance, so that neither memory nor the
    temporary files grow with the dimension. The second picks the leading ones, for the
    rounds before LDA.
    """
    sample = utterances[:: 1 + len(utterances) // _SAMPLE]
    plain = Frontend.stored(stored_dim(sample), rate, normalize_mean=options.mean)
    if options.transform != "lda":
        return plain, plain
    wide = dataclasses.replace(plain, layout="spliced") if plain.cepstra <= _NARROW else plain

    def beginning(u: Utterance) -> Utterance:
        end = min(u.end or recording_seconds(u, plain), u.start + _SECONDS)
        return dataclasses.replace(u, end=end)

    skipped = Skipped()
    frames = 0
    sums = products = np.zeros(())
    for _, features in corpus_features(wide, map(beginning, sample), skipped):
        rows = features[:: wide.repeats].astype(float)
        frames += len(rows)
        sums = sums + rows.sum(0)
        products = products + rows.T @ rows
    if not frames:
        raise nothing_usable(source, skipped)
    covariance = products / frames - np.outer(sums, sums) / frames**2
    variances = covariance.diagonal()
    scales = np.where(variances > 1e-10 * products.diagonal() / frames, variances, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    kept = np.flatnonzero(values > 1e-4)[::-1][:_COMPONENTS]
    if not len(kept):
        raise InputError(f"{source}: every frame is the same, so there is no speech")
    components = signed(vectors.T[kept] * scales / np.sqrt(values[kept, None]))
    picks = np.eye(len(kept), dtype=np.float32)[:_DIM]
    return dataclasses.replace(wide, projection=components), dataclasses.replace(
        wide, projection=picks
    )
