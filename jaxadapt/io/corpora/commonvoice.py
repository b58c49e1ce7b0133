"""Common Voice: `clips/`, and tables of which `validated.tsv` is taken unless another is named."""

import os
from pathlib import Path

from ...errors import InputError
from ..corpus import Utterance, is_audio
from .table import read_table


def read(root: Path) -> list[Utterance] | None:
    table = root if root.suffix.lower() == ".tsv" else root / "validated.tsv"
    if not table.is_file():
        return None

    def clip(cell: str) -> Path:
        return table.parent / "clips" / (cell if Path(cell).suffix else f"{cell}.mp3")

    # The first releases give no suffix.
    rows = read_table(table, lambda cell: is_audio(Path(cell)) or os.path.isfile(clip(cell)))  # noqa: PTH113
    if not rows or not any(row.speaker for row in rows):
        raise InputError(f"{table}: needs rows under the names client_id, path and sentence")
    return [Utterance(clip(x).stem, who or clip(x).stem, clip(x), text) for x, text, who in rows]
