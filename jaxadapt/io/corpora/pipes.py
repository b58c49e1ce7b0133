"""The shell commands in lists of audio. None is ever run: those that only decode name a file."""

import re
import shlex
from pathlib import PurePosixPath

NEVER_RUN = (
    "is a shell pipe that does more than decode a file, and those are never run; "
    "write its output to a file and list that"
)
_SOX = r"(?:-[trbe] \S+|-c 1|-[qRDG]|-V\d?)"
_FILE = r"(?P<file>[^-\s]\S*|-)"
# Any program's options that change neither the times nor the sound, but for its rate.
_DECODERS = {
    "cat": _FILE,
    "flac": rf"(?:(?:-[cdsf]+|--stdout|--decode|--silent|--totally-silent) )+"
    rf"{_FILE}(?: -[cds]+| -o -)*",
    "sph2pipe": rf"(?:(?:-f (?:wav|rif)|-p|-c (?P<channel>\d)) )*{_FILE}(?: -f wav| -p)*",
    "sox": rf"(?:(?:-t (?!raw)\S+|-[qRDG]|-V\d?) )*{_FILE} (?:{_SOX} )*-"
    r"(?: remix (?P<channel>\d+)| remix -| channels 1| rate(?: -\w)* [\d.]+k?| dither)*",
    "ffmpeg": r"(?:(?:-(?:v|loglevel|threads) \S+|-nostdin|-hide_banner|-y) )*"
    rf"-i {_FILE} (?:(?:-(?:f|ar|acodec|c:a|ab|v|loglevel) \S+|-ac 1|-vn) )*(?:-|pipe:1?)",
    "mpg123": rf"(?:(?:-[qm]|-r \d+|-w -) )+{_FILE}",
    "lame": rf"(?:(?:--decode|--quiet|--silent) )+{_FILE} -",
}


def piped_file(command: str) -> tuple[str, int | None] | None:
    """The file that `command` decodes, and the channel that it picks. None if it does more."""
    found: list[tuple[str, int | None]] = []
    for stage in command.split("|"):
        try:
            program, *words = shlex.split(stage)
        except ValueError:
            return None
        pattern = _DECODERS.get(PurePosixPath(program).name, "(?!)")
        match = re.fullmatch(pattern, " ".join(word.replace(" ", "\0") for word in words))
        if (
            not match
            or (match["file"] == "-") != bool(found)
            or re.search("[$`;&<>]", match["file"])
        ):
            return None
        channel = match.groupdict().get("channel")
        found.append((match["file"].replace("\0", " "), int(channel) - 1 if channel else None))
    return found[0][0], next((channel for _, channel in found if channel is not None), None)
