"""Timed words and phones, as Praat TextGrids and CTM lines."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from praatio import textgrid

from ..language.segments import Interval


def write_textgrid(tiers: Mapping[str, Sequence[Interval]], seconds: float, path: Path) -> None:
    grid = textgrid.Textgrid(0, seconds)
    for name, intervals in tiers.items():
        entries, reached = [], 0.0
        # A tier may not overlap itself, as segments cut from one recording can.
        for start, end, label in sorted(intervals):
            if (start := max(start, reached)) < (end := min(end, seconds)):
                entries.append((start, end, label))
                reached = end
        grid.addTier(textgrid.IntervalTier(name, entries, 0, seconds))
    grid.save(str(path), "long_textgrid", includeBlankSpaces=True)


def format_ctm(recording: str, intervals: Iterable[Interval]) -> str:
    return "".join(
        f"{recording} 1 {a:.3f} {b - a:.3f} {label}\n" for a, b, label in sorted(intervals)
    )
