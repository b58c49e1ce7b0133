"""HTK's states as `Mixtures`, and new numbers written over the old."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from ...hmm.mixtures import Mixtures
from ..ragged import padded_mixtures
from .macros import Definitions, Gaussian, Numbers


def _codebooks(found: Definitions) -> dict[tuple[Gaussian, ...], int]:
    """States that list the same Gaussians, as in tied mixtures, share a codebook."""
    return {key: i for i, key in enumerate(dict.fromkeys(found.gaussians))}


def make_mixtures(found: Definitions, path: Path) -> Mixtures:
    books = _codebooks(found)
    return padded_mixtures(
        [np.array([x.mean.values for x in book]) for book in books],
        [np.array([x.variance.values for x in book]) for book in books],
        [np.array([x.values[0] for x in weights] or [1.0]) for weights in found.weights],
        path,
        np.array([books[x] for x in found.gaussians], np.int32),
    )


def rewritten(found: Definitions, mixtures: Mixtures) -> dict[str, str]:
    """The files, with the numbers that have changed.

    A mean or variance that several codebooks share takes the average of theirs.
    """
    copies: dict[Numbers, list] = defaultdict(list)
    for book, means, variances in zip(
        _codebooks(found), mixtures.means, mixtures.variances, strict=True
    ):
        for gaussian, mean, variance in zip(book, means, variances, strict=False):
            copies[gaussian.mean].append(mean)
            copies[gaussian.variance].append(variance)
    new = {old: np.mean(rows, 0, float) for old, rows in copies.items()}
    new = {old: x for old, x in new.items() if (np.float32(x) != np.float32(old.values)).any()}
    for gaussians, weights, (row,) in zip(
        found.gaussians, found.weights, mixtures.weights, strict=True
    ):
        for gaussian in gaussians:
            if gaussian.constant and gaussian.variance in new:
                new[gaussian.constant] = np.log(2 * np.pi * new[gaussian.variance]).sum()[None]
        if any(np.float32(old.values[0]) != x for old, x in zip(weights, row, strict=False)):
            shares = row[: len(weights), None].clip(2e-5)  # HTK drops a Gaussian at 1e-5
            new |= zip(weights, shares / shares.sum(), strict=True)

    def text(old: str) -> str:
        changes = sorted((x.item.span("text"), new[x]) for x in new if x.item.string is old)
        parts: list[str] = []
        reached = 0
        for (start, stop), values in changes:
            parts += old[reached:start], " ".join(f"{x:.6e}" for x in values.tolist())
            reached = stop
        return "".join(parts) + old[reached:]

    return {name: text(old) for name, old in found.texts.items()}
