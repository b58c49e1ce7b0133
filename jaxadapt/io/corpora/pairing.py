"""Which transcript in a folder goes with which recording."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from ...errors import notify
from .. import audio, timed
from ..corpus import composed, files_under, is_audio

_TEXTS = tuple(x for x in timed.SUFFIXES if x != ".json")  # most JSON files are no transcripts
_DOCUMENTS = ".json", ".doc", ".docx", ".rtf", ".odt", ".pdf", ".eaf", ".cha", ".trs", ".xml"
_NOTES = re.compile(r"(readme|licen[cs]e|copying|notes?|prompts|speakers?)\b", re.IGNORECASE)
_LANGUAGE = re.compile(r"\.[a-z]{2,3}([-_][A-Za-z0-9]{2,8})*")


def _by_stem(files: Iterable[Path]) -> dict[str, list[Path]]:
    """`1.txt.txt` and `1.wav.txt`, as Windows leaves them, go with `1.wav`; so does `1.en.vtt`."""
    found, files = defaultdict(list), list(files)
    recordings = {composed(file.with_suffix("")) for file in files if is_audio(file)}
    for file in files:
        stem = file.with_suffix("")
        doubled = stem.suffix.lower() in (*_TEXTS, *audio.SUFFIXES)
        translated = _LANGUAGE.fullmatch(stem.suffix) and composed(stem) not in recordings
        if file.suffix.lower() in timed.SUFFIXES and (doubled or translated):
            found[composed(stem.with_suffix(""))].append(file)
        found[composed(stem)].append(file)
    return found


def _beside(stems: dict[str, list[Path]]) -> dict[Path, Path | None]:
    """Each recording's transcript. Any file that stands beside a transcript may be audio."""
    found: dict[Path, Path | None] = {}
    kinds = *_TEXTS, *_DOCUMENTS
    for paths in stems.values():
        # Of subtitles in several languages, English is the likeliest to suit the model.
        texts = sorted(
            (x for x in paths if x.suffix.lower() in kinds),
            key=lambda x: (kinds.index(x.suffix.lower()), len(x.suffixes), ".en" not in x.name),
        )
        sounds = sorted(
            filter(is_audio, paths), key=lambda x: audio.SUFFIXES.index(x.suffix.lower())
        )
        if texts and texts[0].suffix.lower() in _TEXTS and not _NOTES.match(texts[0].name):
            sounds = sounds or sorted({*paths} - {*texts})[-1:]
        for other in sounds[:-1]:
            notify(f"{other}: passed over, since {sounds[-1].name} has the same name")
        if sounds:
            found[sounds[-1]] = next(iter(texts), None)
            for other in (x for x in texts[1:] if x.suffix == texts[0].suffix):
                notify(f"{other}: passed over for {texts[0].name}; remove whichever is not spoken")
    return found


def pair(folder: Path) -> dict[Path, Path | None]:
    files = files_under(folder)
    recordings = _beside(stems := _by_stem(files))
    taken = {x for path in recordings for x in stems[composed(path.with_suffix(""))]}
    homes = {path.parent for path in recordings}
    for file in files:
        alone = file not in taken and file.suffix.lower() in _TEXTS and file.parent in homes
        if alone and not _NOTES.match(file.name):
            notify(f"{file}: has no recording of the same name beside it")
    return recordings
