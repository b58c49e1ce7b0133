"""Finding a lexicon's words in text whose spaces and punctuation do not mark them off."""

import re
import unicodedata
from collections.abc import Callable, Iterator

Find = Callable[[str], str | None]

# Thai and Lao, Tibetan, Myanmar, Khmer, Japanese and Chinese; and Korean, which attaches particles.
UNSPACED = re.compile(
    "[\u0e00-\u109f\u1100-\u11ff\u1780-\u17ff\u3005-\u3007\u3040-\u31ff\u3400-\u9fff"
    "\uac00-\ud7af\uf900-\ufaff\uff66-\uff9f\U00020000-\U000323af]"
)
_LONGEST = 24  # characters in a word
_TRIMMED = 4  # marks on each side of one


def is_punctuation(letter: str) -> bool:
    return unicodedata.category(letter)[0] == "P"


def trimmed(text: str, find: Find) -> str | None:
    """The longest word that is left when punctuation is taken off the ends."""
    ends = (
        next((i for i, c in enumerate(x) if not is_punctuation(c)), 0) for x in (text, text[::-1])
    )
    before, after = (range(max(count - _TRIMMED, 0), count + 1) for count in ends)
    parts = (text[start : len(text) - stop] for start in before for stop in after)
    return next(filter(None, map(find, sorted(parts, key=len, reverse=True))), None)


def _may_part(before: str, after: str) -> bool:
    """Not before a combining mark, nor within a word of a script that has spaces."""
    return unicodedata.category(after)[0] != "M" and bool(UNSPACED.search(before + after))


def segmented(text: str, find: Find) -> Iterator[str]:
    """The fewest words that leave the fewest characters over. Those stay together, as written."""
    edges = [True, *map(_may_part, text, text[1:]), True]
    # From each place on: the characters left over, the words, and where the first word ends.
    best = [(0, 0, 0)] * (len(text) + 1)
    for start in reversed(range(len(text))):
        stops = [
            x
            for x in range(min(start + _LONGEST, len(text)), start, -1)
            if edges[start] and edges[x]
        ]
        known = [(best[x][0], best[x][1] + 1, x) for x in stops if find(text[start:x])]
        unknown = best[start + 1][0] + 1, best[start + 1][1], start
        best[start] = min([*known, unknown], key=lambda option: option[:2])
    start = reached = 0
    while start < len(text):
        if (stop := best[start][2]) > start:
            yield from filter(None, (text[reached:start], text[start:stop]))
            reached = stop
        start = max(stop, start + 1)
    yield from filter(None, [text[reached:]])
