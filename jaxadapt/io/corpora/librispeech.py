"""LibriSpeech: `READER/CHAPTER/`, with the chapter's transcripts in one `.trans.txt`."""

import re
from pathlib import Path

from ...errors import first_few, notify
from ..corpus import Utterance, files_under, is_audio
from ..text import read_lines, split_key

_LIST = re.compile(r"[^-]+-[^-]+\.trans\.txt")


def read(root: Path) -> list[Utterance] | None:
    files = files_under(root)
    if not (lists := [file for file in files if _LIST.fullmatch(file.name)]):
        return None
    chapters = {path.parent for path in lists}
    recordings = list(filter(is_audio, files))
    audio = {file.stem: file for file in recordings if file.parent in chapters}
    texts = {}
    if others := sorted({str(x.parent) for x in recordings if x.parent not in chapters}):
        notify(
            f"{root}: read as LibriSpeech, without the folders that have no .trans.txt: "
            + first_few(others, 5)
        )
    for path in lists:
        for _, line in read_lines(path):
            name, text = split_key(line)
            texts[name] = text
            audio.setdefault(name, path.with_name(f"{name}.flac"))
    return [
        Utterance(name, name.partition("-")[0], path, texts.get(name))
        for name, path in audio.items()
    ]
