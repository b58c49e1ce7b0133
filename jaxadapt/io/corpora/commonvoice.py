"""Common Voice: `clips/`, and tables of which `validated.tsv` is taken unless another is named."""

from pathlib import Path

from ...errors import InputError
from ..corpus import Utterance
from ..text import read_lines

_COLUMNS = "client_id", "path", "sentence"


def read(root: Path) -> list[Utterance] | None:
    table = root if root.suffix.lower() == ".tsv" else root / "validated.tsv"
    if not table.is_file():
        return None
    # Its quotes are part of the sentences, so this is no job for a reader of CSV.
    rows = ((number, line.split("\t")) for number, line in read_lines(table))
    header = next(rows, (0, []))[1]
    if missing := [name for name in _COLUMNS if name not in header]:
        raise InputError(f"{table}: has no column {missing[0]}, as Common Voice's tables do")
    places, utterances = list(map(header.index, _COLUMNS)), []
    for number, cells in rows:
        if len(cells) < max(places):
            raise InputError(f"{table}, line {number}: has too few columns")
        speaker, name, text = ([*cells, ""][i] for i in places)
        if text[:1] == text[-1:] == '"':
            text = text[1:-1].replace('""', '"')
        path = table.parent / "clips" / (name if Path(name).suffix else f"{name}.mp3")
        utterances.append(Utterance(path.stem, speaker, path, text))
    return utterances
