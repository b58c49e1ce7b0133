"""Finding a lexicon's words in text whose spaces and punctuation do not mark them off."""

import itertools
import re
import unicodedata
from collections.abc import Callable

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

    def cuts(letters: str) -> range:
        marks = next((i for i, letter in enumerate(letters) if not is_punctuation(letter)), 0)
        return range(max(marks - _TRIMMED, 0), marks + 1)

    parts = (text[start : len(text) - stop] for start in cuts(text) for stop in cuts(text[::-1]))
    return next(filter(None, map(find, sorted(parts, key=len, reverse=True))), None)


def _may_part(before: str, after: str) -> bool:
    """A word cannot end before a combining mark, nor within a script that has spaces."""
    return unicodedata.category(after)[0] != "M" and bool(UNSPACED.search(before + after))


def segmented(text: str, find: Find) -> list[str]:
    """Split text into the fewest words that leave the fewest characters over.

    Each run of characters that are left over is a part too, as it is written.
    """
    edges = [True, *map(_may_part, text, text[1:]), True]
    # From each place on: the characters left over, the words, and where the first word ends.
    best = [(0, 0, 0)] * (len(text) + 1)
    for start in reversed(range(len(text))):
        furthest = min(start + _LONGEST, len(text))
        stops = [x for x in range(furthest, start, -1) if edges[start] and edges[x]]
        known = [(best[x][0], best[x][1] + 1, x) for x in stops if find(text[start:x])]
        unknown = best[start + 1][0] + 1, best[start + 1][1], start
        best[start] = min([*known, unknown], key=lambda option: option[:2])
    cuts = {0, len(text)}
    start = 0
    while start < len(text):
        if (stop := best[start][2]) > start:
            cuts |= {start, stop}
        start = max(stop, start + 1)
    return [text[a:b] for a, b in itertools.pairwise(sorted(cuts))]
