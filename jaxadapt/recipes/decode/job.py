"""Recognise a corpus, and count the errors where it has transcripts."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

from ...corpus.extraction import read_utterances
from ...corpus.inputs import (
    CorpusLike,
    LexiconLike,
    ModelLike,
    as_corpus,
    as_model,
    describe,
    input_paths,
)
from ...corpus.transcripts import nothing_usable
from ...errors import InputError, Skipped
from ...io.corpus import Utterance, by_speaker
from ...io.output import staged
from ...io.text import guarding_input
from ...language.tokens import PAUSES
from ...methods import Method
from ...options.checks import build, pick
from ...options.decode import DecodeOptions
from ...options.search import SearchOptions
from ...runtime.progress import Progress, silent, tracked
from ...runtime.threads import parallel_map
from ..recognize.recognizer import Recognizer
from ..recognize.word_errors import WordErrors, word_errors
from .methods import make_pass


@dataclasses.dataclass(frozen=True)
class Decoded:
    """What `decode_corpus` found.

    Attributes:
        words: The words of each utterance, by id.
        skipped: Why each of the other utterances could not be read.
        errors: Over the utterances that were read and have transcripts; None if there are none.
        speakers: The same for each speaker.
    """

    words: dict[str, list[str]]
    skipped: Skipped
    errors: WordErrors | None
    speakers: dict[str, WordErrors]


def _reference(recognizer: Recognizer, text: str) -> list[str]:
    lexicon = recognizer.model.lexicon
    topology = recognizer.model.topology
    words = [word for word in lexicon.tokenize(text) if word not in recognizer.fillers]
    if not recognizer.options.phones:
        return words
    phones = []
    for word in words:
        try:
            phones += [topology.phones[phone] for phone in lexicon.phones(word, topology)[0]]
        except (KeyError, InputError):
            phones.append(word)
    return phones


def _references(recognizer: Recognizer, utterances: list[Utterance]) -> dict[str, list[str]]:
    """Transcripts are taken for phones only if all are, since many a phone is also a word."""
    texts = {u.id: u.text for u in utterances if u.text is not None}
    topology = recognizer.model.topology
    said = {name: [x for x in text.split() if x not in PAUSES] for name, text in texts.items()}
    if recognizer.options.phones and set().union(*said.values()) <= topology.numbers.keys():
        spoken = {
            x: topology.phones[n] for x, n in topology.numbers.items() if n not in topology.fillers
        }
        return {name: [spoken[x] for x in tokens if x in spoken] for name, tokens in said.items()}
    return {name: _reference(recognizer, text) for name, text in texts.items()}


def _score(
    utterances: list[Utterance], said: dict[str, list[str]], heard: dict[str, list[str]]
) -> WordErrors | None:
    pairs = [(said[u.id], heard[u.id]) for u in utterances if u.id in said and u.id in heard]
    return word_errors(*zip(*pairs, strict=True)) if pairs else None


@guarding_input()
def decode_corpus(
    model: ModelLike,
    data: CorpusLike,
    out: str | Path | None = None,
    *,
    lexicon: LexiconLike = None,
    add_words: LexiconLike = None,
    force: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Decoded:
    """Recognise every utterance. Transcripts are used only to count the errors afterwards.

    Args:
        model: `en-us`, a model's folder or zip, or a loaded model.
        data: A corpus in any layout, or utterances from `read_corpus`.
        out: If given, a file for lines of `utterance word word ...`.
        lexicon: Takes the place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        force: Write to `out` though it exists. Other files in it stay.
        progress: Called with a task's name and total after each of its steps.
        **options: The fields of `DecodeOptions`, such as `lm`. `adapt` may also be a method.

    Example:
        ```python
        decoded = decode_corpus(model, corpus, lm="words.arpa", adapt=methods.MAP())
        print(decoded.errors.rate)
        ```
    """
    own = options["adapt"] if isinstance(options.get("adapt"), Method) else None
    # A method takes the options that any of the named ones does.
    settings = build(DecodeOptions, options | {"adapt": "mllr"} if own else options)
    utterances = as_corpus(data)
    speakers = by_speaker(utterances)
    inputs = input_paths(model, utterances, data, lexicon, add_words, settings.lm, settings.bank)
    skipped: Skipped = {}
    recognizer = Recognizer(as_model(model, lexicon, add_words), **pick(settings, SearchOptions))
    recognize = make_pass(recognizer, settings, own)
    with staged(Path(out), force, inputs, file=True) if out else contextlib.nullcontext() as path:

        def one(group: list[Utterance]) -> dict[str, list[str]]:
            heard = list(read_utterances(group, recognizer.model.frontend, skipped))
            found = recognize(heard) if heard else []
            return {u.id: words for (u, _), words in zip(heard, found, strict=True)}

        done = tracked(parallel_map(one, speakers.values()), progress, "Recognising", len(speakers))
        words = dict(sorted(item for part in done for item in part.items()))
        if not words:
            raise nothing_usable(describe(data), skipped)
        if path:
            path.write_text("".join(f"{' '.join([k, *v])}\n" for k, v in words.items()), "utf-8")
    said = _references(recognizer, utterances)
    each = {who: errors for who, utts in speakers.items() if (errors := _score(utts, said, words))}
    return Decoded(words, dict(sorted(skipped.items())), _score(utterances, said, words), each)
