"""Lexicon files in the styles of Sphinx, CMUdict, Kaldi, MFA and HTK."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, notify
from ..language.lexicon import Lexicon, Pronunciation
from ..language.tokens import base_word
from .tables import from_spreadsheet, is_total, pass_over
from .text import COMMENTS, Line, read_lines

_FRACTION = re.compile(r"[-+]?(\d+[.,]\d*|\.\d+|\d(?=e))(e[-+]?\d+)?", re.IGNORECASE)
_HEADER = re.compile(
    r"words?\s+(phones|phonemes|pronunciations?|transcription|ipa)\b.*", re.IGNORECASE
)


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

    def spoken(fields: list[str]) -> list[str]:
        if len(fields) > 4 and all(x.isdecimal() or _FRACTION.fullmatch(x) for x in fields[:4]):
            return fields[4:]  # MFA's: the pronunciation's, and three for silence around it
        if fields and fields[0] in whole:
            fields = fields[1:]
        return list(itertools.dropwhile(_FRACTION.fullmatch, fields))

    return [[word, *spoken(fields)] for word, *fields in rows]


def _are_probabilities(columns: Mapping[Any, tuple[float, ...]], path: Path) -> bool:
    """Some lexicons have counts or logarithms in their place."""
    for (word, _), given in columns.items():
        if len(given) > 4 or not (min(given) >= 0 and max(given[:2]) <= 1 and max(given) < 1e6):
            notify(f"{path}: the numbers after '{word}' are not probabilities, so none are used")
            return False
    return True


def parse_lexicon(lines: Iterable[Line], path: Path) -> Lexicon:
    entries: dict[str, tuple[Pronunciation, ...]] = {}
    numbers = []
    rows = []
    for number, line in lines:
        if line.startswith(COMMENTS) or line == "#":
            continue
        numbers.append(number)
        row = line.split()
        rows.append(row)
        if len(row) > 2 and row[1][0] == "[":  # what HTK prints for the word
            del row[1 : next((i + 1 for i, x in enumerate(row[1:-1], 1) if x[-1] == "]"), 1)]
        if "#" in line:
            row[1:] = itertools.takewhile(lambda field: not field.startswith("#"), row[1:])
    probabilities = {}
    spellings = dict[str, str]()
    for number, row, (word, *phones) in zip(
        numbers, rows, _without_probabilities(rows), strict=True
    ):
        if not phones:
            notify(f"{path}, line {number}: '{word}' has no phones, and is left out")
            continue
        word = base_word(word)
        if not word.isascii():  # Unicode has two ways to write an accent
            word = spellings.setdefault(unicodedata.normalize("NFC", word), word)
        known = entries.get(word, ())
        if tuple(phones) not in known:
            entries[word] = (*known, tuple(phones))
            if given := row[1 : -len(phones)]:
                probabilities[word, tuple(phones)] = tuple(
                    float(x.replace(",", ".")) for x in given
                )
    return Lexicon(entries, probabilities if _are_probabilities(probabilities, path) else {})


def _check_columns(lines: list[Line], path: Path) -> None:
    """Cells that are out of place would pass for words and phones."""
    # Each of these faults has a space before the last tab, which most lines do not.
    rows = [(n, line.split("\t")) for n, line in lines if -1 < line.find(" ") < line.rfind("\t")]
    for number, (_, *cells) in rows:
        phones = next((i for i, cell in enumerate(cells) if " " in cell.strip()), len(cells))
        rest = "".join(cells[phones + 1 :]).strip()
        if rest and "#" not in "".join(cells) and not _FRACTION.match(cells[phones].strip()):
            raise InputError(f"{path}, line {number}: has a column after the phones; remove it")
    backward = [n for n, cells in rows if " " in cells[0].strip() and " " not in cells[-1]]
    if len(backward) > len(lines) / 2:
        raise InputError(f"{path}, line {backward[0]}: the word must come before its phones")
    for number, (word, *_) in rows:
        if " " in word.strip():
            notify(f"{path}, line {number}: '{word}' has a space, so its end is taken for phones")


def _without_titles(lines: list[Line], path: Path) -> list[Line]:
    """A title or a total has a word or a number where phones should be, that no other line has."""
    top = next((i for i, (_, line) in enumerate(lines[:5]) if _HEADER.fullmatch(line)), -1)
    titles = lines[: max(top, 0)]
    lines = lines[top + 1 :]
    body = lines[min(2, len(lines) // 2) : -1]
    usual = {x for _, line in body[:: 1 + len(body) // 2000] for x in line.split()[1:]}
    longest = max([3, *map(len, usual)])

    def is_title(line: str) -> bool:
        word, *rest = line.partition("#")[0].split() or [""]
        return word.istitle() and any(len(x) > longest and x[1:] == x[1:].lower() for x in rest)

    while top < 0 and usual and len(titles) < 2 and is_title(lines[0][1]):
        titles.append(lines.pop(0))
    if usual and is_total(lines[-1][1]) and lines[-1][1].split()[-1] not in usual:
        titles.append(lines.pop())
    pass_over(path, titles)
    return lines


def read_lexicon(path: str | Path) -> Lexicon:
    """Read lines of `word phone phone ...`.

    `word(2)` or a repeated word gives another pronunciation. Comments are passed over. Numbers
    before the phones are probabilities, as in the dictionaries of Kaldi and MFA.
    """
    path = Path(path)
    lines = from_spreadsheet(list(read_lines(path)))
    lines = _without_titles([x for x in lines if not x[1].startswith(COMMENTS)], path)
    _check_columns([x for x in lines if "\t" in x[1]], path)
    lexicon = parse_lexicon(lines, path)
    if not lexicon.entries:
        raise InputError(f"{path}: no line of the form 'word phone phone ...'")
    return lexicon


def format_lexicon(lexicon: Lexicon, numbered: bool = True) -> str:
    """Sphinx has a second pronunciation `numbered`. MFA repeats the word, and has probabilities."""

    def line(word: str, number: int, phones: Pronunciation) -> str:
        if numbered:
            return f"{word}{f'({number})' if number > 1 else ''} {' '.join(phones)}\n"
        given = lexicon.probabilities.get((word, phones), ())
        numbers = (np.format_float_positional(x, trim="0") for x in given)
        return "\t".join([word, *numbers, " ".join(phones)]) + "\n"

    entries = lexicon.entries.items()
    return "".join(line(word, *pair) for word, ways in entries for pair in enumerate(ways, 1))


def as_lexicon(lexicon: str | Path | Lexicon) -> Lexicon:
    return lexicon if isinstance(lexicon, Lexicon) else read_lexicon(lexicon)
