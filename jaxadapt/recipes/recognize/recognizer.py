"""A recogniser for some thousands of words."""

import copy
import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self, Unpack

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._arrays import round_up
from ...corpus.extraction import Audio, Features, audio_features
from ...corpus.packing import Batch, shared_batches
from ...corpus.passes import as_speaker
from ...grammar import Grammar
from ...hmm.graph import Graph
from ...hmm.mixtures import Mixtures
from ...hmm.survey import Survey, survey
from ...language.arcs import JUNCTION_WIDTH, Shape, graph_shape, pad_graph
from ...language.network import Network
from ...language.segments import timings
from ...methods.recognition import confidence, recognize_exactly
from ...methods.speaker import Part, Search, Speaker
from ...model import Model
from ...options.checks import build
from ...options.keywords import SearchKeywords
from ...options.search import SearchOptions
from ...runtime.threads import parallel_map

_EXACT = 300  # words; more are pruned
_FEWEST_STATES = 4096


class Recognized(NamedTuple):
    """Each utterance's words and score, and the best paths behind them."""

    words: list[list[str]]
    log_likelihoods: Float[np.ndarray, " utterances"]
    batches: list[Batch]

    def features(self, parts: Sequence[Part]) -> list[Features]:
        """Each utterance's, in the parts of a `Speaker` that was made from these batches."""
        pairs = zip(self.batches, parts, strict=True)
        return [x for batch, part in pairs for x in batch.split(part.speech.features)]


def _roomy(graph: Graph) -> Graph:
    """A shortlist's graph in one of few shapes, so that little is compiled."""
    shape = graph_shape(graph)
    sizes = [nodes for _, nodes in shape.junctions]
    shares = (4, 16, 16, 64) if len(sizes) <= 4 else (6,) * max(len(sizes), 8)
    states = round_up(max([shape.states, *map(operator.mul, sizes, shares)]), _FEWEST_STATES)
    layers = tuple((JUNCTION_WIDTH, states // share) for share in shares)
    return pad_graph(graph, Shape(states, shape.width, layers))


class Recognizer:
    """A model and a language model. Up to 300 words, its search is exact.

    Args:
        model: From `load_model` or `train_model`.
        **options: The fields of `SearchOptions`, such as `lm`.
    """

    def __init__(self, model: Model, **options: Unpack[SearchKeywords]) -> None:
        self.model = model
        self.options = build(SearchOptions, options)
        self.grammar = Grammar.from_ngram(model, **vars(self.options))
        self.fillers = set(model.filler_words().entries)
        self.pruned = len(self.grammar.language.pronunciations) > _EXACT
        self.graph = jax.device_put((self.grammar.sketch if self.pruned else self.grammar).graph)

    def with_model(self, model: Model) -> Self:
        """For a model with the same phones and words."""
        other = copy.copy(self)
        other.model = model
        return other

    def _state_phones(self, network: Network) -> Int[np.ndarray, " states"]:
        topology = self.model.topology
        return topology.unit_phones[network.units].repeat(topology.states.shape[1]).astype(np.int32)

    @functools.cached_property
    def exact_search(self) -> Search:
        """With no shortlists, which only the host can make. It is pure."""
        grammar, phones = self.grammar, self._state_phones(self.grammar.network)
        return functools.partial(recognize_exactly, grammar.graph, grammar.sketch, phones)

    def _surveys(self, features: Sequence[Features], mixtures: Mixtures) -> Iterator[Survey]:
        def one(batch: Batch) -> Iterator[Survey]:
            found = survey(mixtures, batch.speech, self.grammar.sketch)
            return map(Survey, np.asarray(found.words), batch.split(found.phones))  # type: ignore[arg-type]

        unwarped = (x if x.ndim == 2 else x[:, x.shape[1] // 2] for x in features)
        return itertools.chain(*parallel_map(one, shared_batches(unwarped, self.graph), 1))

    def search(
        self,
        features: Sequence[Features],
        mixtures: Mixtures | None = None,
        weigh: bool = False,
        **warping: Any,
    ) -> Recognized:
        """The best path of each utterance, under `mixtures` if they are given.

        With `weigh`, each frame gets a confidence. `warping` is for `align_speech`'s 3-D search.
        """
        model, mixtures = self.model, mixtures or self.model.mixtures

        def whole(batch: Batch) -> Batch:
            if not weigh:
                return batch.aligned(mixtures, best=True, **warping)
            return batch._replace(**self.exact_search(mixtures, [batch.part], True)[0]._asdict())

        def shortlisted(pair: tuple[Features, Survey]) -> Batch:
            grammar = self.grammar.shortlist(pair[1].words, len(pair[0]))
            (batch,) = shared_batches(pair[:1], _roomy(grammar.graph), grammar.network)
            batch, speech = batch.aligned(mixtures, best=True, **warping), batch.speech
            if not weigh:
                return batch
            posteriors = np.pad(pair[1].phones, [(0, len(speech.features) - len(pair[0])), (0, 0)])
            phones = np.resize(self._state_phones(grammar.network), speech.most_states)
            return batch._replace(weights=confidence(posteriors, phones, batch.alignment.path))

        if self.pruned:
            pairs = zip(features, self._surveys(features, mixtures), strict=True)
            found = list(parallel_map(shortlisted, pairs, 1))
        else:
            packed = shared_batches(features, self.graph, self.grammar.network)
            found = list(parallel_map(whole, packed, 1))
        paths = (pair for x in found for pair in zip(x.networks, x.paths(), strict=True))
        timed = (timings(network, model.topology, model.frontend, path) for network, path in paths)
        words = [[word.label for word in x.words if word.label not in self.fillers] for x in timed]
        return Recognized(words, np.concatenate([[], *(x.log_likelihoods for x in found)]), found)

    def speaker(self, found: Recognized, mixtures: Mixtures) -> Speaker:
        """For a method, from a search under `mixtures`. To align it anew is to recognise it."""

        def again(mixtures: Mixtures, parts: Sequence[Part], weigh: bool) -> list[Part]:
            return [x.part for x in self.search(found.features(parts), mixtures, weigh).batches]

        return as_speaker(mixtures, found.batches, again)

    def __call__(self, audio: Audio) -> list[str]:
        """The words in one utterance's samples, as `read_audio` returns them."""
        return self.search(audio_features(self.model.frontend, [audio])).words[0]
