"""Telling a lexicon's language by what loanwords cannot fake, and spelling out its numbers."""

import re
from collections.abc import Sequence

from .spelling import Find

# These are the codes of `num2words`. Its Serbian is in Latin letters, so it serves Croatian too.
_OTHERS = "ca cs da de es fi fr hu id it lt lv nl no pl pt pt_BR ro ru sk sl sr sv tr uk vi"
# Each of these is in 3% of English words or more. Dutch has two of them in 1%, but not the third.
_ENGLISH_SPELLINGS = "ed$", "ing$", "th"
_ENGLISH_WORDS = "one two three four five seven eight nine the and with"  # others have six and ten


def number_words(number: int, kind: str = "cardinal", language: str = "en") -> str:
    from num2words import num2words  # few transcripts need it

    return re.sub("[-,]", " ", num2words(number, lang=language, to=kind))


def identify(words: Sequence[str], find: Find) -> str | None:
    """Return the code of the language of a lexicon's `words`, or None if it is not known.

    A large lexicon of any language may have English function words and numbers as loans, but they
    are a tiny share of it. So English must show in the spelling of the whole lexicon, or else those
    words must be a fiftieth of it. Another language must have most of its numbers up to twenty.
    """
    sample = [word.lower() for word in words[:: 1 + len(words) // 2000]]
    rarest = min(sum(bool(re.search(x, word)) for word in sample) for x in _ENGLISH_SPELLINGS)
    if 100 < len(sample) <= 100 * rarest:
        return "en"
    counts = {"en": sum(bool(find(word)) for word in _ENGLISH_WORDS.split())}
    for code in _OTHERS.split():
        numbers = (number_words(number, language=code).split() for number in range(1, 21))
        counts[code] = sum(all(map(find, parts)) for parts in numbers)
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] >= min(max(len(words) / 50, 2), 15) else None
