"""A transcript as it is written: its tokens with their case, punctuation and places."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .spelling import UNSPACED, Find, segmented

# A hyphen at the end of a line, between two letters. The number of a page may follow it.
LINE_HYPHEN = re.compile(
    r"(?<=[^\W\d_])[-\u00ac\u00ad\u2010\u2011][ \t\r]*\n\s*"
    r"(?:(?<=\n)[ -]*\d+[ -]*\n\s*)?(?=[^\W\d_])"
)
# A word with the phones that it has in this one place: `read=/R EH D/`.
PINNED = re.compile(
    r"(?<![^\s\"\u201c\u201e\u00ab\u00bf\u00a1\u2013\u2014(*>,])"
    r"(?P<word>[^\s\"\u201c\u201e\u00ab\u00bf\u00a1\u2013\u2014(*>,=/?\[{<]+)"
    r"=/\s*(?P<phones>[^/\s][^/]{0,200})/(?![^\W_])"
)
_MONEY = r"[$\u00a3\u20ac] ?\d[\d.,]*(?: (?i:thousand|[mbt]r?illion)\b)?"
_SHORT_MARK = r"\[[^\[\]]{1,30}\]"
_FRENCH_SPACE = r"\u00ab\s|(?<=\w)[^\S\n](?=[.?!:;\u00bb]+(?!\S))"
_TOKEN = re.compile(
    rf"(?:{PINNED.pattern}|\w+|{LINE_HYPHEN.pattern}|{_MONEY}|{_SHORT_MARK}|{_FRENCH_SPACE}|\S)+"
)
_UNSPACED_PUNCTUATION = "\u3001\u3002\u300c\u300d\uff01\uff0c\uff1a\uff1f.,!?"


class WrittenToken(NamedTuple):
    """What stands between two spaces of a transcript, or a word of a script that has no spaces.

    Attributes:
        text: The token as it is written, with its case and punctuation.
        offset: The index of its first character in the transcript.
        utterance: The id of the utterance or turn whose transcript that is.
    """

    text: str = ""
    offset: int = 0
    utterance: str = ""

    @property
    def stop(self) -> int:
        return self.offset + len(self.text)


def written_tokens(text: str, find: Find, utterance: str) -> Iterator[WrittenToken]:
    """Split a text so that only white space is left over."""

    def find_bare(word: str) -> str | None:
        return find(word.strip(_UNSPACED_PUNCTUATION))

    for match in _TOKEN.finditer(text):
        offset = match.start()
        is_unspaced = UNSPACED.search(match[0]) and not match["word"]
        for part in segmented(match[0], find_bare) if is_unspaced else [match[0]]:
            yield WrittenToken(part, offset, utterance)
            offset += len(part)
