"""NeMo's manifests, which have a line of JSON for each utterance."""

import contextlib
import os
from pathlib import Path

from ...errors import InputError
from ..corpus import Utterance, locate, speaker_names
from ..text import parsing, read_text
from .lhotse import entries


def _is_manifest(path: Path) -> bool:
    with contextlib.suppress(InputError):
        return path.suffix.lower() in (".json", ".jsonl") and '"audio_filepath"' in read_text(path)
    return False


def read(root: Path) -> list[Utterance] | None:
    """If a manifest names no speakers, the recordings' folders do."""
    manifests = filter(_is_manifest, root.iterdir() if root.is_dir() else [root])
    if not (rows := [(path.parent, entry) for path in manifests for entry in entries(path)]):
        return None
    utterances = []
    with parsing(root, "has a line that is not one of a NeMo manifest"):
        paths = [locate(entry["audio_filepath"], folder).absolute() for folder, entry in rows]
        top = Path(os.path.commonpath(path.parent for path in paths))
        places = [path.relative_to(top).with_suffix("") for path in paths]
        speakers = speaker_names(place.parent for place in places)
        for (_, entry), path, place in zip(rows, paths, places, strict=True):
            name = label = place.as_posix()
            speaker = entry.get("speaker", entry.get("speaker_id", speakers[place.parent]))
            start = entry.get("offset", 0.0)
            end = None
            if "offset" in entry and entry.get("duration"):
                end = start + entry["duration"]
                label = f"{name}-{start:09.3f}"
            text = entry.get("text") and entry["text"].strip()
            utterances.append(
                Utterance(label, str(speaker) or top.name, path, text, start, end, name)
            )
    return utterances
