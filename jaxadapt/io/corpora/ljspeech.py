"""LJ Speech, and the many corpora for synthesis that copy it: `metadata.csv` and `wavs/`."""

from pathlib import Path

from ...errors import InputError
from ..corpus import Utterance, is_audio
from ..text import read_lines


def read(root: Path) -> list[Utterance] | None:
    """A line is `id|text`, and perhaps `|text in words`, which is the one that is used."""
    table = root if root.name == "metadata.csv" else root / "metadata.csv"
    lines = list(read_lines(table)) if table.is_file() else []
    if not lines or "|" not in lines[0][1] or not (wavs := table.parent / "wavs").is_dir():
        return None
    audio, texts = {file.stem: file for file in sorted(wavs.iterdir()) if is_audio(file)}, {}
    for number, line in lines:
        name, *own = line.split("|")
        if not own:
            raise InputError(f"{table}, line {number}: expected 'id|text'")
        name = Path(name).stem if is_audio(Path(name)) else name
        texts[name] = next(filter(str.strip, own[1::-1]), "")
        audio.setdefault(name, wavs / f"{name}.wav")
    speaker = table.resolve().parent.name
    return [
        Utterance("_".join(name.split()), speaker, path, texts.get(name))
        for name, path in audio.items()
    ]
