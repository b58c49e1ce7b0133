"""Features at many warps, and the searches among them that `warp`, `train` and `decode` share."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...adapt.warp import Climb, WarpEstimate, best_warp, climb, shrinking_steps, warp_grid
from ...corpus.extraction import Features, Recording, at_warps, with_features
from ...corpus.packing import batches
from ...corpus.transcripts import Transcribed
from ...errors import InputError
from ...features.extract import extract_packed
from ...features.frontend import Frontend
from ...features.rewarp import warp_log_jacobian
from ...hmm.alignment import Alignment
from ...hmm.expectation import aligned_log_likelihood
from ...hmm.graph import WarpRule
from ...hmm.mixtures import Mixtures
from ...hmm.speech import Speech
from ...model import Model
from .. import passes
from .options import GridOptions, PathOptions, SpeakerWarpOptions

_TUNING_STEPS = 7
_log_jacobians = jax.jit(jax.vmap(warp_log_jacobian, (None, 0)))
_log_jacobian_and_slope = jax.jit(jax.value_and_grad(warp_log_jacobian, 1))


@jax.jit
def _extract_with_slope(
    frontend: Frontend, audio: Array, position: Array, length: Array, alpha: Array
) -> Float[Array, "frames 2 dim"]:
    extract = functools.partial(extract_packed, frontend, audio, position, length)
    return jnp.stack(jax.jvp(extract, [alpha], [jnp.ones_like(alpha)]), 1)


@jax.jit
def _slope(mixtures: Mixtures, speech: Speech, alignment: Alignment, change: Speech) -> Array:
    def score(features: Array) -> Array:
        moved = dataclasses.replace(speech, features=features)
        return aligned_log_likelihood(mixtures, moved, alignment)

    return jax.jvp(score, [speech.features], [change.features])[1]


@jax.jit
def _climb(place: Climb | None, alpha: Array, slope: Array, first: Array) -> Climb:
    optimizer = shrinking_steps(first, 0.6)
    return climb(optimizer, place or Climb(alpha, optimizer.init(alpha)), slope)


class Candidates:
    """A front end's grid of warps."""

    def __init__(self, frontend: Frontend, options: GridOptions) -> None:
        try:
            self.alphas = warp_grid(frontend, options.warps, options.warp_spacing)
        except ValueError as error:
            raise InputError(f"--warps and --warp-spacing: {error}") from error
        self.options, self.log_jacobians = options, np.zeros_like(self.alphas)
        if options.jacobian:
            plain = dataclasses.replace(frontend, projection=None, layout=_unspliced(frontend))
            self.log_jacobians = np.asarray(_log_jacobians(plain, self.alphas))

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
            found = passes.align_each(model.mixtures, each, best=True)
            volumes = np.outer(batch.speech.lengths[: len(batch.utterances)], self.log_jacobians)
            rows.append(np.stack([passes.by_utterance([x]) for x in found], 1) + volumes)
        return np.concatenate(rows)

    def paths(self, options: PathOptions) -> dict[str, Any]:
        """`align_speech`'s arguments for the 3-D search."""
        penalty = np.float32(options.warp_penalty)
        rule = WarpRule(options.warp_step, options.warp_everywhere, penalty)  # type: ignore[arg-type]
        return {"rule": rule, "log_jacobians": self.log_jacobians}


def _unspliced(frontend: Frontend) -> str:
    """LDA keeps as many dimensions as the usual layout has, and the Jacobian counts dimensions."""
    return "1s_c_d_dd" if frontend.layout == "spliced" else frontend.layout


def _tune(
    model: Model,
    candidates: Candidates,
    recordings: Sequence[Recording],
    speech: Sequence[Transcribed],
    grid: WarpEstimate,
) -> tuple[WarpEstimate, list[Features]]:
    """Climb on from the best of the grid. Each step finds the best paths anew."""
    frames = sum(len(item.features) for item in speech)
    plain = dataclasses.replace(model.frontend, projection=None, layout=_unspliced(model.frontend))
    alphas, scores = np.asarray(grid.alphas).tolist(), np.asarray(grid.scores).tolist()
    place, alpha, best = None, grid.alpha, []
    for _ in range(_TUNING_STEPS):
        found = dict(
            with_features(
                model.frontend, recordings, lambda *x, a=alpha: _extract_with_slope(*x, a)
            )
        )
        pairs = [found[item.utterance] for item in speech]
        moved = [s._replace(features=x[:, 0]) for s, x in zip(speech, pairs, strict=True)]
        paths = passes.aligned(model.mixtures, batches(moved, model.topology), best=True)
        score, slopes = passes.log_likelihood(paths), (x[:, 1] for x in pairs)
        slope = sum(
            float(_slope(model.mixtures, b.speech, b.alignment, b.with_features(slopes).speech))
            for b in paths
        )
        if candidates.options.jacobian:
            volume, growth = _log_jacobian_and_slope(plain, alpha)
            score, slope = score + frames * float(volume), slope + frames * float(growth)
        if place is None or score > max(scores):
            best = [item.features for item in moved]
        if place is not None:
            alphas.append(float(alpha))
            scores.append(score)
        place = _climb(place, alpha, slope, candidates.options.warp_spacing / 3)
        alpha = place.alpha
    return best_warp(np.float32(alphas), np.float32(scores)), best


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
        own = [speech[i] for i in group]
        estimate = best_warp(candidates.alphas, curves[group].sum(0))
        index = np.abs(candidates.alphas - float(estimate.alpha)).argmin()
        features = [item.features[:, index] for item in own]
        if options.search == "gradient":
            needed = {item.utterance for item in own}
            whole = model.frontend.normalize_mean == "speaker"
            heard = [pair for pair in recordings if whole or pair[0] in needed]
            estimate, features = _tune(model, candidates, heard, own, estimate)
        yield (
            [s._replace(features=x) for s, x in zip(own, features, strict=True)],
            estimate,
        )
