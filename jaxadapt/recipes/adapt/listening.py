"""Transcripts for speech that has none: who guesses them, and how the guesses are improved."""

import dataclasses
import tempfile
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...adapt.tree import ClassTree
from ...corpus.extraction import Audio, Features
from ...corpus.transcripts import Transcribed, with_networks
from ...errors import Reason, Skip, Skipped
from ...grammar import MAX_WORDS
from ...hmm.mixtures import Mixtures
from ...io.audio import read_audio, to_pcm
from ...io.corpus import Utterance
from ...io.models import suits_pocketsphinx
from ...io.output import unfinished
from ...io.sphinx import decoder
from ...io.sphinx.folder import write_sphinx
from ...language.tokens import base_word
from ...model import Model
from ...runtime.threads import bundles, parallel_map
from ..checks import field_names, pick, refuse
from ..recognize.options import SearchOptions
from ..recognize.recognizer import Recognizer
from .auto import held_out_models
from .speaker import Speaker

# Samples between -1 and 1, at the model's rate, to the words heard in them.
FirstPass = Callable[[Audio], str | Sequence[str]]
Items = Sequence[tuple[Utterance, Features]]
_SHARE = 4000  # frames for one PocketSphinx process, which takes a second to start
_ONE_AT_A_TIME = threading.Lock()


class Guess(NamedTuple):
    """What was heard in an utterance, and perhaps the confidence in each of its frames."""

    text: str
    weights: Float[np.ndarray, " frames"] | None = None


def _audio(model: Model, u: Utterance) -> Audio:
    return read_audio(
        u.path, model.frontend.sample_rate, start=u.start, end=u.end, channel=u.channel
    )


def _by_pocketsphinx(model: Model, items: Items) -> list[Guess]:
    """A frame's confidence is the posterior of its word in PocketSphinx's lattice."""
    hop, fillers = model.frontend.hop, {"<s>", "</s>", "<sil>", *model.filler_words().entries}

    def guess(features: Features, spotted: list[decoder.Spotted]) -> Guess:
        words, weights = [], np.ones(len(features), np.float32)
        for word, start, stop, confidence in spotted:
            if word not in fillers:
                words.append(base_word(word))
                weights[start // hop : stop // hop] = confidence
        return Guess(" ".join(words), weights)

    def hear(own: Items) -> list[Guess]:
        found = decoder.recognize(folder, [to_pcm(_audio(model, u)) for u, _ in own])
        return list(map(guess, (x for _, x in own), found))

    with tempfile.TemporaryDirectory(prefix="jaxadapt-") as work, unfinished(Path(work)):
        write_sphinx(model, folder := Path(work, "model"))
        shares = bundles(items, lambda item: len(item[1]), _SHARE)
        return [x for own in parallel_map(hear, shares) for x in own]


class Listener:
    """The user's first pass; or our recogniser; or for a whole English lexicon, PocketSphinx."""

    def __init__(self, model: Model, options: SearchOptions, first_pass: FirstPass | None) -> None:
        self.recognizer, self.other = None, None
        large = len(model.lexicon.entries) > MAX_WORDS and model.lexicon.is_english
        if isinstance(first_pass, Recognizer) and first_pass.model.topology is model.topology:
            self.recognizer = first_pass
        elif first_pass:
            self.other = first_pass
        elif options.lm is None and suits_pocketsphinx(model) and large:
            refuse(options, field_names(SearchOptions), "has no effect without --lm")
        else:
            self.recognizer = Recognizer(model, **pick(options, SearchOptions))

    def _guesses(self, model: Model, items: Items) -> list[Guess]:
        if self.recognizer:
            found = self.recognizer.weighed([x for _, x in items], model.mixtures)
            weights = (own for batch in found.batches for own in batch.split(batch.weights))
            return list(map(Guess, map(" ".join, found.words), weights))
        if not self.other:
            return _by_pocketsphinx(model, items)
        recordings = [_audio(model, u) for u, _ in items]
        with _ONE_AT_A_TIME:  # another recogniser may not be safe in threads
            heard = list(map(self.other, recordings))
        return [Guess(x if isinstance(x, str) else " ".join(x or ())) for x in heard]

    def _speech(self, model: Model, items: Items, skipped: Skipped) -> list[Transcribed]:
        speech: list[Transcribed] = []
        for (utterance, x), guess in zip(items, self._guesses(model, items), strict=True):
            if not guess.text:
                skipped[utterance.id] = Skip(Reason.NO_SPEECH, "the first pass heard no words")
                continue
            told = with_networks(
                model, [(dataclasses.replace(utterance, text=guess.text), x)], skipped
            )
            speech += (item._replace(weights=guess.weights) for item in told)
        return speech

    def __call__(
        self, model: Model, items: Items, skipped: Skipped, tree: ClassTree | None
    ) -> list[Transcribed]:
        """With a `tree`, the speech is heard twice.

        The second time, each utterance has a model that was adapted on others, since one that has
        learned an utterance's mistakes only repeats them.
        """
        speech = self._speech(model, items, skipped)
        if tree is None or self.other:
            return speech
        speaker = Speaker(model, speech, skipped)
        if len(speaker.speech) < 2:
            return speaker.speech

        def again(fold: tuple[np.ndarray, Mixtures]) -> list[Transcribed]:
            own = [speaker.speech[number][:2] for number in fold[0]]
            return self._speech(model.with_mixtures(fold[1]), own, skipped) if own else []

        heard = parallel_map(again, held_out_models(speaker, tree))
        return sorted((x for own in heard for x in own), key=lambda x: x.utterance.id)
