"""Lists of utterances: Kaldi data folders, Sphinx `.fileids` files and plain folders."""

import dataclasses
import functools
import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Container, Iterable
from pathlib import Path

from ..errors import InputError, notify
from .audio import SUFFIXES
from .cues import READERS, SLACK, read_cues
from .text import from_spreadsheet, read_lines


@dataclasses.dataclass(frozen=True)
class Utterance:
    """Where an utterance's audio is, who speaks, and what they say if that is known.

    Attributes:
        id: Its name, unique in the corpus.
        speaker: The speaker's name.
        path: The audio file.
        text: The transcript, or None.
        start: Where it begins in the file, in seconds.
        end: Where it ends, or None for the end of the file.
        recording: The file's name in the corpus, if utterances are cut from it.
        problem: Why the audio cannot be used, if the lists already show that.
        slack: By how many seconds its times may be off, as those of subtitles are.
    """

    id: str
    speaker: str
    path: Path
    text: str | None = None
    start: float = 0.0
    end: float | None = None
    recording: str | None = None
    problem: str | None = None
    slack: float = 0.0


def read_corpus(path: str | Path) -> list[Utterance]:
    """The utterances of a corpus in any of the three layouts, sorted by id. No audio is read."""
    path = Path(path)
    if (path / "wav.scp").exists():
        utterances = _read_kaldi(path)
    elif (path / "feats.scp").exists():
        raise InputError(f"{path}: has features but no wav.scp; see read_features in the manual")
    elif path.is_dir():
        utterances = _read_folder(path)
    elif not path.exists():
        raise InputError(f"{path}: no such file or folder")
    elif path.suffix.lower() == ".fileids":
        utterances = _read_sphinx(path)
    else:
        raise InputError(f"{path}: not a Kaldi data folder, a .fileids file or a folder of audio")
    if not utterances:
        raise InputError(
            f"{path}: no utterances found (audio ends in {' '.join(sorted(SUFFIXES))})"
        )
    return sorted(utterances, key=lambda utterance: utterance.id)


def by_speaker(utterances: Iterable[Utterance]) -> dict[str, list[Utterance]]:
    speakers: dict[str, list[Utterance]] = {}
    for utterance in sorted(utterances, key=lambda u: (u.speaker, u.id)):
        speakers.setdefault(utterance.speaker, []).append(utterance)
    return speakers


def _table(path: Path, ids: Container[str] = ()) -> dict[str, str]:
    """Lines of `key rest`. A file that is not there is an empty table.

    Keys may have commas in them, so it is taken for a spreadsheet's only if it makes no sense
    otherwise: none of its keys is among `ids`, or without those, a line has no second field.
    """
    table: dict[str, str] = {}
    lines = list(read_lines(path)) if path.exists() else []
    fields = [line.split(maxsplit=1) for _, line in lines]
    plain = any(own[0] in ids for own in fields) if ids else all(len(own) > 1 for own in fields)
    for number, line in (
        lines if plain and not any(own[0][0] == '"' for own in fields) else from_spreadsheet(lines)
    ):
        key, rest = [*line.split(maxsplit=1), ""][:2]
        if table.setdefault(key, rest) != rest:
            raise InputError(f"{path}, line {number}: '{key}' is listed twice, differently")
    return table


def locate(entry: str, folder: Path) -> Path:
    """A file that a list in `folder` names: relative to that, its parent or the current folder."""
    forms = (unicodedata.normalize(form, entry) for form in ("NFC", "NFD"))
    names = dict.fromkeys([entry, entry.strip("\"'"), entry.replace("\\", "/"), *forms])
    roots = folder, folder.resolve().parent, Path()
    return next((r / n for n in names for r in roots if os.path.isfile(r / n)), folder / entry)  # noqa: PTH113


def _read_kaldi(folder: Path) -> list[Utterance]:
    speakers, segments = _table(folder / "utt2spk"), _table(folder / "segments")
    recordings = {fields.split()[0] for fields in segments.values() if fields}
    files = _table(folder / "wav.scp", recordings or speakers)
    texts = _table(folder / "text", segments or files)
    if not speakers:
        speakers = {u: s for s, names in _table(folder / "spk2utt").items() for u in names.split()}
    if not segments and (folder / "segments").exists():
        raise InputError(f"{folder / 'segments'}: empty; remove it to use whole recordings")
    spelt = {_composed(name): name for name in segments or files}
    texts, speakers = (
        {spelt.get(_composed(k), k): x for k, x in own.items()} for own in (texts, speakers)
    )
    paths = {name: locate(entry, folder) for name, entry in files.items()}
    utterances = []
    for name in dict.fromkeys([*(segments or files), *texts]):
        recording, start, end, problem = name, 0.0, None, None
        if segments:
            try:
                recording, start, end = _segment(segments[name])
            except (KeyError, ValueError):
                problem = f"{folder / 'segments'}: no line '{name} recording start end' that fits"
        if not problem and not files.get(recording):
            problem = f"{folder / 'wav.scp'}: no audio file for '{recording}'"
        elif not problem and files[recording].endswith("|"):
            problem = (
                f"{folder / 'wav.scp'}: '{recording}' is a shell pipe, and those are never run; "
                "write its output to a file and list that"
            )
        if speakers and not speakers.get(name):
            problem = problem or f"{folder / 'utt2spk'}: no speaker for '{name}'"
        speaker = speakers.get(name) or folder.resolve().name
        path, source = paths.get(recording, folder), recording if segments else None
        utterances.append(
            Utterance(name, speaker, path, texts.get(name), start, end, source, problem)
        )
    if not speakers:
        notify(f"{folder}: there is no utt2spk, so all utterances are taken as one speaker's")
    return utterances


