"""Lexicon files in the styles of Sphinx, CMUdict and Kaldi."""

import itertools
import re
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError, notify
from ..language.lexicon import Lexicon, Pronunciation
from ..language.tokens import base_word
from .text import read_lines

_FRACTION = re.compile(r"[-+]?(\d+[.,]\d*|\.\d+|\d(?=e))(e[-+]?\d+)?", re.IGNORECASE)


def _without_probabilities(rows: list[list[str]]) -> list[list[str]]:
    """A bare 1 or 0 may be a phone, as in SAMPA. Only other numbers can show that it is not."""
    if not (starts := [row[1] for row in rows if row[1:] and row[1][0] in "0123456789.-+"]):
        return rows
    whole = {"0", "1"}
    numbers = [x for x in starts if x in whole or _FRACTION.fullmatch(x)]
    column = len(numbers) == sum(len(row) > 1 for row in rows) and all(
        row[-1] not in whole for row in rows
    )
    if not (column or set(numbers) - whole):
        return rows

    def is_number(field: str) -> bool:
        return field in whole or bool(_FRACTION.fullmatch(field))

    return [[word, *itertools.dropwhile(is_number, phones)] for word, *phones in rows]


def parse_lexicon(lines: Iterable[tuple[int, str]], path: Path) -> Lexicon:
    entries: dict[str, tuple[Pronunciation, ...]] = {}
    numbers, rows = [], []
    for number, line in lines:
        if line.startswith((";;", "##", "# ", "//")) or line == "#":
            continue
        numbers.append(number)
        rows.append(row := line.split())
        if "#" in line:
            row[1:] = itertools.takewhile(lambda field: not field.startswith("#"), row[1:])
    for number, (word, *phones) in zip(numbers, _without_probabilities(rows), strict=True):
        if not phones:
            notify(f"{path}, line {number}: '{word}' has no phones, and is left out")
            continue
        word = base_word(word)
        known = entries.get(word, ())
        if tuple(phones) not in known:
            entries[word] = (*known, tuple(phones))
    return Lexicon(entries)


def read_lexicon(path: str | Path) -> Lexicon:
    """Read lines of `word phone phone ...`.

    `word(2)` or a repeated word gives another pronunciation. Comments and probability columns are
    passed over.
    """
    lexicon = parse_lexicon(read_lines(Path(path)), Path(path))
    if not lexicon.entries:
        raise InputError(f"{path}: no line of the form 'word phone phone ...'")
    return lexicon


def format_lexicon(lexicon: Lexicon) -> str:
    return "".join(
        f"{word}{f'({number})' if number > 1 else ''} {' '.join(phones)}\n"
        for word, variants in lexicon.entries.items()
        for number, phones in enumerate(variants, 1)
    )


def as_lexicon(lexicon: str | Path | Lexicon) -> Lexicon:
    return lexicon if isinstance(lexicon, Lexicon) else read_lexicon(lexicon)
