"""Features at many warps, and the searches among them that `warp`, `train` and `decode` share."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..adapt.warp import WarpEstimate, best_warp, shrinking_steps, tune_warp, warp_grid
from ..errors import InputError
from ..features.frontend import Frontend
from ..features.rewarp import warp_log_jacobian
from ..hmm.expectation import e_step
from ..hmm.graph import WarpRule
from ..hmm.mixtures import Mixtures
from ..hmm.speech import Speech
from ..model import Model
from ..options.warp import GridOptions, PathOptions, SpeakerWarpOptions
from .extraction import Recording, at_warps, with_features
from .packing import batches
from .passes import on_all_cores
from .speakers import with_audio
from .transcripts import Transcribed

_TUNING_STEPS = 7
_log_jacobians = jax.jit(jax.vmap(warp_log_jacobian, (None, 0)))


class Candidates:
    """A front end's grid of warps."""

    def __init__(self, frontend: Frontend, options: GridOptions) -> None:
        frontend.require_audio("a warp")
        try:
            self.alphas = warp_grid(frontend, options.warps, options.warp_spacing)
        except ValueError as error:
            raise InputError(f"--warps and --warp-spacing: {error}") from error
        self.plain = None
        self.log_jacobians = np.zeros_like(self.alphas)
        if options.jacobian:
            self.plain = _unspliced(frontend)
            self.log_jacobians = np.asarray(_log_jacobians(self.plain, self.alphas))

    def features(self, frontend: Frontend, recordings: Iterable[Recording]) -> Iterator[tuple]:
        """As `with_features`, with an axis of warps after the frames."""
        return with_features(frontend, recordings, at_warps(self.alphas))

    def scores(
        self, model: Model, speech: Iterable[Transcribed]
    ) -> Float[np.ndarray, "speech warps"]:
        """The Viterbi score of each utterance at each constant warp."""
        rows = [np.zeros((0, len(self.alphas)))]
        for batch in batches(speech, model.topology):
            each = (batch.changed(features=x) for x in batch.speech.features.swapaxes(0, 1))
            found = on_all_cores(lambda x: x.aligned(model.mixtures, best=True), each)
            volumes = np.outer(batch.speech.lengths[: len(batch.utterances)], self.log_jacobians)
            rows.append(np.stack([x.log_likelihoods for x in found], 1) + volumes)
        return np.concatenate(rows)

    def best(self, scores: Float[np.ndarray, "speech warps"]) -> tuple[WarpEstimate, int]:
        """One warp for some utterances, and its number. One with no path has no say."""
        found = best_warp(self.alphas, scores[np.isfinite(scores).all(1)].sum(0))
        return found, int(np.abs(self.alphas - float(found.alpha)).argmin())

    def paths(self, options: PathOptions) -> dict[str, Any]:
        """`align_speech`'s arguments for the 3-D search."""
        penalty = np.float32(options.warp_penalty)
        rule = WarpRule(options.warp_step, options.warp_everywhere, penalty)  # type: ignore[arg-type]
        return {"rule": rule, "log_jacobians": self.log_jacobians}


def _unspliced(frontend: Frontend) -> Frontend:
    """LDA keeps as many dimensions as the usual layout has, and the Jacobian counts dimensions."""
    usual: dict[str, Any] = {"layout": "1s_c_d_dd", "columns": None}
    spliced = frontend.layout in ("spliced", "neighbours")
    return dataclasses.replace(frontend, projection=None, **usual if spliced else {})


@functools.partial(jax.jit, static_argnames="spacing")
def _tune(
    mixtures: Mixtures, speech: Speech, plain: Frontend | None, grid: WarpEstimate, spacing: float
) -> tuple[Array, Array]:
    """The warps met in climbing on from the best of the grid. `plain` is for the Jacobian."""

    def score(alpha: Array) -> Float[Array, ""]:
        found = e_step(mixtures, speech, alpha=alpha, best=True)
        return found.log_likelihood + (
            found.frames * warp_log_jacobian(plain, alpha) if plain else 0
        )

    optimizer = shrinking_steps(spacing / 3, 0.6)
    found = tune_warp(score, grid.alpha, steps=_TUNING_STEPS, optimizer=optimizer)
    return found.alphas[1:], found.scores[1:]


def constant_warps(
    model: Model,
    candidates: Candidates,
    recordings: Sequence[Recording],
    speech: Sequence[Transcribed],
    options: SpeakerWarpOptions,
) -> Iterator[tuple[list[Transcribed], WarpEstimate]]:
    """One speaker's utterances, together or one by one, with the features of their best warp.

    `speech` has the features of every candidate. Utterances that no path fits are left out.
    """
    curves = candidates.scores(model, speech)
    usable = np.flatnonzero(np.isfinite(curves).all(1)).tolist()
    for group in [[i] for i in usable] if options.per == "utterance" else filter(None, [usable]):
        items = [speech[i] for i in group]
        estimate, index = candidates.best(curves[group])
        features = [item.features[:, index] for item in items]
        if options.search == "gradient":
            packed = with_audio(model, recordings, items)
            more = _tune(model.mixtures, packed, candidates.plain, estimate, options.warp_spacing)
            tried = zip((estimate.alphas, estimate.scores), more, strict=True)
            estimate = best_warp(*map(np.concatenate, tried))
            rows = np.asarray(packed.warped(estimate.alpha).features)
            features = [
                rows[s : s + n] for s, n in zip(packed.starts, packed.lengths, strict=True) if n
            ]
        yield ([s._replace(features=x) for s, x in zip(items, features, strict=True)], estimate)
