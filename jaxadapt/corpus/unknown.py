"""The words of a corpus that the lexicon lacks, listed for the user to correct."""

import itertools
from collections.abc import Iterable
from pathlib import Path

from ..errors import first_few, notify
from ..io.corpus import Utterance
from ..io.output import staged
from ..io.text import decode, read_bytes, split_lines
from ..language.tokens import base_word, read_text
from ..language.transcript import unknown_words
from ..model import Model
from .transcripts import is_mostly_text

NAME = "unknown-words.dic"
Unknown = dict[str, list[str]]  # word: the ids of the utterances that have it

_HEAD = """\
;; Words that the lexicon lacks, with guessed pronunciations and their utterances.
;; Correct the phones, and pass this file to --add-words. Later runs only add to it.
"""
_SHOWN = 8


def joined_unknown(entries: Iterable[tuple[str, list[str]]]) -> Unknown:
    """Merge and sort lists of OOV words. Each word keeps the letter case that came first."""
    found: Unknown = {}
    spelling: dict[str, str] = {}
    for word, ids in entries:
        found.setdefault(spelling.setdefault(word.casefold(), word), []).extend(ids)
    return dict(sorted(found.items()))


def find_unknown(model: Model, utterances: Iterable[Utterance]) -> Unknown:
    lexicon = model.lexicon
    topology = model.topology
    recordings = (list(own) for _, own in itertools.groupby(utterances, lambda u: u.path))
    return joined_unknown(
        (word, [u.id])
        for own in recordings
        if not is_mostly_text(model, own)
        for u in own
        for word in unknown_words(read_text(u.text or "", lexicon, u.id), lexicon, topology)
    )


def report_unknown(
    model: Model, utterances: Iterable[Utterance], out: Path | None = None, new: Path | None = None
) -> None:
    name_unknown(model, find_unknown(model, utterances), out, new)


def name_unknown(model: Model, unknown: Unknown, out: Path | None, new: Path | None) -> None:
    """Name the OOV words in a notice, and list them in `new`, a folder that will go into `out`."""
    advice = "pass their pronunciations to --add-words"
    if out and new:
        _write(model, unknown, out / NAME, new / NAME)
        advice = f"correct the guesses in {out / NAME} and pass it to --add-words"
    if unknown:
        words = first_few([*unknown], _SHOWN if out else len(unknown))
        notify(
            f"not in the lexicon: {words}. They are aligned by a guessed pronunciation, and no "
            f"model learns from them; to mend that, {advice}"
        )


def _write(model: Model, unknown: Unknown, old: Path, new: Path) -> None:
    """An earlier list is only added to, since the user may have corrected it."""
    data = read_bytes(old) if old.is_file() else _HEAD.encode()
    text = decode(data, old)
    listed = {base_word(line.split()[0]).casefold() for _, line in split_lines(text)}
    lines = [
        " ".join([word, *model.lexicon.guess(word, model.topology), "#", *ids]) + "\n"
        for word, ids in unknown.items()
        if word.casefold() not in listed
    ]
    if lines:
        unmarked = "cp1252" if "\ufffd" in data.decode(errors="replace") else "utf-8"
        encoding = {b"\xff\xfe": "utf-16-le", b"\xfe\xff": "utf-16-be"}.get(data[:2], unmarked)
        more = "".join(lines if text.endswith("\n") else ["\n", *lines])
        with staged(new, force=True) as path:
            path.write_bytes(data + more.encode(encoding, "replace"))
