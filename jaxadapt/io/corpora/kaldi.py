"""Kaldi's data folders."""

import contextlib
import math
import re
from collections.abc import Callable, Container
from pathlib import Path

from ...errors import InputError, notify
from ..corpus import ScriptEntry, Utterance, composed, locate
from ..tables import filled, from_spreadsheet, is_total, pass_over
from ..text import Line, read_lines, split_key
from .pipes import NEVER_RUN, piped_file

_CHANNELS = {"A": 0, "B": 1, "1": 0, "2": 1}  # of reco2file_and_channel


def _without_titles(
    lines: list[Line], real: Callable[[str, str], object], path: Path
) -> list[Line]:
    """Drop a total, and the rows above the first `real` one whose keys have no digit."""
    rows = [split_key(line) for _, line in lines]
    first = next((i for i, row in enumerate(rows[:4]) if real(*row)), 0)
    titles = [lines[i] for i in range(first) if not re.search(r"\d", rows[i][0])]
    titles += [line for line in lines[-1:] if is_total(line[1]) and not real(*rows[-1])]
    pass_over(path, titles)
    return [line for line in lines if line not in titles]


def _table(
    path: Path, ids: Container[str] = (), real: Callable[[str, str], object] | None = None
) -> dict[str, str]:
    """Read lines of `key rest`. A file that is not there is an empty table.

    Keys may have commas in them, so it is taken for a spreadsheet's only if it makes no sense
    otherwise: none of its keys is among `ids`, or without those, a line has no second field.
    """
    table: dict[str, str] = {}
    lines = filled(read_lines(path)) if path.exists() else []
    fields = [line.split(maxsplit=1) for _, line in lines]
    plain = any(row[0] in ids for row in fields) if ids else all(len(row) > 1 for row in fields)
    if not plain or any(row[0][0] == '"' for row in fields):
        lines = from_spreadsheet(lines)
    for number, line in _without_titles(lines, real, path) if real else lines:
        key, rest = split_key(line)
        if table.setdefault(key, rest) != rest:
            raise InputError(f"{path}, line {number}: '{key}' is listed twice, differently")
    return table


def _one_column(table: dict[str, str], path: Path) -> dict[str, str]:
    """A spreadsheet may have notes after the values, but a text may also have tabs for spaces."""
    rows = {key: value.split("\t") for key, value in table.items()}
    spaced = path.name != "text" or any(" " in row[0] for row in rows.values())
    if not (spaced and rows and all(len(row) > 1 and row[-1][-1:] != "|" for row in rows.values())):
        return table
    notify(f"{path}: passed over the columns after the second")
    return {key: row[0].strip() for key, row in rows.items()}


def read(folder: Path) -> list[Utterance] | None:
    script = folder / "feats.scp"
    has_audio = (folder / "wav.scp").exists()
    if not (has_audio or script.exists()):
        return None
    speakers = _table(folder / "utt2spk")
    segments = _table(
        folder / "segments", real=lambda _, rest: re.match(r"\S+\s+[\d.,]+\s+\S", rest)
    )
    recordings = {fields.split()[0] for fields in segments.values() if fields}
    files = _table(
        folder / "wav.scp", recordings or speakers, lambda _, x: re.search(r"[/|]|\.\w", x)
    )
    entries = _table(script, speakers)
    ids = segments or files or entries
    texts = _table(folder / "text", ids, lambda key, _: key in ids)
    tables = {"wav.scp": files, "text": texts, "utt2spk": speakers}
    files, texts, speakers = (_one_column(x, folder / name) for name, x in tables.items())
    if not speakers:
        speakers = {u: s for s, names in _table(folder / "spk2utt").items() for u in names.split()}
    if not segments and (folder / "segments").exists():
        raise InputError(f"{folder / 'segments'}: empty; remove it to use whole recordings")
    spelt = {composed(name): name for name in ids}
    texts, speakers = (
        {spelt.get(composed(k), k): x for k, x in table.items()} for table in (texts, speakers)
    )
    sources = {
        name: piped_file(x[:-1]) if x.endswith("|") else (x, None) for name, x in files.items()
    }
    paths = {name: locate(source[0], folder) for name, source in sources.items() if source}
    picked = {name: source[1] for name, source in sources.items() if source}
    sides = {
        name: x.split()[-1] for name, x in _table(folder / "reco2file_and_channel").items() if x
    }
    if odd := set(sides.values()) - _CHANNELS.keys():
        notify(f"{folder / 'reco2file_and_channel'}: not used, since '{min(odd)}' is not A or B")
        sides = {}
    utterances = []
    for name in dict.fromkeys([*ids, *texts]):
        segment = _segment(segments.get(name, "")) if segments else None
        recording, start, end, channel = segment or (name, 0.0, None, None)
        problem = None
        if segments and not segment:
            problem = f"{folder / 'segments'}: no line '{name} recording start end' that fits"
        elif speakers and name in ids and not speakers.get(name):
            problem = f"{folder / 'utt2spk'}: no speaker for '{name}'"
        place = None if problem else entries.get(name)
        if not has_audio:
            lacking = None if place else f"{script}: no features for '{name}'"
        elif not files.get(recording):
            lacking = f"{folder / 'wav.scp'}: no audio file for '{recording}'"
        else:
            lacking = (
                None if sources[recording] else f"{folder / 'wav.scp'}: '{recording}' {NEVER_RUN}"
            )
        # Kaldi runs the pipe first, and then only a recording that still has channels is split.
        channels = picked.get(recording), channel, _CHANNELS.get(sides.get(recording, ""))
        utterances.append(
            Utterance(
                name,
                speakers.get(name) or folder.resolve().name,
                paths.get(recording, folder if has_audio else script),
                texts.get(name),
                start,
                end,
                recording if segments else None,
                problem or lacking,
                channel=next((x for x in channels if x is not None), None),
                features=ScriptEntry(script, place, start, end) if place else None,
            )
        )
    if not speakers:
        notify(f"{folder}: there is no utt2spk, so all utterances are taken as one speaker's")
    return utterances


def _segment(fields: str) -> tuple[str, float, float | None, int | None] | None:
    """The recording, start, end and channel, or None if the fields do not give them."""
    with contextlib.suppress(ValueError):
        recording, *times = fields.split()
        start, end = (float(time.replace(",", ".")) for time in times[:2])
        if 0 <= start < math.inf and (start < end < math.inf or end == -1):
            return (
                recording,
                start,
                None if end == -1 else end,
                int(times[2]) if times[2:] else None,
            )
    return None
