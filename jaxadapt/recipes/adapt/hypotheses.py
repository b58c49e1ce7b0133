"""Transcripts for speech that has none: a first pass's hypotheses, and how they are improved."""

import dataclasses
import itertools
import tempfile
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...corpus.extraction import Audio, Features
from ...corpus.passes import as_speaker
from ...corpus.stream import screened
from ...corpus.transcripts import Transcribed, with_networks
from ...errors import Reason, Skip, Skipped
from ...grammar import MAX_WORDS
from ...io.audio import read_audio, to_pcm
from ...io.corpus import Utterance
from ...io.models import suits_pocketsphinx
from ...io.sphinx import decoder
from ...io.sphinx.folder import write_sphinx
from ...io.workspace import workspace
from ...language.tokens import base_word
from ...methods.auto import held_out_models
from ...methods.linear import auto_tree
from ...model import Model
from ...options.adapt import AdaptOptions
from ...options.checks import field_names, pick, refuse
from ...options.search import SearchOptions
from ...runtime.threads import bundles, parallel_map
from ..recognize.recognizer import Recognizer

# Samples between -1 and 1, at the model's rate, to the words recognised in them.
FirstPass = Callable[[Audio], str | Sequence[str]]
Items = Sequence[tuple[Utterance, Features]]
_SHARE = 4000  # frames for one PocketSphinx process, which takes a second to start
_ONE_AT_A_TIME = threading.Lock()


class Hypothesis(NamedTuple):
    """An utterance's recognised words, and perhaps the confidence in each of its frames."""

    text: str
    weights: Float[np.ndarray, " frames"] | None = None


def _audio(model: Model, u: Utterance) -> Audio:
    return read_audio(
        u.path, model.frontend.sample_rate, start=u.start, end=u.end, channel=u.channel
    )


def _by_pocketsphinx(model: Model, items: Items) -> list[Hypothesis]:
    """A frame's confidence is the posterior of its word in PocketSphinx's lattice."""
    hop = model.frontend.hop
    fillers = {"<s>", "</s>", "<sil>", *model.filler_words().entries}

    def hypothesis(features: Features, spotted: list[decoder.Spotted]) -> Hypothesis:
        words = []
        weights = np.ones(len(features), np.float32)
        for word, start, stop, confidence in spotted:
            if word not in fillers:
                words.append(base_word(word))
                weights[start // hop : stop // hop] = confidence
        return Hypothesis(" ".join(words), weights)

    def recognize(share: Items) -> list[Hypothesis]:
        found = decoder.recognize(folder, [to_pcm(_audio(model, u)) for u, _ in share])
        return list(map(hypothesis, (x for _, x in share), found))

    with workspace(Path(tempfile.gettempdir()), "jaxadapt-first-pass-") as work:
        write_sphinx(model, folder := work / "model")
        shares = bundles(items, lambda item: len(item[1]), _SHARE)
        return [x for part in parallel_map(recognize, shares) for x in part]


class Transcriber:
    """The user's first pass; or our recogniser; or for a whole English lexicon, PocketSphinx."""

    def __init__(self, model: Model, options: AdaptOptions, first_pass: FirstPass | None) -> None:
        self.recognizer = None
        self.other = None
        large = len(model.lexicon.entries) > MAX_WORDS and model.lexicon.is_english
        if isinstance(first_pass, Recognizer) and first_pass.model.topology is model.topology:
            self.recognizer = first_pass
        elif first_pass:
            self.other = first_pass
        elif options.lm is None and suits_pocketsphinx(model) and large:
            refuse(options, field_names(SearchOptions), "has no effect without --lm")
        else:
            self.recognizer = Recognizer(model, **pick(options, SearchOptions))
        self.tree = auto_tree(model) if options.method == "auto" and not self.other else None

    def _hypotheses(self, model: Model, items: Items) -> list[Hypothesis]:
        if self.recognizer:
            found = self.recognizer.search([x for _, x in items], model.mixtures, weigh=True)
            weights = (row for batch in found.batches for row in batch.split(batch.weights))
            return list(map(Hypothesis, map(" ".join, found.words), weights))
        if not self.other:
            return _by_pocketsphinx(model, items)
        recordings = [_audio(model, u) for u, _ in items]
        with _ONE_AT_A_TIME:  # another recogniser may not be safe in threads
            texts = list(map(self.other, recordings))
        return [Hypothesis(x if isinstance(x, str) else " ".join(x or ())) for x in texts]

    def _speech(self, model: Model, items: Items, skipped: Skipped) -> list[Transcribed]:
        speech: list[Transcribed] = []
        for (utterance, x), (text, weights) in zip(
            items, self._hypotheses(model, items), strict=True
        ):
            if not text:
                skipped[utterance.id] = Skip(Reason.NO_SPEECH, "the first pass found no words")
                continue
            found = with_networks(model, [(dataclasses.replace(utterance, text=text), x)], skipped)
            speech += (item._replace(weights=weights) for item in found)
        return speech

    def __call__(self, model: Model, items: Items, skipped: Skipped) -> list[Transcribed]:
        """For `auto` the speech is recognised twice, as in `methods.recognition.hypotheses`."""
        speech = self._speech(model, items, skipped)
        if self.tree is None:
            return speech
        found = screened(model, speech, skipped)
        if len(speech := [item for batch in found for item in batch.items()]) < 2:
            return speech
        models, folds = held_out_models(model, self.tree, as_speaker(model.mixtures, found))
        dealt = np.concatenate(folds)[np.concatenate([x.speech.lengths for x in found]) > 0]

        def again(fold: np.int32) -> list[Transcribed]:
            held = [item[:2] for item, x in zip(speech, dealt, strict=True) if x == fold]
            return self._speech(model.with_mixtures(models(fold)), held, skipped)

        second = itertools.chain(*parallel_map(again, np.unique(dealt)))
        return sorted(second, key=lambda item: item.utterance.id)
