"""Which transcript in a folder goes with which recording."""

import re
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from pathlib import Path

from ...errors import counted, notify
from .. import audio, timed
from ..corpus import composed, files_under, is_audio, is_features
from ..timed import TEXTS
from .elsewhere import in_tables, in_twin_trees, is_table
from .table import Row

_UNREAD = ".doc", ".rtf", ".odt", ".pdf", ".trs", ".xml"
_KINDS = *timed.SUFFIXES, *_UNREAD
_NOTES = re.compile(r"(readme|licen[cs]e|copying|notes?|prompts|speakers?)\b", re.IGNORECASE)
_LANGUAGE = re.compile(r"\.(?!old|bak|raw|new|tmp)[a-z]{2,3}([-_][A-Za-z0-9]{2,8})*")
_OURS = "words.ctm"  # marks a folder that `align` wrote

Label = Path | Row | None


def _short_stem(file: Path, recordings: Container[str]) -> Path:
    """`1.txt.txt` and `1.wav.txt`, as Windows leaves them, go with `1.wav`; so does `1.en.vtt`."""
    stem = file.with_suffix("")
    doubled = stem.suffix.lower() in (*TEXTS, *audio.SUFFIXES)
    translated = _LANGUAGE.fullmatch(stem.suffix) and composed(stem) not in recordings
    longer = file.suffix.lower() in timed.SUFFIXES and (doubled or translated)
    return stem.with_suffix("") if longer else stem


def _by_stem(files: Sequence[Path]) -> dict[str, list[Path]]:
    recordings = {composed(file.with_suffix("")) for file in files if is_audio(file)}
    found = defaultdict(list)
    for file in files:
        for stem in {file.with_suffix(""), _short_stem(file, recordings)}:
            found[composed(stem)].append(file)
    return found


def _ranked(files: Iterable[Path]) -> list[Path]:
    """Sort the best transcript first. Of several languages, English most likely suits a model."""

    def rank(file: Path) -> tuple[bool, int, int, bool]:
        kind = file.suffix.lower()
        return kind not in TEXTS, len(file.suffixes), _KINDS.index(kind), ".en" not in file.name

    return sorted((file for file in files if file.suffix.lower() in _KINDS), key=rank)


def _beside(stems: Mapping[str, list[Path]]) -> dict[Path, Label]:
    """Each recording's transcript. Any file that stands beside a transcript may be audio."""
    found: dict[Path, Label] = {}
    has_audio = any(is_audio(path) for paths in stems.values() for path in paths)
    for paths in stems.values():
        texts = _ranked(paths)
        sounds = sorted(
            filter(is_audio, paths), key=lambda x: audio.SUFFIXES.index(x.suffix.lower())
        )
        if not has_audio:
            sounds = [*filter(is_features, paths)]
        if texts and texts[0].suffix.lower() in TEXTS and not _NOTES.match(texts[0].name):
            sounds = sounds or sorted(x for x in paths if x not in texts and not is_table(x))[-1:]
        for other in sounds[:-1]:
            notify(f"{other}: passed over, since {sounds[-1].name} has the same name")
        if sounds:
            found[sounds[-1]] = next(iter(texts), None)
            for other in (x for x in texts[1:] if x.stem != texts[0].stem):
                notify(f"{other}: passed over for {texts[0].name}; remove whichever is not spoken")
    return found


def _lacking(found: Mapping[Path, Label]) -> set[Path]:
    """The recordings that have no transcript, or only a document that may not be one."""
    return {
        path
        for path, label in found.items()
        if not label or (isinstance(label, Path) and label.suffix.lower() not in TEXTS)
    }


def _why_not(file: Path, names: Container[str]) -> str:
    if file.suffix.lower() in _UNREAD:
        return f"{file} is of a kind that is not read"
    if is_table(file):
        return f"{file} lies in no folder above them"
    if composed(_short_stem(file, ()).name) in names:
        return f"{file} has a recording's name, but its folders do not say that it is that one's"
    return f"{file} has neither a recording's name nor a table's, such as transcripts.txt"


def _report(folder: Path, found: Mapping[Path, Label], unused: Mapping[Path, str | None]) -> None:
    files = [x for x in unused if is_table(x) or not _NOTES.match(x.name)]
    if (lacking := [path for path, label in found.items() if not label]) and files:
        names = {composed(x.stem) for x in lacking}
        tables_first = sorted(files, key=lambda x: not unused[x])
        reasons = [unused[file] or _why_not(file, names) for file in tables_first[:5]]
        more = f"; and so on, for {len(files)} files" if len(files) > 5 else ""
        notify(
            f"{folder}: found no transcript for {counted(len(lacking), 'recording')}, such as "
            f"{lacking[0].name}: {'; '.join(reasons)}{more}"
        )
    homes = {path.parent for path in found}
    for file in files:
        if file.suffix.lower() in TEXTS and file.parent in homes and not is_table(file):
            notify(f"{file}: has no recording of the same name beside it")


def pair(folder: Path) -> dict[Path, Label]:
    """Each recording's transcript: beside it, in a table near it, or in a twin tree."""
    files = files_under(folder)
    stems = _by_stem(files)
    found = _beside(stems)
    taken = {x for path in found for x in stems[composed(path.with_suffix(""))]}
    homes = {path.parent for path in found}
    ours = {x.parent for x in files if x.name == _OURS}
    spare = (x for x in files if x not in taken and (x.parent in homes or x.parent not in ours))
    unused: dict[Path, str | None] = {
        x: None for x in spare if x.suffix.lower() in _KINDS or is_table(x)
    }
    for table, rows in in_tables(list(found), _lacking(found), list(filter(is_table, unused))):
        if isinstance(rows, str):
            unused[table] = rows
        else:
            found |= rows
            del unused[table]
    texts = (
        x for x in _ranked(unused) if x.suffix.lower() in timed.SUFFIXES and x.parent not in homes
    )
    names = {x: composed(_short_stem(x, ()).name) for x in texts if not _NOTES.match(x.parent.name)}
    twins = in_twin_trees(sorted(_lacking(found)), names)
    firsts = {text: path for path, text in reversed(twins.items())}
    found |= twins
    if doubles := sorted(twins.keys() - firsts.values()):
        notify(f"{folder}: passed over the other microphones' files, such as {doubles[0].name}")
    for path in doubles:
        del found[path]
    _report(folder, found, {x: why for x, why in unused.items() if x not in firsts})
    return found
