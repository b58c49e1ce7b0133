"""Lhotse's manifests: recordings with their supervisions, or cuts."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..corpus import Utterance, locate
from ..text import parsing, read_text, split_lines
from .pipes import NEVER_RUN, piped_file

_ENDINGS = ".jsonl", ".jsonl.gz", ".json", ".json.gz"
Entry = dict[str, Any]


def _without_nulls(entry: Entry) -> Entry:
    return {name: value for name, value in entry.items() if value is not None}


def entries(path: Path) -> Iterator[Entry]:
    text = read_text(path)
    for number, line in [(1, text)] if text.lstrip().startswith("[") else split_lines(text):
        with parsing(f"{path}, line {number}", "not JSON, or cut short"):
            found = json.loads(line, object_hook=_without_nulls)
        yield from found if isinstance(found, list) else [found]


def _utterance(said: Entry, recording: Entry, offset: float, manifest: Path) -> Utterance:
    wanted = said.get("channel", 0)
    wanted = wanted if isinstance(wanted, list) else [wanted]
    source = next(x for x in recording["sources"] if wanted[0] in x["channels"])
    channel = source["channels"].index(wanted[0]) if len(wanted) == 1 else None
    kinds = {"file": (source["source"], None), "command": piped_file(str(source["source"]))}
    found = kinds.get(source["type"])
    problem = None
    if recording.get("transforms") or not found:
        why = NEVER_RUN if source["type"] == "command" else "is not a plain file"
        problem = f"{manifest}: the recording '{recording['id']}' {why}"
    start = offset + said["start"]
    end = start + said["duration"]
    if not math.isfinite(end):
        problem = f"{manifest}: the times of '{said['id']}' are not finite numbers"
    file, picked = found or ("", None)
    return Utterance(
        str(said["id"]),
        str(said.get("speaker", "")) or str(recording["id"]),
        locate(file, manifest.parent),
        str(said["text"]) if "text" in said else None,
        max(start, 0.0),
        end,
        str(recording["id"]),
        problem,
        channel=channel if picked is None else picked,
    )


def _read(path: Path) -> list[Utterance]:
    with parsing(path, "not a Lhotse manifest of plain cuts or supervisions", StopIteration):
        if "supervisions" in path.name:
            twin = path.with_name(path.name.replace("supervisions", "recordings"))
            recordings = {x["id"]: x for x in entries(twin)}
            return [_utterance(x, recordings[x["recording_id"]], 0.0, path) for x in entries(path)]
        return [
            _utterance(x, cut["recording"], cut["start"], path)
            for cut in entries(path)
            for x in cut["supervisions"]
        ]


def read(root: Path) -> list[Utterance] | None:
    if not root.is_dir():
        manifest = root.with_name(root.name.replace("recordings", "supervisions"))
        return _read(manifest) if root.name.endswith(_ENDINGS) else None
    manifests = [x for x in sorted(root.iterdir()) if x.name.endswith(_ENDINGS)]
    for kind in "supervisions", "cuts":
        if own_kind := [x for x in manifests if kind in re.split(r"[\W_]", x.name)]:
            return [u for path in own_kind for u in _read(path)]
    return None
