"""Recipes take paths, or what has already been read from them."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from ..errors import InputError
from ..io.corpora import read_corpus
from ..io.corpus import Utterance
from ..io.lexicon import as_lexicon
from ..io.models import load_model, locate_model
from ..language.lexicon import Lexicon
from ..model import Model

ModelLike = str | Path | Model
CorpusLike = str | Path | Iterable[Utterance]
LexiconLike = str | Path | Lexicon | None

_TABLES = "wav.scp", "text", "utt2spk", "spk2utt", "segments"


def as_model(model: ModelLike, lexicon: LexiconLike, add_words: LexiconLike) -> Model:
    if not isinstance(model, Model):
        return load_model(model, lexicon, add_words=add_words)
    model = model if lexicon is None else model.with_lexicon(as_lexicon(lexicon))
    return model if add_words is None else model.with_words(as_lexicon(add_words), add_words)


def as_corpus(data: CorpusLike) -> list[Utterance]:
    return read_corpus(data) if isinstance(data, str | Path) else list(data)


def describe(data: CorpusLike) -> str:
    return str(data) if isinstance(data, str | Path) else "the given utterances"


def input_paths(
    model: ModelLike | None, utterances: Sequence[Utterance], *others: object
) -> list[Path]:
    """What a run reads, and so must not replace with its output."""
    paths = [Path(other) for other in others if isinstance(other, str | Path)]
    tables = [path / name for path in paths for name in _TABLES]
    tables += [path.with_suffix(".transcription") for path in paths if path.suffix]
    paths += filter(Path.is_file, tables)
    if isinstance(model, str | Path):
        paths.append(locate_model(model))
    return [*paths, *(audio := {u.path for u in utterances}), *{path.parent for path in audio}]


def check_cache(cache: str | Path | None, out: str | Path | None, force: bool) -> None:
    """A cache would make `out` exist, and the finished run would then be refused."""
    if cache and out and not force and Path(cache).resolve().is_relative_to(Path(out).resolve()):
        raise InputError(f"{cache}: --cache is inside {out}; put it elsewhere")
