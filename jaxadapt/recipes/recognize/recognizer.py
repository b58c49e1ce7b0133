"""An exact Viterbi recogniser for a few thousand words."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...corpus.extraction import UNNAMED, Audio, Features, audio_features
from ...corpus.packing import Batch, pack, room_for
from ...corpus.transcripts import require_lexicon
from ...errors import InputError, notify
from ...hmm.mixtures import Mixtures
from ...hmm.speech import TILE
from ...io.arpa import read_arpa
from ...language.grammar import bigram_network
from ...language.lexicon import PAUSES, Lexicon
from ...language.network import expand
from ...language.ngram import Bigram, word_loop
from ...language.segments import segments
from ...model import Model
from ...runtime.threads import bundles, round_up
from ..passes import aligned, by_utterance
from .options import SearchOptions

MAX_WORDS = 10_000
_FRAMES = 2048  # in a batch: few, so that one speaker's speech keeps several cores busy


class Recognized(NamedTuple):
    """Each utterance's words and score, and the best paths behind them."""

    words: list[list[str]]
    log_likelihoods: Float[np.ndarray, " utterances"]
    batches: list[Batch]


def _weights(options: SearchOptions, bigram: Bigram) -> tuple[float, float]:
    """The language weight and the insertion penalty.

    A weight alone charges less for a word the more predictable the language is, and then slow
    speech breaks into short words. So the default penalty evens out the average cost.
    """
    weight, cost = (6.0, 20.0) if options.phones else (18.0, 80.0)
    weight = weight if options.language_weight is None else options.language_weight
    penalty = options.insertion_penalty
    return weight, cost - weight * bigram.entropy() if penalty is None else penalty


class Recognizer:
    """A model and a language model, compiled into one graph.

    Args:
        model: From `load_model` or `train_model`.
        **options: The fields of `SearchOptions`, such as `lm`.
    """

    def __init__(self, model: Model, **options: Any) -> None:
        self.model, self.options = model, SearchOptions(**options)
        topology, lm = model.topology, self.options.lm
        if self.options.phones:
            names = (p for i, p in enumerate(topology.phones) if i not in topology.fillers)
            self.lexicon = Lexicon({phone: ((phone,),) for phone in names})
        else:
            self.lexicon = require_lexicon(model)
        self.fillers = set(model.filler_words().entries)
        bigram = (
            read_arpa(lm)
            if lm
            else word_loop(w for w in self.lexicon.entries if w not in self.fillers)
        )
        vocabulary = [word for word in bigram.unigrams if word.lower() not in PAUSES]
        if (
            len(vocabulary) > MAX_WORDS
            and sum(map(bool, map(self.lexicon.find, vocabulary))) > MAX_WORDS
        ):
            raise InputError(
                f"{lm or 'the lexicon'}: {len(vocabulary)} words, and the limit is {MAX_WORDS}; "
                "give a smaller language model with --lm, or recognise with PocketSphinx"
            )
        self.network = bigram_network(
            bigram,
            self._pronounce(vocabulary, lm or "the lexicon"),
            topology,
            *_weights(self.options, bigram),
        )
        self.graph = jax.device_put(expand([self.network], topology))

    def _pronounce(self, words: list[str], source: str | Path) -> dict[str, list[tuple[int, ...]]]:
        known, dropped = {}, []
        for word in words:
            try:
                known[word] = self.lexicon.phones(
                    self.lexicon.find(word) or word, self.model.topology
                )
            except (KeyError, InputError):
                dropped.append(word)
        if not known:
            raise InputError(
                f"{source}: none of its words is in the lexicon with the model's phones"
            )
        if dropped:
            listed = " ".join(dropped[:20]) + " ..." * (len(dropped) > 20)
            notify(f"{source}: dropped {len(dropped)} words that the lexicon cannot say: {listed}")
        return known

    def _batch(self, features: list[Features]) -> Batch:
        frames, states = round_up(sum(map(room_for, features)), _FRAMES), len(self.graph.loops)
        spans = np.tile([0, states], (_FRAMES // TILE, 1))
        speech = pack(features, frames, self.graph, spans, frames, states)
        return Batch([UNNAMED] * len(features), [self.network] * len(features), speech)

    def search(
        self, features: Sequence[Features], mixtures: Mixtures | None = None, **warping: Any
    ) -> Recognized:
        """The best path of each utterance, under `mixtures` if they are given.

        `warping` are `align_speech`'s arguments for the 3-D search.
        """
        batches = map(self._batch, bundles(features, lambda x: max(room_for(x), TILE), _FRAMES))
        found = aligned(mixtures or self.model.mixtures, batches, best=True, exact=True, **warping)
        words = [self._words(*path) for batch in found for path in batch.paths()]
        return Recognized(words, by_utterance(found), found)

    def _words(self, states: np.ndarray, entered: np.ndarray) -> list[str]:
        words, _ = segments(self.network, self.model.topology, states, entered)
        return [word.label for word in words if word.label not in self.fillers]

    def __call__(self, audio: Audio) -> list[str]:
        """The words in one utterance's samples, as `read_audio` returns them."""
        return self.search(audio_features(self.model.frontend, [audio])).words[0]
