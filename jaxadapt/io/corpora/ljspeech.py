"""LJ Speech, and the many corpora for synthesis that copy it: `metadata.csv` and `wavs/`."""

import csv
from pathlib import Path

from ...errors import InputError
from ..corpus import Utterance, files_under, is_audio
from ..text import read_lines


def _cells(line: str) -> list[str]:
    # LJ Speech's own quotes are part of the text; a spreadsheet quotes the id too.
    cells = next(csv.reader([line], delimiter="|")) if line[0] == '"' else line.split("|")
    return [cell.strip() for cell in cells]


def _columns(rows: list[list[str]]) -> list[str]:
    """Of a table with no header. One word beside sentences is a speaker's name."""
    lone = [[len(x.split()) == 1 for x in row[1:3]] for row in rows if row[2:] and row[2]]
    for names, shape in (["text", "speaker"], [False, True]), (["speaker", "text"], [True, False]):
        if lone.count(shape) > len(lone) / 2:
            return ["id", *names]
    return ["id", "text", "normalized_text"]


def read(root: Path) -> list[Utterance] | None:
    """A line is `id|text`, and perhaps `|text in words`, which is the one that is used.

    Coqui's tables have a first line that names the columns, and may have speakers.
    """
    table = root if root.name == "metadata.csv" else root / "metadata.csv"
    lines = list(read_lines(table)) if table.is_file() else []
    if not lines or "|" not in lines[0][1] or not (wavs := table.parent / "wavs").is_dir():
        return None
    rows = {number: cells for number, line in lines if any(cells := _cells(line))}
    if "text" in rows.get(lines[0][0], [])[1:]:
        columns = ["id", *rows.pop(lines[0][0])[1:]]
    else:
        columns = _columns([*rows.values()])
    files = filter(is_audio, files_under(wavs))
    audio = {file.relative_to(wavs).with_suffix("").as_posix(): file for file in files}
    reader, told = table.resolve().parent.name, []
    for number, cells in rows.items():
        row = dict(zip(columns, cells, strict=False))
        if "text" not in row:
            raise InputError(f"{table}, line {number}: expected 'id|text'")
        name = row["id"].replace("\\", "/").rpartition("wavs/")[2]
        name = name.rpartition(".")[0] if is_audio(Path(name)) else name
        name = name if name in audio else Path(name).name
        speaker = row.get("speaker_name") or row.get("speaker") or Path(name).parent.name or reader
        text = row.get("normalized_text") or row["text"]
        told.append(Utterance(name, speaker, audio.get(name, wavs / f"{name}.wav"), text))
    untold = sorted(audio.keys() - {u.id for u in told})
    return told + [Utterance(x, Path(x).parent.name or reader, audio[x]) for x in untold]
