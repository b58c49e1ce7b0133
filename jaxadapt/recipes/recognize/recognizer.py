"""An exact Viterbi recogniser for a few thousand words."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
from jaxtyping import Float

from ...corpus.extraction import UNNAMED, Audio, Features, audio_features
from ...corpus.packing import Batch, pack, room_for
from ...grammar import Grammar
from ...hmm.mixtures import Mixtures
from ...hmm.search import BestPath
from ...hmm.speech import TILE
from ...model import Model
from ...runtime.threads import bundles, round_up
from ..checks import build
from ..keywords import SearchKeywords
from ..passes import aligned, by_utterance
from .options import SearchOptions

_FRAMES = 2048  # in a batch: few, so that one speaker's speech keeps several cores busy


class Recognized(NamedTuple):
    """Each utterance's words and score, and the best paths behind them."""

    words: list[list[str]]
    log_likelihoods: Float[np.ndarray, " utterances"]
    batches: list[Batch]


class Recognizer:
    """A model and a language model, compiled into one graph.

    Args:
        model: From `load_model` or `train_model`.
        **options: The fields of `SearchOptions`, such as `lm`.
    """

    def __init__(self, model: Model, **options: Unpack[SearchKeywords]) -> None:
        self.model, self.options = model, build(SearchOptions, options)
        self.grammar = Grammar.from_ngram(model, **vars(self.options))
        self.fillers = set(model.filler_words().entries)
        self.graph = jax.device_put(self.grammar.graph)

    def _batch(self, features: list[Features]) -> Batch:
        frames, states = round_up(sum(map(room_for, features)), _FRAMES), len(self.graph.loops)
        spans = np.tile([0, states], (_FRAMES // TILE, 1))
        speech = pack(features, frames, self.graph, spans, frames, states).with_graph(self.graph)
        return Batch([UNNAMED] * len(features), [self.grammar.network] * len(features), speech)

    def search(
        self, features: Sequence[Features], mixtures: Mixtures | None = None, **warping: Any
    ) -> Recognized:
        """The best path of each utterance, under `mixtures` if they are given.

        `warping` are `align_speech`'s arguments for the 3-D search.
        """
        batches = map(self._batch, bundles(features, lambda x: max(room_for(x), TILE), _FRAMES))
        found = aligned(mixtures or self.model.mixtures, batches, best=True, **warping)
        words = [self._words(path) for batch in found for path in batch.paths()]
        return Recognized(words, by_utterance(found), found)

    def _words(self, path: BestPath) -> list[str]:
        return [w.label for w in self.grammar.timings(path).words if w.label not in self.fillers]

    def __call__(self, audio: Audio) -> list[str]:
        """The words in one utterance's samples, as `read_audio` returns them."""
        return self.search(audio_features(self.model.frontend, [audio])).words[0]
