"""A start from a bank: a new speaker's place among its eigenvoices. It needs no transcript."""

from collections.abc import Callable, Iterable, Sequence

from ..adapt.priors import Priors, chain_estimate
from ..adapt.voices import Eigenvoices
from ..hmm.alignment import align_speech
from ..hmm.graph import Graph
from ..hmm.mixtures import Mixtures
from ..hmm.speech import Speech
from .speaker import Part, Speaker

SCALE = 0.3  # of the loop of phones that stands in for a transcript
_PRIORS = Priors(30.0, 2300.0, 30.0)  # from tune_priors; see benchmarks/priors.py


def place_speaker(
    pooled: Mixtures,
    voices: Eigenvoices,
    loop: Graph,
    speech: Sequence[Speech],
    map: Callable[..., Iterable] = map,
) -> Mixtures:
    """`pooled` is the model of all the bank's speakers, and `loop` a free loop of its phones."""

    def aligned(speech: Speech) -> Part:
        return Part(free := speech.with_graph(loop), align_speech(pooled, free, scale=SCALE))

    statistics = Speaker(pooled, list(map(aligned, speech)), map=map).statistics()
    return chain_estimate(pooled, statistics, _PRIORS, voices)
