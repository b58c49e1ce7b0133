"""Lexicon files in the styles of Sphinx, CMUdict, Kaldi, MFA and HTK."""

import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path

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
_REMARKS = re.compile(r"^(\S+)\s+\[.*?\](?=\s+\S)|\s#.*")  # what HTK prints for a word; a comment
_WHOLE = {"0", "1"}


def _has_probabilities(rows: Collection[list[str]]) -> bool:
    """A bare 1 or 0 may be a phone, as in SAMPA. Only other numbers can show that it is not."""
    seconds = {row[1] for row in rows if row[1:]}
    is_column = seconds <= _WHOLE and _WHOLE.isdisjoint(row[-1] for row in rows)
    return is_column or any(map(_FRACTION.fullmatch, seconds))


def _leading_numbers(fields: list[str]) -> list[str]:
    if len(fields) > 4 and all(x.isdecimal() or _FRACTION.fullmatch(x) for x in fields[:4]):
        return fields[:4]  # MFA's: the pronunciation's, and three for silence around it
    first = [x for x in fields[:1] if x in _WHOLE]
    return [*first, *itertools.takewhile(_FRACTION.fullmatch, fields[len(first) :])]


def parse_lexicon(lines: Iterable[Line], path: Path) -> Lexicon:
    rows = {
        number: (_REMARKS.sub(r"\1", line) if "[" in line or "#" in line else line).split()
        for number, line in lines
        if not line.startswith(COMMENTS) and line != "#"
    }
    is_weighted = _has_probabilities(rows.values())
    entries: dict[str, tuple[Pronunciation, ...]] = {}
    probabilities = {}
    spellings = dict[str, str]()
    for number, (word, *fields) in rows.items():
        numbers = _leading_numbers(fields) if is_weighted else ()
        phones = tuple(fields[len(numbers) :])
        word = base_word(word)
        if not word.isascii():  # Unicode has two ways to write an accent
            word = spellings.setdefault(unicodedata.normalize("NFC", word), word)
        if not phones:
            notify(f"{path}, line {number}: '{word}' has no phones, and is left out")
        elif phones not in (known := entries.get(word, ())):
            entries[word] = *known, phones
            if numbers:
                probabilities[word, phones] = tuple(float(x.replace(",", ".")) for x in numbers)
    for (word, _), given in probabilities.items():  # some lexicons have counts or logarithms
        if len(given) > 4 or not (min(given) >= 0 and max(given[:2]) <= 1 and max(given) < 1e6):
            notify(f"{path}: the numbers after '{word}' are not probabilities, so none are used")
            return Lexicon(entries)
    return Lexicon(entries, probabilities)


def _check_columns(lines: list[Line], path: Path) -> None:
    """Cells that are out of place would pass for words and phones."""
    # Each of these faults has a space before the last tab, which most lines do not.
    rows = [(n, line.split("\t")) for n, line in lines if -1 < line.find(" ") < line.rfind("\t")]
    backward = [n for n, cells in rows if " " in cells[0].strip() and " " not in cells[-1]]
    if len(backward) > len(lines) / 2:
        raise InputError(f"{path}, line {backward[0]}: the word must come before its phones")
    for number, (word, *cells) in rows:
        phones, *rest = [*itertools.dropwhile(lambda cell: " " not in cell.strip(), cells), ""]
        if "".join(rest).strip() and not ("#" in "".join(cells) or _FRACTION.match(phones.strip())):
            raise InputError(f"{path}, line {number}: has a column after the phones; remove it")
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
    lines = []
    for word, ways in lexicon.entries.items():
        for number, phones in enumerate(ways, 1):
            if numbered:
                head = f"{word}({number}) " if number > 1 else f"{word} "
            else:
                given = lexicon.probabilities.get((word, phones), ())
                numbers = (np.format_float_positional(x, trim="0") for x in given)
                head = "\t".join([word, *numbers, ""])
            lines.append(head + " ".join(phones) + "\n")
    return "".join(lines)


def as_lexicon(lexicon: str | Path | Lexicon) -> Lexicon:
    return lexicon if isinstance(lexicon, Lexicon) else read_lexicon(lexicon)
