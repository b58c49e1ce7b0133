"""Transcripts that do not lie beside their recordings: in a table, or in a twin tree of folders."""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path

from ...errors import InputError, first_few, notify
from ..corpus import composed
from .table import Row, read_table, recording_name

TABLES = ".csv", ".tsv", ".psv"
# Only these need no header, so that a file of recognised words is not taken for transcripts.
_TABLE = re.compile(r"metadata|trans|text|txt\.done|prompt|line_index|sentence|script|utter", re.I)
_MICROPHONE = re.compile(r"_mic\d$")  # as in VCTK
_KIND = re.compile(r"[ _-](wavs?|flac|audio|txt|texts?|labs?|transcripts?)$", re.IGNORECASE)


def is_table(file: Path) -> bool:
    plain = file.suffix.lower() in ("", ".txt", ".data") and _TABLE.search(file.name)
    return bool(plain) or file.suffix.lower() in TABLES


def _by_endings(paths: Iterable[Path], top: Path) -> Callable[[str], Path | None]:
    """A function from a table's cell to the one recording whose path ends most like it."""
    names = defaultdict(list)
    for path in paths:
        parts = path.relative_to(top).with_suffix("").parts
        for first in range(len(parts)):
            names[composed("/".join(parts[first:]))].append(path)
    folders = {part for name in names for part in name.split("/")[:-1]}

    def named(cell: str) -> Path | None:
        parts = recording_name(cell).split("/")
        for first in range(len(parts)):
            if found := names.get("/".join(parts[first:])):
                others = folders.intersection(parts[:first]).difference(found[0].parts)
                return found[0] if len(found) == 1 and not others else None
        return None

    return named


def _rows(table: Path, named: Callable[[str], Path | None]) -> dict[Path, Row]:
    rows = read_table(table, lambda cell: bool(named(cell)), not _TABLE.search(table.name))
    if rows is None:
        raise InputError(f"{table}: no column has the recordings' names")
    found: dict[Path, Row] = {}
    for row in rows:
        if (recording := named(row.name)) and found.setdefault(recording, row) != row:
            raise InputError(f"{table}: '{row.name}' is listed twice, differently")
    if missing := [row.name for row in rows if not named(row.name)]:
        notify(f"{table}: there is no one recording for {first_few(missing, 5)}")
    return found


def in_tables(
    recordings: Iterable[Path], lacking: Collection[Path], tables: Iterable[Path]
) -> Iterator[tuple[Path, dict[Path, Row] | str]]:
    """Each table, nearest first, with its rows for the `lacking` recordings or why it has none."""
    under = defaultdict(list)
    taken = set[Path]()
    for path in recordings if lacking else ():
        for folder in path.parents:
            under[folder].append(path)
    wanted = {folder for path in lacking for folder in path.parents}
    names = functools.cache(lambda top: _by_endings(under[top], top))
    for table in sorted(tables, key=lambda x: (-len(x.parts), not _TABLE.search(x.name))):
        top = table.parent.parent if table.parent.name == "etc" else table.parent
        if top in wanted:
            try:
                rows = _rows(table, names(top))
            except InputError as error:  # it was only a guess that this is a table
                yield table, str(error)
                continue
            yield table, {k: row for k, row in rows.items() if k in lacking and k not in taken}
            taken.update(rows)


def in_twin_trees(lacking: Iterable[Path], texts: Mapping[Path, str]) -> dict[Path, Path]:
    """The transcript of each `lacking` recording that has one in another tree of folders.

    `texts` has the recording's name for each transcript, with the better kinds first.
    A pair has one name, and agrees in the folders whose names both trees have. A transcript that
    would fit recordings in several folders goes with none.
    """
    stems = set(texts.values())
    sounds = {}
    for path in lacking:
        stem = composed(path.stem)
        sounds[path] = stem if stem in stems else _MICROPHONE.sub("", stem)

    @functools.cache
    def folders(folder: Path) -> frozenset[str]:
        return frozenset(_KIND.sub("", part) for part in folder.parts)

    each = ({name for path in tree for name in folders(path.parent)} for tree in (sounds, texts))
    shared = set.intersection(*each)
    by_place = {(stem, folders(x.parent) & shared): x for x, stem in reversed([*texts.items()])}
    places = {path: (stem, folders(path.parent) & shared) for path, stem in sounds.items()}
    homes = Counter(place for place, _ in {(place, x.parent) for x, place in places.items()})
    return {x: by_place[at] for x, at in places.items() if at in by_place and homes[at] == 1}
