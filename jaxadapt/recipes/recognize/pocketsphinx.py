"""PocketSphinx as a first pass, for an English lexicon that is too large for our recogniser."""

import tempfile
from pathlib import Path

import numpy as np

from ...corpus.extraction import Features, read_utterances
from ...corpus.packing import batches
from ...corpus.passes import on_all_cores
from ...corpus.transcripts import Transcribed
from ...errors import InputError
from ...grammar import MAX_WORDS
from ...hmm.mixtures import Mixtures
from ...io.audio import to_pcm
from ...io.corpus import Utterance
from ...io.models import suits_pocketsphinx
from ...io.sphinx import decoder
from ...io.sphinx.folder import write_sphinx
from ...io.workspace import workspace
from ...language.tokens import base_word
from ...methods.batch import Batch, end_to_end
from ...methods.recognition import Hypothesis
from ...methods.speaker import Speaker
from ...model import Model
from ...runtime.threads import bundles, parallel_map
from .recognizer import features_of, laid_out

_SHARE = 4000  # frames for one PocketSphinx process, which takes a second to start


def needs_pocketsphinx(model: Model) -> bool:
    large = len(model.lexicon.entries) > MAX_WORDS and model.lexicon.is_english
    return large and suits_pocketsphinx(model)


def hypotheses(model: Model, speaker: Speaker, mixtures: Mixtures) -> list[Hypothesis]:
    """For `methods.Hypotheses`. A frame's confidence is its word's posterior in the lattice."""
    if not all(part.utterances for part in speaker.parts):
        raise InputError(
            f"the lexicon has over {MAX_WORDS} words, so the first pass is PocketSphinx's, which "
            "reads the recordings: give an lm, or a speaker's batches from batch_corpus"
        )
    frontend = model.frontend
    fillers = {"<s>", "</s>", "<sil>", *model.filler_words().entries}
    utterances = (u for part in speaker.parts for u in part.utterances)
    items = [x for x in zip(utterances, features_of(speaker.parts), strict=True) if len(x[1])]

    def recognize(share: list[tuple[Utterance, Features]]) -> list[list[decoder.Spotted]]:
        recordings = read_utterances((u for u, _ in share), frontend, {})
        return decoder.recognize(folder, [to_pcm(audio) for _, audio in recordings])

    with workspace(Path(tempfile.gettempdir()), "jaxadapt-first-pass-") as work:
        write_sphinx(model.with_mixtures(mixtures), folder := work / "model")
        shares = bundles(items, lambda item: len(item[1]), _SHARE)
        spotted = [words for share in parallel_map(recognize, shares) for words in share]

    speech = []
    confidences = []
    for (utterance, features), found in zip(items, spotted, strict=True):
        words = [x for x in found if x.word not in fillers]
        confidences.append(np.ones(len(features)))
        for _, start, stop, confidence in words:
            confidences[-1][start // frontend.hop : stop // frontend.hop] = confidence
        network = model.network(" ".join(base_word(x.word) for x in words), allow_unknown=True)
        speech.append(Transcribed(utterance, features, network))
    remaining = iter(confidences)

    def weighed(batch: Batch) -> Batch:
        own = [next(remaining) for _ in batch.utterances]
        frames = len(batch.speech.features)
        return batch._replace(weights=end_to_end(own, batch.speech.starts, frames))

    packed = map(weighed, batches(speech, model.topology))
    return laid_out(speaker, list(on_all_cores(lambda x: x.aligned(mixtures, best=True), packed)))
