"""From a corpus to a stream of batches."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import Skipped, notify_skipped
from ..io.corpus import Utterance, by_speaker
from ..language.grammar import phone_loop
from ..methods.noise import noise_step
from ..methods.screening import Screen
from ..methods.speaker import Speaker
from ..model import Model
from .cutting import speakers_of, usable_pieces
from .extraction import Features, corpus_features
from .inputs import CorpusLike, LexiconLike, ModelLike, as_corpus, as_model
from .packing import Batch, batches
from .passes import as_speaker, kept, on_all_cores
from .screening import doubts
from .transcripts import NO_SPEECH, Transcribed, is_constant, with_networks
from .unknown import report_unknown


def screened(
    model: Model, speech: Iterable[Transcribed], skipped: Skipped, best: bool = False
) -> Speaker:
    """One speaker's speech, aligned. What does not fit its text is left with no frames."""
    speaker = as_speaker(model.mixtures, kept(batches(speech, model.topology)))
    if not speaker.parts:
        return speaker
    fitted = noise_step(model)(model, speaker)
    aligned = on_all_cores(lambda x: x.aligned(fitted.mixtures, best=best), fitted.speaker.parts)
    speaker = as_speaker(fitted.mixtures, kept(aligned))
    result = Screen()(model, speaker)
    skipped |= doubts(
        zip((x.utterances for x in speaker.parts), result.evidence or (), strict=True)
    )
    return dataclasses.replace(result.speaker, mixtures=model.mixtures)


def transcribed(
    model: Model, items: Iterable[tuple[Utterance, Features]], skipped: Skipped, unsupervised: bool
) -> Iterator[Transcribed]:
    """With each transcript's network; or if `unsupervised`, with a loop of phones."""
    if not unsupervised:
        model.require_lexicon()
        yield from with_networks(model, items, skipped)
        return
    loop = phone_loop(model.topology)
    for utterance, features in items:
        if is_constant(model, features):
            skipped[utterance.id] = NO_SPEECH
        else:
            yield Transcribed(utterance, features, loop)


def batch_corpus(
    model: ModelLike,
    corpus: CorpusLike,
    *,
    lexicon: LexiconLike = None,
    add_words: LexiconLike = None,
    cut: bool = False,
    screen: bool = False,
    unsupervised: bool = False,
    cache: str | Path | None = None,
    skipped: Skipped | None = None,
) -> Iterator[Batch]:
    """Stream a corpus as batches of one shape, in memory that does not grow with it.

    The speakers come in order of name. A batch may hold several, unless `screen` is set.

    Args:
        model: `en-us`, a model's folder or zip, or a loaded model.
        corpus: A corpus in any layout, or utterances from `read_corpus`.
        lexicon: Takes the place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        cut: Cut long or roughly timed recordings into short utterances, as `cut_recordings` does.
        screen: Align each batch, and give a length of 0 to what does not match its transcript.
        unsupervised: Need no transcripts, and give each utterance a loop of phones.
        cache: A folder in which features are kept for later runs.
        skipped: A dictionary to fill with why each unused utterance was not used. Without one, a
            `Notice` says so, and another names the words that are out of vocabulary.

    Example:
        ```python
        parts = (e_step(model.mixtures, batch.speech) for batch in batch_corpus(model, corpus))
        statistics = sum(found.statistics for found in parts)
        ```
    """
    if unsupervised and (cut or screen):
        raise ValueError("cut and screen need transcripts, so they do not go with unsupervised")
    loaded = as_model(model, lexicon, add_words)
    utterances = as_corpus(corpus)
    speakers = (speakers_of(loaded, utterances) if cut else by_speaker(utterances)).values()
    unused = Skipped() if skipped is None else skipped
    pieces = (usable_pieces(loaded, group, unused) if cut else group for group in speakers)
    items = corpus_features(loaded.frontend, itertools.chain.from_iterable(pieces), unused, cache)
    speech = transcribed(loaded, items, unused, unsupervised)
    if screen:
        for _, group in itertools.groupby(speech, lambda item: item.utterance.speaker):
            yield from screened(loaded, group, unused).parts
    else:
        yield from batches(speech, loaded.topology)
    if skipped is None:
        notify_skipped(unused)
        report_unknown(loaded, () if unsupervised else utterances)
