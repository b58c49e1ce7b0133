"""Plain folders: a subfolder for each speaker, and a transcript beside each recording."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

from ...errors import InputError, first_few, notify
from ..audio import SUFFIXES
from ..corpus import Utterance, composed, files_under, is_audio
from ..cues import READERS, SLACK, read_cues
from ..text import read_lines

_PLAIN = ".txt", ".lab"
_TEXTS = *_PLAIN, *READERS
_DOCUMENTS = ".doc", ".docx", ".rtf", ".odt", ".pdf", ".eaf", ".cha", ".trs", ".json", ".xml"
_NOTES = re.compile(r"(readme|licen[cs]e|copying|notes?|prompts|speakers?)\b", re.IGNORECASE)
_GROUP = re.compile(
    r"dr\d|(train|test|dev|eval|valid)\b.*|(fe)?males?|data|corpus|speakers", re.IGNORECASE
)
_SITTING = re.compile(
    r"(wavs?|wav\d+|flac|audio|clips|recordings?|sess(ion)?|day|week|take|chapter|part|block|book|"
    r"task|trial|run|mic|visit|new|old|interview|story|stories|word_?list|sentences|words|digits|"
    r"read(ing)?|free|spontaneous|conversation|clean|noisy)[\W_]*\d*|[\d\W_]+",
    re.IGNORECASE,
)


def _speakers(folders: Iterable[tuple[str, ...]], root: Path) -> dict[tuple[str, ...], str]:
    """The top folder, or below those that are named like a group or a sitting."""
    speakers, inner = {}, defaultdict[str, set[str]](set)
    for parts in sorted(folders):
        named = (
            depth
            for depth, x in enumerate(parts)
            if not (_GROUP.fullmatch(x) or (x[0].isalpha() and _SITTING.fullmatch(x)))
        )
        speakers[parts] = parts[depth := next(named, 0)]
        below = [
            x for x in parts[depth + 1 :] if not (_GROUP.fullmatch(x) or _SITTING.fullmatch(x))
        ]
        inner[parts[depth]].update(below[:1])
    if name := next((name for name, subfolders in inner.items() if len(subfolders) > 1), None):
        notify(
            f"{root}: took {name} for one speaker; if {' and '.join(sorted(inner[name])[:2])} "
            "in it are speakers, move them up"
        )
    if any(parts[0] != name for parts, name in speakers.items()):
        names = first_few(sorted(set(speakers.values())), 5)
        notify(f"{root}: took its inner folders for the speakers: {names}")
    return speakers


def _by_stem(files: Iterable[Path]) -> dict[str, list[Path]]:
    """`1.txt.txt` and `1.wav.txt`, as Windows leaves them, go with `1.wav`."""
    found = defaultdict(list)
    for file in files:
        stem = file.with_suffix("")
        if file.suffix.lower() in _TEXTS and stem.suffix.lower() in (*_TEXTS, *SUFFIXES):
            found[composed(stem.with_suffix(""))].append(file)
        found[composed(stem)].insert(0, file)
    return found


def _recordings(stems: dict[str, list[Path]]) -> dict[Path, Path | None]:
    """Each recording's transcript. Any file that stands beside a transcript may be audio."""
    found: dict[Path, Path | None] = {}
    for paths in stems.values():
        texts = sorted(
            (x for x in paths if x.suffix.lower() in _TEXTS),
            key=lambda x: x.suffix.lower() not in _PLAIN,
        )
        documents = [x for x in paths if x.suffix.lower() in _DOCUMENTS]
        audio = sorted(filter(is_audio, paths), key=lambda x: SUFFIXES.index(x.suffix.lower()))
        if texts and not _NOTES.match(texts[0].name):
            audio = audio or sorted({*paths} - {*texts, *documents})[-1:]
        for other in audio[:-1]:
            notify(f"{other}: passed over, since {audio[-1].name} has the same name")
        if audio:
            found[audio[-1]] = next(iter([*texts, *documents]), None)
    return found


def _utterances(path: Path, label: Path | None, name: str, speaker: str) -> list[Utterance]:
    try:
        if label is None:
            return [Utterance(name, speaker, path)]
        if label.suffix.lower() in _DOCUMENTS:
            notify(why := f"{label}: such files are not read; save its words as {path.stem}.txt")
            return [Utterance(name, speaker, path, unread=why)]
        if label.suffix.lower() in _PLAIN:
            # A line break matters only before a speaker's label.
            lines = (" \n"[":" in line[:40]] + line for _, line in read_lines(label))
            return [Utterance(name, speaker, path, "".join(lines).strip())]
        return [
            Utterance(f"{name}-{n:04}", who or speaker, path, words, a, b, name, slack=SLACK)
            for n, (a, b, words, who) in enumerate(read_cues(label), 1)
        ] or [Utterance(name, speaker, path, "")]
    except InputError as error:
        return [Utterance(name, speaker, path, problem=str(error))]


def read(folder: Path, innermost: bool = False) -> list[Utterance] | None:
    """`innermost` says that the speaker is known to be the recording's own folder."""
    if not folder.is_dir():
        return None
    files = files_under(folder)
    recordings = _recordings(stems := _by_stem(files))
    taken = {x for path in recordings for x in stems[composed(path.with_suffix(""))]}
    homes = {path.parent for path in recordings}
    for file in files:
        alone = file not in taken and file.suffix.lower() in _TEXTS and file.parent in homes
        if alone and not _NOTES.match(file.name):
            notify(f"{file}: has no recording of the same name beside it")

    places = {path: path.with_suffix("").relative_to(folder).parts for path in recordings}
    folders = {parts[:-1] for parts in places.values()} - {()}
    speakers = {x: x[-1] for x in folders} if innermost else _speakers(folders, folder)
    unique = len({parts[-1] for parts in places.values()}) == len(places)
    names_of = {path: parts[-1] if unique else "/".join(parts) for path, parts in places.items()}
    uses = Counter(re.sub(r"\s", "_", name) for name in names_of.values())
    utterances = []
    for path, label in recordings.items():
        name = re.sub(r"\s", "_", raw := names_of[path])
        name = name if uses[name] == 1 else re.sub(r"\s", "%20", raw)
        speaker = speakers.get(places[path][:-1]) or folder.resolve().name
        utterances += _utterances(path, label, name, speaker)
    return utterances
