"""Language models in ARPA format."""

import math
import re
from pathlib import Path

from ..errors import InputError, notify
from ..language.ngram import END, START, Bigram
from .text import decode, read_bytes, split_lines

_NEVER = -99  # the format's way to write log 0
_BINARY = re.compile(rb"(?s)Trie Language Model|.{4}Darpa Trigram LM|(mmap lm )")
_COUNT = re.compile(r"ngram\s+(\d+)\s*=\s*(\d+)")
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
    if found := _BINARY.match(data):
        way = "pocketsphinx_lm_convert -i FILE -o words.arpa -ofmt arpa (older: sphinx_lm_convert)"
        advice = "use the ARPA file that it was built from" if found[1] else f"run {way}"
        raise InputError(f"{path}: a binary language model, and only ARPA text is read; {advice}")
    lines = split_lines(decode(data, path))
    if not any(line == "\\data\\" for _, line in lines):
        raise InputError(f"{path}: not an ARPA language model: there is no line \\data\\")
    unigrams: dict[str, float] = {}
    backoffs: dict[str, float] = {}
    followers: dict[str, dict[str, float]] = {}
    declared = {}
    order = 0
    for number, line in lines:
        if line == "\\end\\":
            break
        if section := line[0] == "\\" and _SECTION.fullmatch(line):
            order = int(section[1])
        elif order == 0 and (count := _COUNT.fullmatch(line)):
            declared[int(count[1])] = int(count[2])
        elif order in (1, 2):
            fields = line.split()
            try:
                if len(fields) not in (order + 1, order + 2):
                    raise ValueError(line)
                probability = _natural(fields[0])
                word = _word(fields[order])
                if order == 2:
                    followers.setdefault(_word(fields[1]), {})[word] = probability
                else:
                    unigrams[word] = probability
                    backoffs[word] = _natural([*fields, "0"][2])
            except ValueError:
                raise InputError(
                    f"{path}, line {number}: expected a log probability, {order} words "
                    "and perhaps a back-off weight"
                ) from None
    else:
        raise InputError(f"{path}: cut short: there is no line \\end\\")
    if not unigrams:
        raise InputError(f"{path}: has no unigrams")
    if (highest := max((n for n, count in declared.items() if count), default=1)) > 2:
        notify(f"{path}: this model of order {highest} is used at order 2")
    return Bigram({END: 0.0} | unigrams, backoffs, followers)
