"""An utterance, and finding the files that lists of them name."""

import dataclasses
import os
import unicodedata
from collections import Counter
from collections.abc import Iterable
from pathlib import Path, PurePath
from typing import NamedTuple

from jaxtyping import ArrayLike, Float

from ..errors import notify
from .audio import SUFFIXES

FEATURE_SUFFIXES = ".npy", ".npz", ".htk", ".mfc", ".mfcc", ".plp", ".fbank", ".fea"


class ScriptEntry(NamedTuple):
    """An utterance's line of a `feats.scp`, and the part of its recording that it stands for."""

    script: Path
    place: str
    start: float
    end: float | None


@dataclasses.dataclass(frozen=True)
class Utterance:
    """Where an utterance's audio is, who speaks, and what they say if that is known.

    Attributes:
        id: Its name, unique in the corpus.
        speaker: The speaker's name.
        path: The file of audio, or of stored features.
        text: The transcript, or None.
        start: Where it begins in the file, in seconds.
        end: Where it ends, or None for the end of the file.
        recording: The file's name in the corpus, if utterances are cut from it.
        problem: Why the audio cannot be used, if the lists already show that.
        slack: If its times are only hints, as those of subtitles are, how many seconds around them
            are searched first.
        channel: The channel that it is on, from 0. By default all channels are mixed.
        unread: Why it has no text, if it has a transcript of a kind that is not read.
        turns: If labels in an untimed text name several speakers, each turn's speaker and words.
            `cut_recordings` finds their times.
        tier: The number of its tier, by which a recording's speakers are put in order.
        is_cue: Whether it was given as a cue or an interval, which stays one cue in subtitles.
        features: For a model of stored features, an array that takes the place of the file.
    """

    id: str
    speaker: str
    path: Path = Path()
    text: str | None = None
    start: float = 0.0
    end: float | None = None
    recording: str | None = None
    problem: str | None = None
    slack: float = 0.0
    channel: int | None = None
    unread: str | None = None
    turns: tuple[tuple[str, str], ...] = ()
    tier: int = 0
    is_cue: bool = False
    features: Float[ArrayLike, "frames dim"] | ScriptEntry | None = dataclasses.field(
        default=None, repr=False, compare=False
    )


def by_speaker(utterances: Iterable[Utterance]) -> dict[str, list[Utterance]]:
    speakers: dict[str, list[Utterance]] = {}
    for utterance in sorted(utterances, key=lambda u: (u.speaker, u.id)):
        speakers.setdefault(utterance.speaker, []).append(utterance)
    return speakers


def speaker_names(folders: Iterable[PurePath]) -> dict[PurePath, str]:
    """A name for each speaker's folder. `female/01` and `male/01` get `female-01` and `male-01`."""
    folders = set(folders)
    uses = Counter(folder.name for folder in folders)
    return {x: x.name if uses[x.name] == 1 else "-".join(x.parts) for x in folders}


def locate(entry: str, folder: Path) -> Path:
    """A file that a list in `folder` names: relative to that, its parent or the current folder."""
    forms = (unicodedata.normalize(form, entry) for form in ("NFC", "NFD"))
    names = dict.fromkeys([entry, entry.strip("\"'"), entry.replace("\\", "/"), *forms])
    roots = folder, folder.resolve().parent, Path()
    return next((r / n for n in names for r in roots if os.path.isfile(r / n)), folder / entry)  # noqa: PTH113


def composed(name: object) -> str:
    """A name in one form, since a Mac and a keyboard write its accents differently."""
    return unicodedata.normalize("NFC", str(name))


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not path.name.startswith(".")


def is_features(path: Path) -> bool:
    return path.suffix.lower() in FEATURE_SUFFIXES


def files_under(folder: Path) -> list[Path]:
    """The files that are not hidden, sorted. A folder counts once, whatever links lead to it."""
    real = Path(os.path.realpath(folder))
    files = list[Path]()
    seen = {*map(str, real.parents)}
    links = [folder] if folder.is_dir() else []
    for top in links:  # which grows, so that a folder is met by its own name first
        for root, folders, names in os.walk(top, onerror=_unreadable):
            if (real_root := os.path.realpath(root)) in seen:
                folders.clear()
                continue
            seen.add(real_root)
            folders[:] = sorted(name for name in folders if name[0] != ".")
            links += filter(Path.is_symlink, (Path(root, name) for name in folders))
            files += (Path(root, name) for name in names if name[0] != ".")
    return sorted(files)


def _unreadable(error: OSError) -> None:
    notify(f"{error.filename}: passed over ({error.strerror})")
