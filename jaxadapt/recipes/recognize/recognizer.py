"""A recogniser for some thousands of words."""

import copy
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, Unpack

import jax
import numpy as np
from jaxtyping import Float

from ...corpus.extraction import Audio, Features, audio_features
from ...corpus.packing import Batch, shared_batch, small_bundles
from ...grammar import Grammar
from ...hmm.graph import Graph
from ...hmm.mixtures import Mixtures
from ...hmm.search import BestPath
from ...hmm.survey import Survey, survey
from ...language.arcs import Shape, graph_shape, pad_graph
from ...language.network import JUNCTION_WIDTH, Network
from ...language.segments import timings
from ...model import Model
from ...runtime.compiled import stored
from ...runtime.threads import parallel_map, round_up
from ..checks import build
from ..keywords import SearchKeywords
from ..passes import align, by_utterance
from .options import SearchOptions

_EXACT = 300  # words; more are pruned
_FEWEST_STATES = 4096
_survey = stored(survey, scans=True)


class Recognized(NamedTuple):
    """Each utterance's words and score, and the best paths behind them."""

    words: list[list[str]]
    log_likelihoods: Float[np.ndarray, " utterances"]
    batches: list[Batch]


def _roomy(graph: Graph) -> Graph:
    """A shortlist's graph in one of few shapes, so that little is compiled."""
    own = graph_shape(graph)
    sizes = [nodes for _, nodes in own.junctions]
    shares = (4, 16, 16, 64) if len(sizes) <= 4 else (6,) * max(len(sizes), 8)
    states = round_up(max([own.states, *map(operator.mul, sizes, shares)]), _FEWEST_STATES)
    layers = tuple((JUNCTION_WIDTH, states // share) for share in shares)
    return pad_graph(graph, Shape(states, own.width, layers))


class Recognizer:
    """A model and a language model. Up to 300 words, its search is exact.

    Args:
        model: From `load_model` or `train_model`.
        **options: The fields of `SearchOptions`, such as `lm`.
    """

    def __init__(self, model: Model, **options: Unpack[SearchKeywords]) -> None:
        self.model, self.options = model, build(SearchOptions, options)
        self.grammar = Grammar.from_ngram(model, **vars(self.options))
        self.fillers = set(model.filler_words().entries)
        self.pruned = len(self.grammar.language.pronunciations) > _EXACT
        self.graph = jax.device_put((self.grammar.sketch if self.pruned else self.grammar).graph)

    def with_model(self, model: Model) -> Self:
        """For a model with the same phones and words."""
        other = copy.copy(self)
        other.model = model
        return other

    def _surveys(self, features: Sequence[Features], mixtures: Mixtures) -> list[Survey]:
        def one(own: list[Features]) -> list[Survey]:
            unwarped = [x if x.ndim == 2 else x[:, x.shape[1] // 2] for x in own]
            batch = shared_batch(unwarped, self.graph)
            found = _survey(mixtures, batch.speech, self.grammar.sketch)
            rows: Any = np.asarray(found.words), batch.split(found.phones)
            return list(map(Survey, *rows))

        return [x for own in parallel_map(one, small_bundles(features), 1) for x in own]

    def _align(
        self,
        features: Sequence[Features],
        mixtures: Mixtures,
        surveys: Sequence[Survey] = (),
        **warping: Any,
    ) -> list[Batch]:
        def whole(own: list[Features]) -> Batch:
            return align(
                mixtures, shared_batch(own, self.graph, self.grammar.network), best=True, **warping
            )

        def shortlisted(pair: tuple[Features, Survey]) -> Batch:
            grammar = self.grammar.shortlist(pair[1].words, len(pair[0]))
            return align(
                mixtures,
                shared_batch([pair[0]], _roomy(grammar.graph), grammar.network),
                best=True,
                **warping,
            )

        if not self.pruned:
            return list(parallel_map(whole, small_bundles(features), 1))
        surveys = surveys or self._surveys(features, mixtures)
        return list(parallel_map(shortlisted, zip(features, surveys, strict=True), 1))

    def _words(self, batches: list[Batch]) -> list[list[str]]:
        model = self.model
        paths = (pair for b in batches for pair in zip(b.networks, b.paths(), strict=True))
        timed = (timings(network, model.topology, model.frontend, path) for network, path in paths)
        return [[w.label for w in own.words if w.label not in self.fillers] for own in timed]

    def search(
        self, features: Sequence[Features], mixtures: Mixtures | None = None, **warping: Any
    ) -> Recognized:
        """The best path of each utterance, under `mixtures` if they are given.

        `warping` are `align_speech`'s arguments for the 3-D search.
        """
        found = self._align(features, mixtures or self.model.mixtures, **warping)
        return Recognized(self._words(found), by_utterance(found), found)

    def weighed(self, features: Sequence[Features], mixtures: Mixtures) -> Recognized:
        """`search`, with each frame weighted by the posterior of its phone among all paths."""
        surveys, topology = self._surveys(features, mixtures), self.model.topology
        every = iter(surveys)

        def confidence(network: Network, path: BestPath) -> Float[np.ndarray, " frames"]:
            phones = topology.unit_phones[network.units[path.states // topology.states.shape[1]]]
            return np.asarray(next(every).phones)[np.arange(len(phones)), phones]

        found = [
            batch.with_weights(list(map(confidence, batch.networks, batch.paths())))
            for batch in self._align(features, mixtures, surveys)
        ]
        return Recognized(self._words(found), by_utterance(found), found)

    def __call__(self, audio: Audio) -> list[str]:
        """The words in one utterance's samples, as `read_audio` returns them."""
        return self.search(audio_features(self.model.frontend, [audio])).words[0]
