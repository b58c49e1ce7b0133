"""LJ Speech, and the many corpora for synthesis that copy it: `metadata.csv` and `wavs/`."""

import csv
from pathlib import Path

from ...errors import InputError
from ..corpus import Utterance, is_audio
from ..text import read_lines


def read(root: Path) -> list[Utterance] | None:
    """A line is `id|text`, and perhaps `|text in words`, which is the one that is used.

    Coqui's tables have a first line that names the columns, and may have speakers.
    """
    table = root if root.name == "metadata.csv" else root / "metadata.csv"
    lines = list(read_lines(table)) if table.is_file() else []
    if not lines or "|" not in lines[0][1] or not (wavs := table.parent / "wavs").is_dir():
        return None
    columns = ["id", "text", "normalized_text"]
    if "text" in lines[0][1].split("|")[1:]:
        columns = ["id", *lines.pop(0)[1].split("|")[1:]]
    audio = {file.stem: file for file in sorted(wavs.iterdir()) if is_audio(file)}
    texts, speakers = {}, {}
    for number, line in lines:
        # LJ Speech's own quotes are part of the text; a spreadsheet quotes the id too.
        cells = next(csv.reader([line], delimiter="|")) if line[0] == '"' else line.split("|")
        row = dict(zip(columns, map(str.strip, cells), strict=False))
        if not any(row.values()):
            continue
        if "text" not in row:
            raise InputError(f"{table}, line {number}: expected 'id|text'")
        name = Path(row["id"]).stem if is_audio(Path(row["id"])) else row["id"]
        texts[name] = row.get("normalized_text") or row["text"]
        speakers[name] = row.get("speaker_name") or row.get("speaker")
        audio.setdefault(name, wavs / f"{name}.wav")
    reader = table.resolve().parent.name
    return [
        Utterance("_".join(name.split()), speakers.get(name) or reader, path, texts.get(name))
        for name, path in audio.items()
    ]
