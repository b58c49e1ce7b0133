"""Tables as people and spreadsheets save them: any separator, quotes, titles and totals."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ..errors import first_few, notify
from .text import COMMENTS, Line

MARKS = "|\t;,"
TEXTS = (  # the names of a column of words, the best first
    *("normalized_text", "normalized_transcription", "normalised_text", "text", "sentence"),
    *("transcript", "transcription", "raw_text", "prompt", "words"),
)
SPEAKERS = "speaker_name", "speaker", "speaker_id", "client_id"
_TOTAL = re.compile(
    r"\W*(grand |sub-?)?(total|sum|count)s?\b[^\d\W]*\W+[\d\W]*\d\W*(words|entries|rows)?",
    re.IGNORECASE,
)


def cells(line: str, mark: str) -> list[str]:
    """Quotes count only around a whole cell, since many tables have them bare in their text."""
    if '"' not in line:
        return [cell.strip() for cell in line.split(mark)]
    mark = re.escape(mark)
    found = re.findall(rf'(?:^|{mark})(?: *"((?:[^"]|"")*)" *(?={mark}|$)|([^{mark}]*))', line)
    return [(quoted.replace('""', '"') or bare).strip() for quoted, bare in found]


def filled(lines: Iterable[Line]) -> list[Line]:
    """The lines that are neither comments nor empty rows."""
    remarks = ("sep=", '"#file:', *COMMENTS)  # of Excel, and of ELAN
    blank = MARKS + '" '
    return [x for x in lines if not x[1].startswith(remarks) and x[1].strip(blank)]


def whole_rows(lines: Iterable[Line]) -> Iterator[Line]:
    """The `filled` lines, joined where a quoted cell runs over a few of them."""
    rows = filled(lines)[::-1]
    while rows:
        number, line = rows.pop()
        if line.count('"') % 2 and (opened := re.search(rf'([{MARKS}])"(?:[^"]|"")*$', line)):
            for count, (_, later) in enumerate(rows[:-5:-1], 1):
                if '"' in later or opened[1] in later.replace(f"{opened[1]} ", ""):
                    if re.match(rf'(?:[^"|\t]|"")*"({re.escape(opened[1])}|$)', later):
                        line = " ".join([line, *(rows.pop()[1] for _ in range(count))])
                    break
        yield number, line


def column_name(cell: str) -> str:
    return "_".join(re.findall(r"\w+", cell.casefold()))


def is_total(line: str) -> bool:
    return bool(_TOTAL.fullmatch(line))


def pass_over(path: Path, lines: Sequence[Line]) -> None:
    if lines:
        shown = first_few([f"line {number} ('{line[:30]}')" for number, line in lines], 3)
        notify(f"{path}: passed over what looks like a title, a header or a total: {shown}")


def from_spreadsheet(lines: list[Line]) -> list[Line]:
    """Put tabs between cells that are quoted, or separated by commas or semicolons.

    The lines stay as they are unless most show the separator in their first word.
    """
    rows = list(whole_rows(lines))
    for mark in ";,\t":
        first = re.compile(r'"[^"]*"\t' if mark == "\t" else rf'(?:"[^"]*"|[^\s{mark}]*){mark}')
        everywhere = all(mark in line for _, line in rows[2:] or rows)
        if everywhere and 2 * sum(bool(first.match(line)) for _, line in rows) > len(rows):
            return [(n, "\t".join(filter(None, cells(line, mark)))) for n, line in rows]
    return lines
