"""A table with a row for each recording. Its separator and columns are told from its content."""

import difflib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, notify
from ..audio import SUFFIXES
from ..corpus import composed
from ..tables import MARKS, SPEAKERS, TEXTS, cells, column_name, is_total, pass_over, whole_rows
from ..text import Line, parsing, read_lines

_NAMES = "id", "file", "file_name", "filename", "path", "audio", "audio_file"
_FESTIVAL = re.compile(r'\(\s*(\S+)\s+"(.*)"\s*\)')
_NUMBER = re.compile(r"[-+]?[\d.,:]*")
_PHONETIC = re.compile("[\u0250-\u02af\u02c8\u02cc\u02d0]|\\b[AEIOU][A-Z][012]\\b")
_INTERJECTION = re.compile(r"(Well|Yes|Yeah|No|Oh|Ah|Um|Uh|So|Now|O[Kk]|Okay|Hello|Hi),.* [a-z]")
_SAMPLE = 200  # rows by which the layout is told


class Row(NamedTuple):
    name: str  # of the recording, as the table has it
    text: str
    speaker: str | None


class _Columns(NamedTuple):
    texts: list[int]  # of which the first that is filled is taken
    speaker: int | None
    width: int
    loose: int  # the column that takes a row's extra cells


def recording_name(cell: str) -> str:
    """A recording's path as a table has it, with forward slashes and no suffix."""
    name = composed(cell).replace("\\", "/").removeprefix("./")
    stem, _, suffix = name.rpartition(".")
    return stem if f".{suffix.lower()}" in SUFFIXES else name


def _split(line: str, mark: str) -> list[str]:
    if mark == " ":
        return list(x.groups()) if (x := _FESTIVAL.fullmatch(line)) else line.split(maxsplit=1)
    # Where nothing is quoted, a space after it tells a comma in the text from a separator.
    if mark in ",;" and re.match(rf'[^{mark}"]*{mark}[^ "]', line) and f'{mark}"' not in line:
        return [cell.strip() for cell in re.split(f"{mark}(?! )", line)]
    return cells(line, mark)


