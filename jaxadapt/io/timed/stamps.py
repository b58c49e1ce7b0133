"""Text with time stamps at the starts of lines, as YouTube, Otter, Teams and Zoom write it."""

import itertools
import math
import re

from ...language.labels import SPEAKER, is_name, speaker_name
from .cue import Cue, seconds

_STAMP = r"\d+:\d\d?:\d\d?\.\d+|\d+(?:[:;]\d\d){1,2}(?:[.,]\d+)?"
_FRAMES = r"(?:[:;]\d\d)?"
_STAMPED = re.compile(
    r"^(?:\d+\s+(?=\S+ -->))?"  # a subtitle's number
    rf"(?:(?P<name>{SPEAKER}):?\**"
    rf"(?:(?P<gap>[ \t][ \t]+|\t|(?<=\]) )|[ \t-]+(?=[(\[]|(?:{_STAMP})(?::\s|$))))?"
    rf"[(\[]?(?P<start>{_STAMP}){_FRAMES}(?: ?(?:-->|[-\u2013,]) ?(?:{_STAMP}){_FRAMES})?[)\]]?"
    r"(?:(?:\d+ (?:hour|minute|second)s?,? ?)+|\n(?:\d+ (?:hour|minute|second)s?,? ?)+$"  # YouTube
    r"|:?\**\s+(?:- )?|$)",
    re.MULTILINE,
)
_IN_PROSE = re.compile(r"[1-9]\d*:\d\d \w")  # such as a verse, or the time of day


def _time(stamp: re.Match[str]) -> float:
    return seconds(stamp["start"].replace(";", ":"))


def read_stamps(text: str) -> list[Cue]:
    """The cues, of which each lasts until the next; or none if the text has no stamps."""
    found = [x for x in _STAMPED.finditer(text) if x["gap"] or is_name(x["name"] or "")]
    # A time that lies beyond the next is the recording's length, or is said.
    stamps = [a for a, b in itertools.pairwise(found + found[-1:]) if _time(a) <= _time(b)]
    if not stamps or stamps != sorted(stamps, key=_time):
        return []
    first = stamps[0]
    is_alone = len(stamps) == 1 and (_time(first) >= 60 or first.end() == len(text))
    if is_alone or _IN_PROSE.match(text, first.start()):
        return []
    cues = [Cue(0.0, 0.0, text[: first.start()].strip())]  # which may be a title, so it has no time
    for stamp, later in itertools.zip_longest(stamps, stamps[1:]):
        said = text[stamp.end() : later and later.start()].strip()
        speaker = speaker_name(stamp["name"] or "") or cues[-1].speaker
        cues.append(Cue(_time(stamp), _time(later) if later else math.inf, said, speaker))
    return cues
