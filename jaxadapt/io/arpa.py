"""Language models in ARPA format."""

import itertools
import math
import re
from pathlib import Path

from ..errors import InputError, notify
from ..language.ngram import END, START, Bigram
from .text import decode, read_bytes, split_lines

_NEVER = -99  # the format's way to write log 0
_BINARY = re.compile(rb"(?s)Trie Language Model|.{4}Darpa Trigram LM|mmap lm ")
_SECTION = re.compile(r"\\(\d+)-grams:")


def _natural(field: str) -> float:
    value = float(field)
    if not value < math.inf:
        raise ValueError(field)
    return -math.inf if value <= _NEVER else value * math.log(10)


def _word(field: str) -> str:
    return field.lower() if field.lower() in (START, END) else field


def read_arpa(path: str | Path) -> Bigram:
    """Read the unigrams and bigrams. Longer n-grams are passed over, with a notice."""
    path = Path(path)
    data = read_bytes(path)
    if _BINARY.match(data):
        raise InputError(
            f"{path}: a binary language model, and only ARPA text is read; use the file that it "
            "was built from, or for Sphinx's run pocketsphinx_lm_convert -i FILE -o words.arpa "
            "-ofmt arpa (older: sphinx_lm_convert)"
        )
    unigrams: dict[str, float] = {}
    backoffs: dict[str, float] = {}
    followers: dict[str, dict[str, float]] = {}
    order = highest = 0
    lines = split_lines(decode(data, path))
    for number, line in itertools.dropwhile(lambda x: x[1] != "\\data\\", lines):  # past any prose
        if line == "\\end\\" and unigrams:
            if highest > 2:
                notify(f"{path}: this model of order {highest} is used at order 2")
            return Bigram({END: 0.0} | unigrams, backoffs, followers)
        if section := _SECTION.fullmatch(line):
            order = int(section[1])
        elif order in (1, 2):
            probability, *fields = line.split()
            try:
                if len(fields) - order not in (0, 1):
                    raise ValueError(line)
                word = _word(fields[order - 1])
                table = unigrams if order == 1 else followers.setdefault(_word(fields[0]), {})
                table[word] = _natural(probability)
                if order == 1:
                    backoffs[word] = _natural([*fields, "0"][1])
            except ValueError:
                raise InputError(
                    f"{path}, line {number}: expected a log probability, {order} words "
                    "and perhaps a back-off weight"
                ) from None
        else:
            highest = order
    raise InputError(f"{path}: cut short, or not an ARPA language model from \\data\\ to \\end\\")
