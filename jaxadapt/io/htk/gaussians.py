"""HTK's states as `Mixtures`, and new numbers written over the old."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from ...hmm.mixtures import Mixtures
from ..ragged import padded_mixtures
from .macros import Definitions, Gaussian, Numbers


def _codebooks(found: Definitions) -> dict[tuple[Gaussian, ...], int]:
    """States that list the same Gaussians, as in tied mixtures, share a codebook."""
    return {key: i for i, key in enumerate(dict.fromkeys(tuple(x.gaussians) for x in found.states))}


def make_mixtures(found: Definitions, path: Path) -> Mixtures:
    books = _codebooks(found)
    return padded_mixtures(
        [np.array([x.mean.values for x in book]) for book in books],
        [np.array([x.variance.values for x in book]) for book in books],
        [np.array([x.values[0] for x in state.weights] or [1.0]) for state in found.states],
        path,
        np.array([books[tuple(state.gaussians)] for state in found.states], np.int32),
    )


def rewritten(found: Definitions, mixtures: Mixtures) -> dict[str, str]:
    """The files, with the numbers that have changed.

    A mean or variance that several codebooks share takes the average of theirs.
    """
    copies: dict[Numbers, list] = defaultdict(list)
    gaussians = [(x, book, i) for key, book in _codebooks(found).items() for i, x in enumerate(key)]
    for gaussian, book, index in gaussians:
        copies[gaussian.mean].append(mixtures.means[book, index])
        copies[gaussian.variance].append(mixtures.variances[book, index])
    new = {k: rows[0] if len(rows) == 1 else np.mean(rows, 0, float) for k, rows in copies.items()}
    new = {old: x for old, x in new.items() if (np.float32(x) != np.float32(old.values)).any()}
    for gaussian, *_ in gaussians:
        if gaussian.constant and gaussian.variance in new:
            new[gaussian.constant] = np.log(2 * np.pi * new[gaussian.variance]).sum(
                dtype=float, keepdims=True
            )
    for state, (row,) in zip(found.states, mixtures.weights, strict=True):
        mix = row[: len(state.weights)]
        if any(np.float32(old.values[0]) != x for old, x in zip(state.weights, mix, strict=True)):
            mix = mix.clip(2e-5)  # HTK drops a Gaussian at 1e-5
            new |= dict(zip(state.weights, (mix / mix.sum())[:, None], strict=True))

    def text(name: str, old: str) -> str:
        parts = []
        reached = 0
        for numbers in sorted((x for x in new if x.file == name), key=lambda x: x.span):
            parts += [
                old[reached : numbers.span[0]],
                " ".join(f"{x:.6e}" for x in new[numbers].tolist()),
            ]
            reached = numbers.span[1]
        return "".join([*parts, old[reached:]])

    return {name: text(name, old) for name, old in found.texts.items()}
