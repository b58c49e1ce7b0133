"""TIMIT: a folder for each speaker, and transcripts that start with their first and last sample."""

import dataclasses
import re
from pathlib import Path

from ..corpus import Utterance
from . import folder

_SPEAKER = "[FfMm][A-Za-z][A-Za-z][A-Za-z][0-9]"


def read(root: Path) -> list[Utterance] | None:
    places = (f"{'*/' * depth}{_SPEAKER}/[Ss][AIXaix][0-9]*.[Tt][Xx][Tt]" for depth in range(5))
    here = root.resolve().match(_SPEAKER) and any(root.glob("[Ss][AIXaix][0-9]*.[Tt][Xx][Tt]"))
    if not (here or any(any(root.glob(place)) for place in places)):
        return None
    return [
        dataclasses.replace(u, text=u.text and re.sub(r"^\d+ \d{4,} ", "", u.text))
        for u in folder.read(root, innermost=True) or ()
    ]
