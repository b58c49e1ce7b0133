"""Text with time stamps at the starts of lines, as YouTube, Otter, Teams and Zoom write it."""

import math
import re

from ...language.labels import SPEAKER, is_name, speaker_name
from .cue import Cue, seconds

_STAMP = r"\d+(?::\d\d)+(?:[.,]\d+)?"
_STAMPED = re.compile(
    rf"^(?:(?P<name>{SPEAKER}):?\**[ \t-]+(?=[(\[]|{_STAMP}(?::\s|$)))?"
    rf"[(\[]?(?P<start>{_STAMP})(?: ?(?:-->|[-\u2013,]) ?{_STAMP})?[)\]]?"
    r"(?:(?:\d+ (?:hour|minute|second)s?,? ?)+|:?\**\s+(?:- )?|$)",  # YouTube also spells it out
    re.MULTILINE,
)
_IN_PROSE = re.compile(r"[1-9][\d:]+ \w")  # such as a verse, or the time of day


def read_stamps(text: str) -> list[Cue] | None:
    """The cues, of which each lasts until the next; or None if the text has no stamps."""
    stamps = [x for x in _STAMPED.finditer(text) if not x["name"] or is_name(x["name"])]
    starts = [seconds(x["start"]) for x in stamps]
    if not stamps or starts != sorted(starts) or _IN_PROSE.match(text, stamps[0].start()):
        return None
    if len(stamps) == 1 and (starts[0] >= 60 or stamps[0].end() == len(text)):
        return None
    firsts = [0, *(x.end() for x in stamps)]
    stops = [*(x.start() for x in stamps), None]
    speaker = None
    cues = []
    # What comes before the first stamp may be a title, so it is given no time.
    rows = zip(
        [None, *stamps], [0.0, *starts], [0.0, *starts[1:], math.inf], firsts, stops, strict=True
    )
    for stamp, start, end, first, stop in rows:
        if stamp and stamp["name"]:
            speaker = speaker_name(stamp["name"])
        cues.append(Cue(start, end, text[first:stop].strip(), speaker))
    return cues
