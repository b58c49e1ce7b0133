"""Sphinx's `.fileids` lists, with their `.transcription` beside them."""

import functools
import re
from collections import Counter
from pathlib import Path

from ...errors import InputError
from ..corpus import Utterance, is_audio, speaker_names
from ..text import read_lines

_RANGE = re.compile(r"(.+?)\s+(\d+)\s+(-1|\d+)(?:\s+(\S+))?")
_FRAMES = 100  # in a second


def _entry(line: str) -> tuple[str, float, float | None, str | None]:
    """A line's file, and if it is `file start end id`, its start and end in seconds and its id."""
    if not (found := _RANGE.fullmatch(line)):
        return line, 0.0, None, None
    name, start, end, label = found.groups()
    label = label or f"{name.rpartition('/')[2]}_{start}_{end}"
    return name, int(start) / _FRAMES, None if end == "-1" else int(end) / _FRAMES, label


def read(listing: Path) -> list[Utterance] | None:
    if listing.suffix.lower() not in (".fileids", ".ctl") or listing.is_dir():
        return None
    etc = listing.resolve().parent
    roots = etc.parent / "wav", etc / "wav", etc, etc.parent

    @functools.cache
    def audio_in(folder: Path) -> dict[str, Path]:
        files = sorted(filter(is_audio, folder.iterdir())) if folder.is_dir() else []
        return {file.stem: file for file in files} | {file.name: file for file in files}

    def audio(name: str) -> Path | None:
        found = (audio_in((root / name).parent).get(name.rpartition("/")[2]) for root in roots)
        return next(filter(None, found), None)

    lines = (line.replace("\\", "/") for _, line in read_lines(listing))
    # A file's own name may end in numbers.
    entries = [(line, 0.0, None, None) if audio(line) else _entry(line) for line in lines]
    names = [label or name for name, *_, label in entries]
    stems = [name.rpartition("/")[2] for name in names]
    texts = _texts(listing.with_suffix(".transcription"), names, stems)
    unique = len(set(stems)) == len(set(names))
    speakers = speaker_names(Path(file).parent for file, *_ in entries)
    utterances = {}
    for (file, start, end, label), name, stem, text in zip(
        entries, names, stems, texts, strict=True
    ):
        path = audio(file) or roots[0] / f"{file}.wav"
        speaker = speakers[Path(file).parent] or listing.stem
        utterances[name] = Utterance(
            stem if unique else name, speaker, path, text, start, end, label and file
        )
    return list(utterances.values())


def _texts(path: Path, names: list[str], stems: list[str]) -> list[str | None]:
    """Each file's transcript: by the `(id)` that ends its line, or failing that by line order."""
    if not path.exists():
        return [None] * len(names)
    lines = [re.fullmatch(r"(.*?)(?:(?:^|\s|(?<=>))\(([^()]+)\))?", s) for _, s in read_lines(path)]
    rows = [(line[1].strip(), line[2]) for line in lines if line]
    if len(rows) == len(names) and all(
        label in (None, name, stem)
        for (_, label), name, stem in zip(rows, names, stems, strict=True)
    ):
        return [text for text, _ in rows]
    labels = Counter(label for _, label in rows)
    if set(labels) == {None}:
        raise InputError(f"{path}: {len(rows)} lines for {len(names)} files, and no (id) on any")
    texts = {label: text for text, label in rows if labels[label] == 1}
    return [texts.get(name, texts.get(stem)) for name, stem in zip(names, stems, strict=True)]
