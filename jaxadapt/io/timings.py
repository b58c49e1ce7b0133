"""Timed words and phones, as Praat TextGrids, CTM lines and CSV tables."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from praatio import textgrid

from ..errors import notify
from ..language.segments import Interval
from .text import printable


def write_textgrid(tiers: Mapping[str, Sequence[Interval]], seconds: float, path: Path) -> None:
    grid = textgrid.Textgrid(0, seconds)
    for name, intervals in tiers.items():
        entries = []
        reached = 0.0
        # A tier may not overlap itself, as segments cut from one recording can.
        for start, end, label in sorted(intervals):
            if (start := max(start, reached)) < (end := min(end, seconds)):
                entries.append((start, end, label))
                reached = end
        if name.endswith("words") and (hidden := len(intervals) - len(entries)):
            notify(f"{path.name}: {hidden} of its {name} lie under others; words.csv has them all")
        grid.addTier(textgrid.IntervalTier(printable(name), entries, 0, seconds))
    grid.save(str(path), "long_textgrid", includeBlankSpaces=True)


def format_ctm(recording: str, intervals: Iterable[Interval]) -> str:
    """A space in the recording's name would shift the columns, and `;;` starts a comment."""
    name = re.sub("^;;", "%3B;", printable("_".join(recording.split())))
    return "".join(f"{name} 1 {a:.3f} {b - a:.3f} {label}\n" for a, b, label in sorted(intervals))


def write_csv(columns: Sequence[str], rows: Iterable[Sequence[object]], path: Path) -> None:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:.3f}"
        text = printable(str(value))
        # A spreadsheet would take such text for a formula.
        return f"'{text}" if text.startswith(tuple("=+-@")) else text

    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(map(cell, row) for row in [columns, *rows])
