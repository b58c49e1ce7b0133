"""Plain folders: a subfolder for each speaker, and a transcript beside each recording."""

import dataclasses
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePath

from ...errors import InputError, first_few, notify
from ..corpus import Utterance, speaker_names
from ..output import one_word
from ..timed import SLACK, SUFFIXES, Transcript, read_transcript
from .pairing import pair
from .table import Row

_ANONYMOUS = re.compile(
    r"(speaker|spk|spkr|s)[ _-]?(\d+|[a-z])|unknown.*|(?-i:CHI|MOT|FAT|SIS|BRO|INV|EXP|PAR)\d?",
    re.IGNORECASE,
)
_GROUP = re.compile(
    r"dr\d|(train|test|dev|eval|valid)\b.*|(fe)?males?|(wo)?men|boys|girls|children|adults|"
    r"data|corpus|speakers",
    re.IGNORECASE,
)
_SITTING = re.compile(
    r"(wavs?|(wav|flac|audio)[\d_-]\w*|flac|audio|clips|recordings?|sess(ion)?|day|week|take|chapter|part|block|book|"
    r"task|trial|run|mic|visit|new|old|interview|story|stories|word_?list|sentences|words|digits|"
    r"read(ing)?|free|spontaneous|conversation|clean|noisy)[\W_]*\d*|[\d\W_]+",
    re.IGNORECASE,
)


def _speaker_folder(folder: PurePath) -> PurePath:
    """The top folder that is not named like a group or a sitting, or else the innermost group."""
    group = PurePath(*folder.parts[:1])
    for above in [folder, *folder.parents][-2::-1]:
        if _GROUP.fullmatch(above.name):
            group = above
        elif not (above.name[0].isalpha() and _SITTING.fullmatch(above.name)):
            return above
    return group


def _report_speakers(homes: Mapping[Path, PurePath], root: Path) -> None:
    """`homes` has the speaker's folder for each folder of recordings."""
    inner = defaultdict[PurePath, set[str]](set)
    for folder, home in sorted(homes.items()):
        below = folder.relative_to(home).parts
        inner[home].update(
            [x for x in below if not (_GROUP.fullmatch(x) or _SITTING.fullmatch(x))][:1]
        )
    if doubt := next((home for home, names in inner.items() if len(names) > 1), None):
        notify(
            f"{root}: took {doubt} for one speaker; if {' and '.join(sorted(inner[doubt])[:2])} "
            "in it are speakers, move them up"
        )
    if any(len(home.parts) > 1 for home in inner):
        names = first_few(sorted(speaker_names(inner).values()), 5)
        notify(f"{root}: took its inner folders for the speakers: {names}")


def _utterances(whole: Utterance, path: Path, tiers: dict[str, bool]) -> list[Utterance]:
    """The utterances of one recording. `tiers` gathers which tiers were used."""
    try:
        found = read_transcript(path) if path.suffix.lower() in SUFFIXES else Transcript()
    except InputError as error:
        return [dataclasses.replace(whole, problem=str(error))]
    tiers |= found.tiers or {}
    if found.cues is None and found.text is None:
        why = f"{path}: such files are not read; save its words as {whole.path.stem}.txt"
        notify(why)
        return [dataclasses.replace(whole, unread=why)]
    turns = tuple((who or whole.speaker, words) for who, words in found.turns)
    return [
        Utterance(
            f"{whole.id}-{number:04}",
            cue.speaker or whole.speaker,
            whole.path,
            cue.text,
            cue.start,
            cue.end if cue.end < math.inf else None,
            whole.id,
            slack=SLACK,
            tier=cue.tier,
            is_cue=not found.is_prose,
        )
        for number, cue in enumerate(found.cues or (), 1)
    ] or [dataclasses.replace(whole, text=found.text or "", turns=turns)]


def _told_apart(utterances: Sequence[Utterance], folders: Iterable[str]) -> list[Utterance]:
    """`SPEAKER_00` of one recording is not `SPEAKER_00` of another, but a folder's name is."""
    uses = {(who, u.path) for u in utterances for who in [u.speaker, *(x for x, _ in u.turns)]}
    counts = Counter(who for who, _ in uses)
    shared = {x for x in counts.keys() - folders if counts[x] > 1 and _ANONYMOUS.fullmatch(x)}

    def renamed(u: Utterance) -> Utterance:
        def name(who: str) -> str:
            return f"{u.recording or u.id}-{who}" if who in shared else who

        turns = tuple((name(who), words) for who, words in u.turns)
        return dataclasses.replace(u, speaker=name(u.speaker), turns=turns)

    return list(map(renamed, utterances) if shared else utterances)


def read(folder: Path, innermost: bool = False) -> list[Utterance] | None:
    """`innermost` says that the speaker is known to be the recording's own folder."""
    if not folder.is_dir():
        return None
    recordings = pair(folder)
    places = {path: path.relative_to(folder).with_suffix("") for path in recordings}
    folders = {place.parent for place in places.values()}
    homes = {x: x if innermost else _speaker_folder(x) for x in folders}
    if not innermost:
        _report_speakers(homes, folder)
    speakers = speaker_names(homes.values()) | {PurePath(): folder.resolve().name}
    unique = len({place.name for place in places.values()}) == len(places)
    names_of = {path: x.name if unique else x.as_posix() for path, x in places.items()}
    ids = one_word(names_of.values())
    utterances = []
    tiers = dict[str, bool]()
    for path, label in recordings.items():
        whole = Utterance(ids[names_of[path]], speakers[homes[places[path].parent]], path)
        if isinstance(label, Row):
            whole = dataclasses.replace(
                whole, text=label.text, speaker=label.speaker or whole.speaker
            )
        utterances += _utterances(whole, label, tiers) if isinstance(label, Path) else [whole]
    if tiers:
        used, rest = ([f"'{x}'" for x in tiers if tiers[x] == kind] for kind in (True, False))
        others = f", and passed over {first_few(rest, 12)}" if rest else ""
        notify(
            f"{folder}: took the speech from the tiers {first_few(used, 12) or '(none)'}{others}"
        )
    if labels := sorted({who for u in utterances for who, _ in u.turns}):
        notify(f"{folder}: took labels in the texts for speakers: {first_few(labels, 12)}")
    return _told_apart(utterances, speakers.values())
