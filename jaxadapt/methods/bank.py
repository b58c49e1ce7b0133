"""A start from a bank of speakers. The new speaker needs no transcript.

By the papers' method, the statistics of the nearest speakers are summed. With eigenvoices, the
bank's speakers are pooled with their vocal tract lengths taken out, and a new speaker then gets a
warp of the pooled model and a place among the eigenvoices.
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _staged
from .._jit import jitted
from ..adapt.bank import smoothed_estimate, speaker_scores, speaker_weights
from ..adapt.map import map_estimate
from ..adapt.priors import Eigenvoices, Priors, chain_estimate
from ..adapt.weights import weight_estimate
from ..features.frontend import Frontend
from ..hmm.graph import Graph
from ..hmm.mixtures import Mixtures
from ..hmm.speech import Speech, real_frames
from ..hmm.statistics import Statistics, scatter
from ..model import Model
from ..options.bank import SelectionOptions
from .base import Adapted, Method
from .batch import Batch
from .linear import frame_weight, sized_mllr
from .speaker import Speaker
from .vtln import search_model_warp

SCALE = 0.3  # of the loop of phones that stands in for a transcript
FEWEST_FRAMES = 13  # in an utterance that is used
_SELECTION_FRAMES = 8192  # more would hardly change the choice
_SELECTION_PARTS = 8  # of a speaker's speech, which hold at least as many
_PRIORS = Priors(30.0, 2300.0, 30.0)  # from tune_priors; see benchmarks/priors.py
_MEAN_TAU = 4.0  # of the pooled model; this and the next are about what `auto` chooses
_VARIANCE_TAU = 40.0


@jitted()
def _recentred(statistics: Statistics, old: Mixtures, new: Mixtures) -> Statistics:
    """As if each frame lay as far from its `new` mean as it does from its `old` one."""
    count = old.per_dimension(statistics.occupancy)
    residual = statistics.first - count * old.means
    first = count * new.means + residual
    second = scatter(old, statistics) + new.means * (first + residual)
    return Statistics(statistics.occupancy, first, second, statistics.state_occupancy)


def normalized_statistics(model: Model, speaker: Speaker) -> Statistics:
    """A bank speaker's, without their warp.

    The posteriors are from after MLLR, so that a Gaussian gets the same sound from every speaker.
    """
    warp = search_model_warp(model.frontend, speaker)
    seen = warp.speaker.statistics(warp.mixtures)
    trust = frame_weight(model, speaker)
    adapted = warp.speaker.aligned(sized_mllr(model, warp.mixtures, seen, trust))
    return _recentred(adapted.statistics(), warp.mixtures, speaker.mixtures)


def pooled_model(model: Model, total: Statistics) -> Mixtures:
    """From the sum of the speakers' `normalized_statistics`."""
    moved = sized_mllr(model, model.mixtures, total, np.ones((), model.mixtures.means.dtype))
    moved = map_estimate(moved, total, _MEAN_TAU, variance_tau=_VARIANCE_TAU)
    return weight_estimate(moved, total)


def voice_frontend(frontend: Frontend) -> Frontend:
    """The features of the speakers' GMMs: plain ones, with c0 first."""
    if not frontend.takes_audio:
        return frontend
    plain = {"projection": None, "columns": None, "layout": "1s_c_d_dd"}
    return dataclasses.replace(frontend, normalize_mean="utterance", **plain)  # type: ignore[arg-type]


def _with_frontend(speaker: Speaker, given: Frontend, wanted: Frontend) -> Speaker:
    """The speech, whose features are by the `given` front end, with those of the `wanted` one."""
    if eqx.tree_equal(wanted, given):
        return speaker
    if any(part.speech.audio is None for part in speaker.parts):
        raise ValueError("this bank needs the samples, from batch_speakers with keep_audio")

    def extract(part: Batch) -> Batch:
        audio = dataclasses.replace(part.speech.audio, frontend=wanted)  # type: ignore[type-var]
        return part._replace(speech=part.changed(audio=audio).speech.warped(wanted.alpha))

    return dataclasses.replace(speaker, parts=list(map(extract, speaker.parts)))


def _in_loop(loop: Graph, speaker: Speaker, mixtures: Mixtures, weigh: bool) -> list[Batch]:
    """Given a loop of phones, this is a `Search`."""

    def one(part: Batch) -> Batch:
        return Batch(part.speech.with_graph(loop)).aligned(mixtures, scale=SCALE)

    return speaker.keep(speaker.map(one, speaker.parts))


@jitted()
def _scores(gmms: Mixtures, speech: list[Speech]) -> Float[Array, " speakers"]:
    real = jnp.concatenate([real_frames(x) for x in speech])
    first = jnp.argsort(~real)[:_SELECTION_FRAMES]
    frames = jnp.concatenate([x.features for x in speech])[first]
    return speaker_scores(gmms, frames, real[first].sum())


class FromBank(Method, SelectionOptions):
    """Make the speaker's starting model from a bank. `Bank.method` is a bank's own.

    Its options are the fields of `SelectionOptions`.
    """

    start: Model = eqx.field(static=True)  # the one that the bank's statistics belong to
    gmms: Mixtures
    total: Callable[[Array], Statistics] = eqx.field(static=True)  # from each speaker's weight
    voices: tuple[Mixtures, Eigenvoices] | None = None  # with the pooled model
    takes_alignment = False

    def scores(self, model: Model, speaker: Speaker) -> Float[Array, " speakers"]:
        """How well each of the bank's speakers explains the speech."""
        speaker = dataclasses.replace(speaker, parts=speaker.parts[:_SELECTION_PARTS])
        plain = _with_frontend(speaker, model.frontend, voice_frontend(self.start.frontend))
        return _scores(self.gmms, [part.speech for part in plain.parts])

    def from_nearest(self, scores: Float[Array, " speakers"]) -> tuple[Mixtures, Array]:
        """The model of the speakers with the best `scores`, and each one's weight."""
        temperature = 1.0 if self.temperature is None else self.temperature
        smoothing = 10.0 if self.smoothing is None else self.smoothing
        weights = speaker_weights(scores, self.select or 40, temperature)
        return smoothed_estimate(self.start.mixtures, self.total(weights), smoothing), weights

    def from_voices(self, speaker: Speaker) -> tuple[Mixtures, Array]:
        """As `from_nearest`, by the eigenvoices. The speech has the features of `start`."""
        pooled, voices = self.voices  # type: ignore[misc]
        search = functools.partial(_in_loop, self.start.free_loop.graph)
        speaker = dataclasses.replace(speaker, search=search).aligned(pooled)
        warped = search_model_warp(self.start.frontend, speaker).mixtures
        mixtures = chain_estimate(warped, speaker.aligned(warped).statistics(), _PRIORS, voices)
        return mixtures, jnp.ones(len(self.gmms.means), self.gmms.means.dtype)

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        speaker = speaker.only(part.speech.lengths >= FEWEST_FRAMES for part in speaker.parts)
        matched = _with_frontend(speaker, model.frontend, self.start.frontend)
        mixtures, weights = _staged.cond(
            speaker.frames > 0,
            lambda: (
                self.from_voices(matched)
                if self.voices
                else self.from_nearest(self.scores(model, speaker))
            ),
            lambda: (self.start.mixtures, jnp.zeros(len(self.gmms.means), self.gmms.means.dtype)),
        )
        return Adapted(mixtures, matched.unaligned(mixtures), bank_weights=weights)
