"""Praat's TextGrids, read by praatio.

It goes by a file's layout and drops what does not fit, where Praat goes by the values alone. So it
is given just the values, and what it returns is checked against the sizes that the file states.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from praatio.utilities.textgrid_io import parseTextgridStr

from .cue import NUMBER, Cue, Malformed, checked, matches, seconds

# To Praat, a file is its strings and its free-standing numbers, and all else is comment.
_VALUE = rf'("(?:[^"]|"")*"(?!")|")|![^\n]*|(?<![^\s=])({NUMBER})(?!\S)'
_HEADER = 5  # values, of the file or of a tier; the last is the size
_WORDS = r"words?|ort-mau"
_SPEECH = (
    r"utt(?:erance)?s?|texts?|tx|transcri(?:pt|ption|pts)|sentences?|speech|ortho?(?:graph(?:y|ic))?|"
    r"ort|phrases?|turns?|ipus?|default"
)
_OTHER = (
    r"notes?|comments?|remarks?|transl\w*|gloss\w*|phon(?:e|es|eme|emes|etic|etics)?|ipa|(?-i:MAU)|"
    r"vowels?|segments?|syllables?|(?-i:tone)|tones|tobi|prosody|pos|morph\w*|gestures?|noises?|"
    r"events?|background|style|topics?|misc|confidence|"
    r"(?-i:ref|ft|ge|mb|nt)|.*-(?:segnum|gls|lit|note|title)-.*"  # of Toolbox and FLEx
)
_COMMENT = re.compile(r"(notes?|comments?|transl\w*|gloss\w*)(?![^\W\d_])", re.IGNORECASE)


class Tier(NamedTuple):
    name: str
    cues: list[Cue]


def read_textgrid(text: str) -> Iterator[Tier]:
    found = [(line, match) for line, match in matches(_VALUE, text) if match.lastindex]
    lines = [line for line, _ in found] + [text.count("\n") + 1]
    values = [match[1] or f"{seconds(match[2]):.9f}" for _, match in found]
    reached = _HEADER
    try:
        tiers = parseTextgridStr("\n".join(["ooTextFile short", *values, ""]), True)["tiers"]
        for tier in tiers:
            reached += _HEADER
            size = int(float(values[reached - 1]))
            cues = []
            for *times, label in tier["entries"][:size]:
                reached += len(times) + 1
                if label and len(times) == 2:
                    cues.append(
                        checked(Cue(float(times[0]), float(times[1]), label), lines[reached - 1])
                    )
            if len(tier["entries"]) != size:
                raise ValueError
            yield Tier(tier["name"].strip(), cues)
        if reached != len(values) or len(tiers) != float(values[_HEADER - 1]):
            raise ValueError
    except Malformed:
        raise
    except (ValueError, IndexError, OverflowError):
        raise Malformed(
            lines[min(reached, len(values))],
            "has more intervals or tiers than it says, or fewer, or is not a TextGrid in text; "
            "if it is not cut short, correct the size",
        ) from None


def _role(name: str) -> tuple[str | None, str]:
    """A tier's speaker and kind, from a name such as `Ann`, `Ann - words` or ELAN's `tx@Ann`."""
    for kind, pattern in {"words": _WORDS, "other": _OTHER, "speech": _SPEECH}.items():
        forms = rf"(?:{pattern})(?:@(.*))?|(.*?)[\s_-]+(?:{pattern})"
        if found := re.fullmatch(forms, name, re.IGNORECASE):
            return found[1] or found[2], kind
    return name or None, "other" if _COMMENT.match(name) else "speech"


def _spoken(tiers: Sequence[Tier]) -> Iterator[Tier]:
    """The tiers that hold speech.

    A tier with another's very times only comments on it, as a translation does. A tier of words
    counts only if its speaker has no other.
    """
    seen = set()
    roles = [_role(tier.name) for tier in tiers]
    speakers = {who for who, kind in roles if kind == "speech"}
    for tier, (who, kind) in zip(tiers, roles, strict=True):
        times = tuple(cue[:2] for cue in tier.cues)
        covered = who in speakers or (speakers and (who is None or None in speakers))
        is_speech = kind == "speech" or (kind == "words" and not covered)
        if is_speech and (len(times) < 3 or times not in seen):
            seen.add(times)
            yield tier


def spoken_cues(tiers: Sequence[Tier]) -> tuple[list[Cue], dict[str, bool]]:
    """The cues, and whether each tier was used. An only tier is used, whatever its name."""
    tiers = [tier for tier in tiers if tier.cues]
    used = tiers if len(tiers) == 1 else list(_spoken(tiers))
    cues = [
        cue._replace(speaker=cue.speaker or _role(tier.name)[0], tier=number)
        for number, tier in enumerate(used)
        for cue in tier.cues
    ]
    return cues, {tier.name: tier in used for tier in tiers if tier.name}
