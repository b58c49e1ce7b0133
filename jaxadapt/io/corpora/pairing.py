"""Which transcript in a folder goes with which recording."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from ...errors import InputError, counted, first_few, notify
from .. import audio, timed
from ..corpus import composed, files_under, is_audio
from .table import Row, read_table, recording_name

_TEXTS = tuple(x for x in timed.SUFFIXES if x != ".json")  # most JSON files are no transcripts
_DOCUMENTS = ".json", ".doc", ".docx", ".rtf", ".odt", ".pdf", ".eaf", ".cha", ".trs", ".xml"
_NOTES = re.compile(r"(readme|licen[cs]e|copying|notes?|prompts|speakers?)\b", re.IGNORECASE)
_LANGUAGE = re.compile(r"\.[a-z]{2,3}([-_][A-Za-z0-9]{2,8})*")
_MICROPHONE = re.compile(r"_mic\d$")  # as in VCTK
_TABLES = ".csv", ".tsv", ".psv"
# By its name, so that a file of recognised words is not taken for transcripts.
_TABLE = re.compile(r"metadata|trans|text|txt\.done|prompt|index|label|sentence|script|utter", re.I)

_OURS = "words.csv", "phones.csv", "check.csv"  # what `align` writes

Label = Path | Row | None


def _is_table(file: Path) -> bool:
    plain = file.suffix.lower() in ("", ".txt", ".data") and _TABLE.search(file.name)
    return bool(plain) or file.suffix.lower() in _TABLES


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


def _in_twin_trees(lacking: Iterable[Path], spare: Iterable[Path]) -> Iterator[tuple[Path, Path]]:
    """A text goes with the recording of its name whose folders are most like its own."""
    texts, sounds = defaultdict(list), defaultdict(list)
    for file in spare:
        texts[composed(file.stem)].append(file)
    for path in lacking:
        stem = composed(path.stem)
        sounds[stem if stem in texts else _MICROPHONE.sub("", stem)].append(path)

    def nearest(path: Path, others: Sequence[Path]) -> list[Path]:
        shared = [len({*path.parent.parts} & {*other.parent.parts}) for other in others]
        return [other for other, count in zip(others, shared, strict=True) if count == max(shared)]

    for stem in sounds.keys() & texts.keys():
        for path in sounds[stem]:
            text, *rivals = nearest(path, texts[stem])
            homes = {x.parent for x in nearest(text, sounds[stem])}
            if homes == {path.parent} and all(x.parent == text.parent for x in rivals):
                yield path, text


def _in_tables(lacking: Iterable[Path], table: Path, top: Path) -> dict[Path, Row]:
    """The recordings under `top` that the table has, by the ends of their paths."""
    names = defaultdict(list)
    for path in lacking:
        if path.is_relative_to(top):
            parts = path.relative_to(top).with_suffix("").parts
            for first in range(len(parts)):
                names[composed("/".join(parts[first:]))].append(path)

    def named(cell: str) -> Path | None:
        parts = recording_name(cell).split("/")
        ends = (names.get("/".join(parts[first:])) for first in range(len(parts)))
        return paths[0] if len(paths := next(filter(None, ends), [])) == 1 else None

    found: dict[Path, Row] = {}
    rows = (read_table(table, lambda cell: bool(named(cell))) if names else None) or []
    for row in rows:
        if (recording := named(row.name)) and found.setdefault(recording, row) != row:
            raise InputError(f"{table}: '{row.name}' is listed twice, differently")
    if missing := [row.name for row in rows if not named(row.name)]:
        notify(f"{table}: these name no recording that lacks a transcript: {first_few(missing, 5)}")
    return found


def _not_used(file: Path) -> str:
    if file.suffix.lower() in _DOCUMENTS:
        return f"{file} is of a kind that is not read"
    if _is_table(file):
        return f"no column of {file} has their names"
    return f"{file} has neither a recording's name nor a table's, such as transcripts.txt"


def pair(folder: Path) -> dict[Path, Label]:
    """Each recording's transcript: beside it, in a twin tree, or in a table near it."""
    files = files_under(folder)
    found: dict[Path, Label] = dict(_beside(stems := _by_stem(files)))
    taken = {x for path in found for x in stems[composed(path.with_suffix(""))]}
    kinds = *_TEXTS, *_DOCUMENTS, *_TABLES
    spare = [x for x in files if x not in taken and (x.suffix.lower() in kinds or _is_table(x))]
    lacking = [path for path, label in found.items() if not label]
    twins = dict(
        _in_twin_trees(
            lacking,
            (x for x in spare if x.suffix.lower() in _TEXTS and not (x.parent / _OURS[0]).exists()),
        )
    )
    firsts = {text: path for path, text in sorted(twins.items(), reverse=True)}
    if doubles := sorted(twins.keys() - firsts.values()):
        notify(f"{folder}: passed over the other microphones' files, such as {doubles[0].name}")
    found |= twins
    for path in doubles:
        del found[path]
    used = set(firsts)
    tables = (x for x in spare if _is_table(x) and x not in used and x.name not in _OURS)
    for table in sorted(tables, key=lambda x: -len(x.parts)):
        top = table.parent.parent if table.parent.name == "etc" else table.parent
        rows = _in_tables((path for path in lacking if not found.get(path, True)), table, top)
        found |= rows
        used |= {table} if rows else set()
    _report(folder, found, [x for x in spare if x not in used])
    return found


def _report(folder: Path, found: Mapping[Path, Label], unused: Sequence[Path]) -> None:
    unused = [x for x in unused if _is_table(x) or not _NOTES.match(x.name)]
    if (lacking := [path for path, label in found.items() if not label]) and unused:
        more = f"; and so on, for {len(unused)} files" * (len(unused) > 5)
        notify(
            f"{folder}: found no transcript for {counted(len(lacking), 'recording')}, such as "
            f"{lacking[0].name}: {'; '.join(map(_not_used, unused[:5]))}{more}"
        )
    homes = {path.parent for path in found}
    for file in unused:
        if file.suffix.lower() in _TEXTS and file.parent in homes and not _is_table(file):
            notify(f"{file}: has no recording of the same name beside it")
