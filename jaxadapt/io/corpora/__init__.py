"""Corpora as they are downloaded. A layout's `read` gives None for what is not in that layout."""

import dataclasses
import itertools
from pathlib import Path

from ...errors import InputError
from ..audio import SUFFIXES
from ..corpus import FEATURE_SUFFIXES, Utterance
from ..text import printable
from . import commonvoice, folder, kaldi, lhotse, librispeech, ljspeech, nemo, sphinx, timit

_LAYOUTS = kaldi, sphinx, nemo, lhotse, commonvoice, ljspeech, librispeech, timit, folder


def _writable(u: Utterance) -> Utterance:
    """A space in an id would shift the columns of the files that we write."""
    name, recording = (x and printable("_".join(x.split())) for x in (u.id, u.recording))
    speaker = printable(u.speaker)
    text = u.text and u.text.encode(errors="replace").decode()  # JSON may hold half an emoji
    turns = tuple((printable(who), words) for who, words in u.turns)
    return dataclasses.replace(
        u, id=name or u.id, recording=recording, speaker=speaker, text=text, turns=turns
    )


def read_corpus(path: str | Path) -> list[Utterance]:
    """The utterances of a corpus in any layout, sorted by id. No audio is read.

    Example:
        ```python
        for utterance in read_corpus("recordings"):
            print(utterance.speaker, utterance.path, utterance.text)
        ```
    """
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    utterances = next((x for layout in _LAYOUTS if (x := layout.read(path)) is not None), None)
    if utterances is None:
        raise InputError(
            f"{path}: not a folder, a .fileids file, Common Voice's .tsv or a known manifest"
        )
    if not utterances:
        raise InputError(
            f"{path}: no utterances found (audio ends in {' '.join(sorted(SUFFIXES))}, "
            f"and features in {' '.join(FEATURE_SUFFIXES)})"
        )
    utterances = sorted(
        dict.fromkeys(map(_writable, utterances)), key=lambda utterance: utterance.id
    )
    for first, second in itertools.pairwise(utterances):
        if first.id == second.id:
            raise InputError(
                f"{path}: two utterances are called '{first.id}', in {first.path} and {second.path}"
            )
    return utterances
