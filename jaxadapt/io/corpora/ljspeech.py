"""LJ Speech, and the many corpora for synthesis that copy it: `metadata.csv` and `wavs/`."""

from pathlib import Path

from ..corpus import Utterance, composed, files_under, is_audio, speaker_names
from .table import read_table, recording_name


def read(root: Path) -> list[Utterance] | None:
    """A line is `id|text`, and perhaps `|text in words`, which is the one that is used."""
    table = root if root.name.lower() == "metadata.csv" else root / "metadata.csv"
    if not (table.is_file() and (wavs := table.parent / "wavs").is_dir()):
        return None
    files = filter(is_audio, files_under(wavs))
    audio = {composed(file.relative_to(wavs).with_suffix("").as_posix()): file for file in files}

    def name_of(cell: str) -> str:
        name = recording_name(cell).rpartition("wavs/")[2]
        return name if name in audio else name.rpartition("/")[2]

    if (rows := read_table(table, lambda cell: name_of(cell) in audio)) is None:
        return None
    reader = table.resolve().parent.name
    listed = [(name_of(cell), text, speaker) for cell, text, speaker in rows]
    names = [name for name, *_ in listed]
    speakers = speaker_names(Path(name).parent for name in [*names, *audio])
    unlisted = [(name, None, None) for name in audio.keys() - names]
    return [
        Utterance(
            name,
            speaker or speakers[Path(name).parent] or reader,
            audio.get(name, wavs / f"{name}.wav"),
            text,
        )
        for name, text, speaker in listed + unlisted
    ]