def _segment(fields: str) -> tuple[str, float, float | None]:
    recording, *times = fields.split()
    start, end = (float(time.replace(",", ".")) for time in times[:2])
    if not (0 <= start < math.inf and (start < end < math.inf or end == -1)):
        raise ValueError(fields)
    return recording, start, None if end == -1 else end


def _composed(name: object) -> str:
    """A Mac and a keyboard write the same accented name differently."""
    return unicodedata.normalize("NFC", str(name))


def _is_audio(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not path.name.startswith(".")


def _read_sphinx(listing: Path) -> list[Utterance]:
    names = [line.replace("\\", "/") for _, line in read_lines(listing)]
    stems = [name.rpartition("/")[2] for name in names]
    texts = _sphinx_texts(listing.with_suffix(".transcription"), names, stems)
    etc = listing.resolve().parent
    roots = etc.parent / "wav", etc / "wav", etc, etc.parent

    @functools.cache
    def audio_in(folder: Path) -> dict[str, Path]:
        files = sorted(filter(_is_audio, folder.iterdir())) if folder.is_dir() else []
        return {file.stem: file for file in files} | {file.name: file for file in files}

    unique = len(set(stems)) == len(set(names))
    utterances = {}
    for name, stem, text in zip(names, stems, texts, strict=True):
        found = (audio_in((root / name).parent).get(stem) for root in roots)
        path = next(filter(None, found), roots[0] / f"{name}.wav")
        speaker = Path(name).parent.name or listing.stem
        utterances[name] = Utterance(stem if unique else name, speaker, path, text)
    return list(utterances.values())


def _sphinx_texts(path: Path, names: list[str], stems: list[str]) -> list[str | None]:
    """Each file's transcript: by the `(id)` that ends its line, or failing that by line order."""
    if not path.exists():
        return [None] * len(names)
    lines = [re.fullmatch(r"(.*?)(?:(?:^|\s|(?<=>))\(([^()]+)\))?", s) for _, s in read_lines(path)]
    rows = [(line[1].strip(), line[2]) for line in lines if line]
    if len(rows) == len(names) and all(
        label in (None, name, stem)
        for (_, label), name, stem in zip(rows, names, stems, strict=True)
    ):
        return [text for text, _ in rows]
    labels = Counter(label for _, label in rows)
    if set(labels) == {None}:
        raise InputError(f"{path}: {len(rows)} lines for {len(names)} files, and no (id) on any")
    texts = {label: text for text, label in rows if labels[label] == 1}
    return [texts.get(name, texts.get(stem)) for name, stem in zip(names, stems, strict=True)]


def _read_folder(folder: Path) -> list[Utterance]:
    files = [
        Path(root, name) for root, _, names in os.walk(folder, followlinks=True) for name in names
    ]
    files = [f for f in sorted(files) if not any(p[0] == "." for p in f.relative_to(folder).parts)]
    labels = {
        _composed(f.with_suffix("")): f for f in files if f.suffix.lower() in (".lab", ".txt")
    }
    timed = {_composed(f.with_suffix("")): f for f in files if f.suffix.lower() in READERS}
    audio = {f.with_suffix(""): f for f in files if _is_audio(f)}
    unique = len({stem.name for stem in audio}) == len(audio)
    utterances: list[Utterance] = []
    for stem, path in audio.items():
        parts = stem.relative_to(folder).parts
        speaker = parts[0] if len(parts) > 1 else folder.resolve().name
        name = re.sub(r"\s", "_", stem.name if unique else "/".join(parts))
        text = problem = None
        try:
            if label := labels.get(_composed(stem)):
                # A line break matters only before a speaker's label.
                lines = (" \n"[":" in line[:40]] + line for _, line in read_lines(label))
                text = "".join(lines).strip()
            elif (label := timed.get(_composed(stem))) and (cues := read_cues(label)):
                utterances += (
                    Utterance(
                        f"{name}-{n:04}", who or speaker, path, words, a, b, name, slack=SLACK
                    )
                    for n, (a, b, words, who) in enumerate(cues, 1)
                )
                continue
        except InputError as error:
            problem = str(error)
        utterances.append(Utterance(name, speaker, path, text, problem=problem))
    return utterances