def _layout(lines: Sequence[Line], known: Callable[[str], bool]) -> tuple[str, int] | None:
    """The separator, and the column that names the most recordings."""
    sample = [*lines[: _SAMPLE // 2], *lines[_SAMPLE // 2 :: 1 + len(lines) // _SAMPLE]]
    votes = Counter(
        (mark, column)
        for mark in MARKS + " "
        for row in (_split(line, mark) for _, line in sample)
        for column, cell in enumerate(row[: 1 if mark == " " else None])
        if row[1:] and known(cell)
    )
    return max(votes, key=votes.__getitem__, default=None)


def _mostly(holds: Sequence[object]) -> bool:
    return 2 * sum(map(bool, holds)) > len(holds)


def _respelt(other: str, text: str) -> bool:
    """Whether `other` could be `text` with its numerals and abbreviations in words."""
    close = difflib.SequenceMatcher(None, text.casefold().split(), other.casefold().split()).ratio()
    plain = (re.sub(r"\W", "", x.casefold()) for x in (text, other))
    return close > 0.4 or bool(re.search(r"\d", text)) or len(set(plain)) == 1


def _is_phonetic(cell: str, text: str) -> bool:
    """Whether a cell has the phonemes of a text, in IPA or as many short symbols."""
    symbols = cell.split()
    words = text.split()
    short = len(symbols) > len(words) and len("".join(symbols)) <= 2 * len(symbols)
    return short or bool(_PHONETIC.search(cell) and not _PHONETIC.search(text))


def _unnamed(rows: Sequence[list[str]], key: int, mark: str, path: Path) -> _Columns:
    """The columns of a table with no header. One word beside sentences is a speaker's name."""
    widths = [len(row) for row in rows if row[1:]]
    width = (min if mark in ",;" else max)(widths, default=2)
    for i in range(width if mark == "," else 0):
        if all(_INTERJECTION.match(mark.join(row[i:])) for row in rows):
            width = min(width, i + 1)
    # Wider rows have commas in their text. The last column is then counted from the end, and a
    # column has names only if every row has one, since a sentence may open with `Well,`.
    wider = any(any(row[width:]) for row in rows)
    rows = [row[: width - 1] + row[-1:] for row in rows] if wider else rows
    are_names = all if wider else _mostly
    columns = {i: [row[i] for row in rows if row[i:] and row[i]] for i in range(width) if i != key}
    worded = [i for i, x in columns.items() if not all(map(_NUMBER.fullmatch, x))]
    if not worded and any("." in x for column in columns.values() for x in column):
        raise InputError(f"{path}: has numbers, and no column of words")
    sentences = [
        i for i in worded if not are_names([" " not in x or x.istitle() for x in columns[i]])
    ]
    text, *others = sentences or worded or [*columns]
    texts = [text]
    for other in others:
        pairs = [(row[other], row[text]) for row in rows if row[max(text, other) :] and row[other]]
        if _mostly([_is_phonetic(*pair) for pair in pairs]):
            notify(f"{path}: passed over column {other + 1}, which has phonemes")
        elif _mostly([_respelt(*pair) for pair in pairs]):
            texts = [other, text]
        else:
            raise InputError(
                f"{path}: column {text + 1} or {other + 1} could have the words; "
                "add a header that calls the right one 'text'"
            )
    # Corpora for synthesis, which have bars, also number their speakers.
    names = (i for i, x in columns.items() if i in worded or (mark == "|" and "".join(x).isdigit()))
    speaker = next((i for i in names if i != text and i not in others), None)
    if speaker is not None:
        notify(f"{path}: took column {speaker + 1} for the speakers' names")
    return _Columns(texts, speaker, width, text)


def _named(row: Sequence[str]) -> _Columns | None:
    """The columns that a row names, or None if it is no header."""
    names = list(map(column_name, row))
    texts, speakers = ([names.index(x) for x in kind if x in names] for kind in (TEXTS, SPEAKERS))
    columns = _Columns(texts, next(iter(speakers), None), len(row), len(row) - 1)
    return columns if texts and row[1:] else None


def _is_like(row: Sequence[str], other: Sequence[str], key: int) -> bool:
    """Whether a row has a name of the same make as another's, as a title has not."""
    makes = ((bool(re.search(r"\d", x[key])), " " in x[key]) for x in (row, other))
    return len(list(filter(None, row))) > max(key, 1) and len(set(makes)) == 1


def _row(row: list[str], key: int, columns: _Columns, mark: str) -> Row:
    texts, speaker, width, loose = columns
    if any(row[width:]):
        if texts[0] != loose:
            raise ValueError("has more cells than the other rows; put the text in quotes")
        text = slice(loose, loose + 1 + len(row) - width)
        row[text] = [re.sub(r"(?<=\d), (?=\d{3}\b)", ",", f"{mark} ".join(row[text]))]
    if len(row) <= key or (len(row) == 1 and (mark == "|" or " " in row[0])):
        raise ValueError("expected a recording's name and its text")
    *found, who = (row[i] if i is not None and row[i:] else "" for i in [*texts, speaker])
    return Row(row[key], next(filter(None, found), ""), who or None)


def read_table(path: Path, known: Callable[[str], bool], headed: bool = False) -> list[Row] | None:
    """A table's rows, or None if no column has cells that are `known` to name recordings.

    A table that must be `headed` is refused if no header names its column of words.
    """
    lines = list(whole_rows(read_lines(path)))
    if not (layout := _layout(lines, known)):
        return None
    mark, key = layout
    rows = [_split(line, mark) for _, line in lines]
    first = next(i for i, row in enumerate(rows) if row[key:] and known(row[key]))
    top = next((i for i in range(first) if _named(rows[i])), -1)
    other_header = any(
        {*map(column_name, row)} & {*SPEAKERS, *_NAMES} for row in rows[:first] if row[1:]
    )
    if top < 0 and (headed or other_header):
        raise InputError(f"{path}: no header names a column of words; call that one 'text'")
    # Above the first recording that is there, a row may be a title, or name one that is missing.
    unlike = (i for i in range(first) if not _is_like(rows[i], rows[first], key))
    odd = [*(range(top) if top >= 0 else unlike)]
    odd += [i for i in range(first + 1, len(rows))[-2:] if is_total(lines[i][1])]
    pass_over(path, [lines[i] for i in odd])
    body = sorted({*range(top + 1, len(rows))} - {*odd})
    sample = [rows[i] for i in body[:: 1 + len(body) // _SAMPLE]]
    columns = (top >= 0 and _named(rows[top])) or _unnamed(sample, key, mark, path)
    found = []
    for i in body:
        with parsing(f"{path}, line {lines[i][0]}"):
            found.append(_row(rows[i], key, columns, mark))
    return found
