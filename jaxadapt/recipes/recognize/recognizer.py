"""A recogniser for some thousands of words."""

import copy
import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._arrays import round_up
from ..._checks import check_shape
from ..._jit import is_eager
from ...corpus.extraction import Audio, Features, audio_features
from ...corpus.packing import Batch, shared_batches
from ...corpus.passes import as_speaker
from ...grammar import Grammar
from ...hmm.graph import Graph
from ...hmm.mixtures import Mixtures
from ...hmm.speech import Speech
from ...hmm.survey import Survey, survey
from ...language.arcs import JUNCTION_WIDTH, Shape, graph_shape, pad_graph
from ...language.network import Network
from ...language.segments import timings
from ...methods.recognition import Hypothesis, confidence, hypothesis, recognize_exactly
from ...methods.speaker import Search, Speaker
from ...model import Model
from ...options.checks import build
from ...options.search import SearchOptions
from ...runtime.threads import parallel_map

_EXACT = 300  # words; more are pruned
_FEWEST_STATES = 4096


class Recognized(NamedTuple):
    """Each utterance's words and score, and the best paths behind them."""

    words: list[list[str]]
    log_likelihoods: Float[np.ndarray, " utterances"]
    batches: list[Batch]


def features_of(batches: Sequence[Batch]) -> list[Features]:
    """Each utterance's features."""
    return [x for batch in batches for x in batch.split(batch.speech.features)]


def laid_out(speaker: Speaker, found: Sequence[Batch]) -> list[Hypothesis]:
    """A hypothesis for each of the speaker's parts, from best paths that were packed otherwise.

    `found` has the speaker's utterances that have frames, in their order.
    """
    each = (row for x in found for row in zip(*map(x.split, hypothesis(x)), strict=True))

    def lay_out(speech: Speech) -> Hypothesis:
        kinds = np.int32, np.float32, bool, np.float32
        columns: Any = [np.zeros(len(speech.features), kind) for kind in kinds]
        for start in np.asarray(speech.starts)[np.asarray(speech.lengths) > 0]:
            for column, values in zip(columns, next(each), strict=True):
                column[start : start + len(values)] = values
        return Hypothesis(*columns)

    return [lay_out(part.speech) for part in speaker.parts]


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

    Example:
        ```python
        recognizer = Recognizer(model, lm="words.arpa")
        words = recognizer(audio)
        words_by_speaker = recognizer.decode(speakers)
        ```
    """

    def __init__(self, model: Model, **options: Any) -> None:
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
        grammar = self.grammar
        phones = self._state_phones(grammar.network)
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
        model = self.model
        mixtures = mixtures or model.mixtures

        def whole(batch: Batch) -> Batch:
            if not weigh:
                return batch.aligned(mixtures, best=True, **warping)
            return self.exact_search(Speaker(mixtures, [batch]), mixtures, True)[0]

        def shortlisted(pair: tuple[Features, Survey]) -> Batch:
            grammar = self.grammar.shortlist(pair[1].words, len(pair[0]))
            (batch,) = shared_batches(pair[:1], _roomy(grammar.graph), grammar.network)
            batch = batch.aligned(mixtures, best=True, **warping)
            speech = batch.speech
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

        def again(speaker: Speaker, mixtures: Mixtures, weigh: bool) -> list[Batch]:
            return self.search(features_of(speaker.parts), mixtures, weigh).batches

        return as_speaker(mixtures, found.batches, again)

    def hypotheses(self, speaker: Speaker, mixtures: Mixtures) -> list[Hypothesis]:
        """For `methods.Hypotheses`. Under `jit` or `vmap` its search is always exact."""
        if not (self.pruned and is_eager((speaker, mixtures))):
            return list(map(hypothesis, self.exact_search(speaker, mixtures, True)))
        features = [x for x in features_of(speaker.parts) if len(x)]
        return laid_out(speaker, self.search(features, mixtures, True).batches)

    def decode(self, speakers: Speech, mixtures: Mixtures | None = None) -> list[list[list[str]]]:
        """The words of each utterance of each speaker. One that has no frames has no words.

        Args:
            speakers: From `batch_speakers`. Their transcripts are not used.
            mixtures: Each speaker's own, stacked as `vmap` returns them. By default the model's.
        """
        check_shape("speakers.lengths", speakers.lengths, "speakers", "utterances")
        if mixtures:
            shape = len(speakers.lengths), *self.model.mixtures.means.shape
            check_shape("mixtures.means", mixtures.means, *shape)

        def one(number: int) -> list[list[str]]:
            features = features_of([Batch(speakers[number])])
            own = mixtures and mixtures[number]
            words = iter(self.search([x for x in features if len(x)], own).words)
            return [next(words) if len(x) else [] for x in features]

        return list(parallel_map(one, range(len(speakers.lengths))))

    def __call__(self, audio: Audio) -> list[str]:
        """The words in one utterance's samples, as `read_audio` returns them."""
        return self.search(audio_features(self.model.frontend, [audio])).words[0]
