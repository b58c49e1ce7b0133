"""A start from a bank, with accent and voice apart. The new speaker needs no transcript.

The bank's speakers are pooled with their vocal tract lengths taken out. A new speaker then gets a
warp of the pooled model, and a place among the eigenvoices.
"""

from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _staged
from .._jit import jitted
from ..adapt.map import map_estimate
from ..adapt.priors import Priors, chain_estimate
from ..adapt.tree import ClassTree
from ..adapt.voices import Eigenvoices
from ..adapt.warp import best_warp, warp_mixtures
from ..adapt.weights import weight_estimate
from ..features.frontend import Frontend
from ..hmm.alignment import align_speech
from ..hmm.graph import Graph
from ..hmm.mixtures import Mixtures
from ..hmm.speech import Speech
from ..hmm.statistics import Statistics, scatter
from ..model import Model
from .folds import deal_folds
from .linear import frame_weight, sized_mllr
from .speaker import Part, Speaker
from .vtln import search_model_warp

SCALE = 0.3  # of the loop of phones that stands in for a transcript
_PRIORS = Priors(30.0, 2300.0, 30.0)  # from tune_priors; see benchmarks/priors.py
_MEAN_TAU, _VARIANCE_TAU = 4.0, 40.0  # of the pooled model; about what `auto` chooses
_STEPS, _SEARCHES = 0.02 * np.arange(-4, 5), 2  # an alignment favours the warp that it was made at


@jitted()
def _recentred(statistics: Statistics, old: Mixtures, new: Mixtures) -> Statistics:
    """As if each frame lay as far from its `new` mean as it does from its `old` one."""
    count = old.per_dimension(statistics.occupancy)
    residual = statistics.first - count * old.means
    first = count * new.means + residual
    second = scatter(old, statistics) + new.means * (first + residual)
    return Statistics(statistics.occupancy, first, second, statistics.state_occupancy)


def normalized_statistics(model: Model, tree: ClassTree, speaker: Speaker) -> Statistics:
    """A bank speaker's, without their warp.

    The posteriors are from after MLLR, so that a Gaussian gets the same sound from every speaker.
    """
    warp = search_model_warp(model.frontend, speaker, deal_folds(speaker))
    seen = warp.speaker.statistics(warp.mixtures)
    trust = frame_weight(model, speaker)
    adapted = warp.speaker.aligned(sized_mllr(warp.mixtures, seen, tree, trust))
    return _recentred(adapted.statistics(), warp.mixtures, speaker.mixtures)


def pooled_model(start: Mixtures, total: Statistics, tree: ClassTree) -> Mixtures:
    """From the sum of the speakers' `normalized_statistics`."""
    moved = sized_mllr(start, total, tree, np.ones((), start.means.dtype))
    moved = map_estimate(moved, total, _MEAN_TAU, variance_tau=_VARIANCE_TAU)
    return weight_estimate(moved, total)


def place_speaker(
    pooled: Mixtures,
    voices: Eigenvoices,
    frontend: Frontend,
    loop: Graph,
    speech: Sequence[Speech],
    map: Callable[..., Iterable] = map,
) -> Mixtures:
    """`pooled` is the model of all the bank's speakers, and `loop` a free loop of its phones."""

    def heard(alpha: Float[Array, ""]) -> Speaker:
        mixtures = warp_mixtures(pooled, frontend, alpha)

        def aligned(speech: Speech) -> Part:
            return Part(free := speech.with_graph(loop), align_speech(mixtures, free, scale=SCALE))

        return Speaker(mixtures, list(map(aligned, speech)), map=map)

    def search(_: object, alpha: Float[Array, ""]) -> Float[Array, ""]:
        def score(alpha: Float[Array, ""]) -> Array:
            return jnp.concatenate(speaker.scores(warp_mixtures(pooled, frontend, alpha))).sum()

        speaker = heard(alpha)
        alphas = (alpha + _STEPS.astype(alpha.dtype)).clip(-0.99, 0.99)
        return best_warp(alphas, jax.lax.stop_gradient(_staged.map(score, alphas))).alpha

    speaker = heard(
        _staged.fori_loop(0, _SEARCHES, search, jnp.asarray(frontend.alpha, pooled.means.dtype))
    )
    return chain_estimate(speaker.mixtures, speaker.statistics(), _PRIORS, voices)
