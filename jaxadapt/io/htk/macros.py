"""HTK's text definitions of HMMs. Each number keeps its place, to be written over in a copy."""

import dataclasses
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ...errors import InputError
from ..text import decode

BINARY = (
    "a binary model, which is not read. Use the text hmmdefs that it was made from; HTK's own "
    "binary form becomes text with 'HHEd -H FILE -w hmmdefs /dev/null LIST'"
)
_MOST_STATES = 18
# A file is a list of items: a tag or a macro's letter, perhaps a count, and then numbers or a name.
_ITEM = re.compile(
    r"(?P<tag><[^<>\s]*>|~\w|\S|\Z)"
    r"(?:(?<=>)(?<!<gconst>)\s*(?P<count>\d{1,8})(?![\d.]))?"
    r'\s*(?P<text>(?:\s*(?:"(?:[^"\\\n]|\\.)*"|[^\s<~][^\s<]*))*)',
    re.IGNORECASE,
)
_KIND = r"(?i:<((?:mfcc|plp|fbank|melspec|lp[a-z]+|irefc|user|waveform)(?:_[a-z0-9])*)>)"
# These have no part in the structure, or give sizes that the rest shows.
_PASSED_OVER = re.compile(
    rf"~o|{_KIND}|<(beginhmm|numstates|nummixes|vecsize|nulld|diagc|hmmsetid|rclass)>"
    r"|<stream(info)?>\s*1\b",
    re.IGNORECASE,
)
_LACKING = {
    "full covariances": ("<fullc>", "<invcovar>", "<lltc>", "<lltcovar>", "~i", "~c"),
    "transforms": ("<inputxform>", "<parentxform>", "<xformc>", "<xform>", "~j", "~x", "~a"),
    "durations": ("<poissond>", "<gammad>", "<gend>", "<duration>", "~d"),
    "compact tied or discrete mixtures": ("<tmix>", "<dprob>", "<discrete>"),
    "several streams": ("<streaminfo>", "<msdinfo>", "<sweights>", "~w"),
    "inverse variances and regression trees": ("<invdiagc>", "~r", "~b"),
}


@dataclasses.dataclass(eq=False)
class Numbers:
    """Some numbers, and the item that has them. A macro's users share one of these."""

    values: Float[np.ndarray, " count"]
    item: re.Match[str]


@dataclasses.dataclass(eq=False)
class Gaussian:
    mean: Numbers
    variance: Numbers
    constant: Numbers | None


@dataclasses.dataclass(eq=False)
class Hmm:
    states: list[int]
    transitions: Float[np.ndarray, "states+2 states+2"]


class Definitions:
    """What some files define, in the order in which they do.

    Attributes:
        texts: The files, by name.
        kinds: The kind of features, as often as it is named.
        gaussians: Each state's.
        weights: Each state's, or none if its one Gaussian is given bare.
    """

    def __init__(self) -> None:
        self.texts: dict[str, str] = {}
        self.kinds: list[str] = []
        self.dim = 0
        self.gaussians: list[tuple[Gaussian, ...]] = []
        self.weights: list[list[Numbers]] = []
        self.hmms: dict[str, Hmm] = {}
        self._macros: dict[str, dict[str, Any]] = defaultdict(dict, {"~h": self.hmms})
        self._parsers = {
            "~h": self._hmm,
            "~s": self._state,
            "~m": self._gaussian,
            "~t": self._transitions,
            "~u": lambda: self._vector("<mean>"),
            "~v": lambda: self._vector("<variance>", 1e-20),
        }

    def read(self, name: str, data: bytes, path: Path) -> None:
        if re.match(rb"JBINHMM|\s*~\w[^<]{0,80}:[\0-\x7f]\0", data):
            raise InputError(f"{path}: {BINARY}")
        text = self.texts[name] = decode(data, path)
        self.kinds += map(str.upper, re.findall(_KIND, text))
        if len({frozenset(kind.split("_")) for kind in self.kinds}) > 1:
            raise InputError(f"{path}: has several kinds of features: {' '.join({*self.kinds})}")
        self._rest = [x for x in _ITEM.finditer(text) if not _PASSED_OVER.match(x[0])][::-1]
        try:
            while kind := self._next():
                self._take(*self._parsers)
                name = unescaped(self._item["text"])
                if name in self._macros[kind] and kind != "~v":  # both files may have the floor
                    raise ValueError(f"{kind} {name} is defined twice")
                self._macros[kind][name] = self._parsers[kind]()
        except ValueError as error:
            line = text.count("\n", 0, self._item.start()) + 1
            raise InputError(f"{path}, line {line}: {error}") from None

    def _next(self) -> str:
        """The next item's tag, which is empty at the end."""
        return self._rest[-1]["tag"].lower()

    def _take(self, *tags: str) -> int:
        """Go on to the next item, which must have one of these tags. Return its count."""
        tag = self._next()
        self._item = self._rest.pop()
        if tag in tags:
            return int(self._item["count"] or 1)
        for what, lacking in _LACKING.items():
            if tag in lacking:
                raise ValueError(f"{self._item['tag']}: {what} are not implemented")
        raise ValueError(f"expected {' or '.join(tags)}, not {self._item[0][:30] or 'the end'!r}")

    def _numbers(self, count: int, least: float = -1e15) -> Numbers:
        values = np.array(self._item["text"].split(), float)
        if len(values) != count or not ((least <= values) & (values < 1e15)).all():
            raise ValueError(f"expected {count} finite numbers, of at least {least:g}")
        return Numbers(values, self._item)

    def _part(self, kind: str) -> Any:
        """What a macro of this kind stands for, if one comes next; or else what is written out."""
        if self._next() != kind:
            return self._parsers[kind]()
        self._take(kind)
        if (name := unescaped(self._item["text"])) not in self._macros[kind]:
            raise ValueError(f"{kind} {name[:30]} has not been defined")
        return self._macros[kind][name]

    def _vector(self, tag: str, least: float = -1e15) -> Numbers:
        count = self._take(tag)
        self.dim = self.dim or max(count, 1)
        return self._numbers(self.dim, least)

    def _gaussian(self) -> Gaussian:
        gaussian = Gaussian(self._part("~u"), self._part("~v"), None)
        if self._next() == "<gconst>":
            self._take("<gconst>")
            gaussian.constant = self._numbers(1)
        return gaussian

    def _state(self) -> int:
        weights = []
        gaussians = []
        while self._next() == "<mixture>":
            self._take("<mixture>")
            weights.append(self._numbers(1, 0))
            gaussians.append(self._part("~m"))
        self.gaussians.append(tuple(gaussians or [self._part("~m")]))
        self.weights.append(weights)
        if weights and abs(sum(x.values[0] for x in weights) - 1) > 0.01:
            raise ValueError("the weights of this mixture do not sum to 1")
        return len(self.weights) - 1

    def _transitions(self) -> Float[np.ndarray, "size size"]:
        size = self._take("<transp>")
        if not 3 <= size <= _MOST_STATES:
            raise ValueError(f"expected from 3 to {_MOST_STATES} states")
        matrix = self._numbers(size * size, 0).values.reshape(size, size)
        sums = matrix[:-1].sum(1)
        if np.abs(sums - 1).max() > 0.01 or matrix[:, 0].any() or not matrix[1:, -1].any():
            raise ValueError("these transitions are not probabilities that lead to the end")
        if matrix[0, 2:-1].any() or not matrix[0, 1]:
            raise ValueError("entry at a later state than the first is not implemented")
        return matrix

    def _hmm(self) -> Hmm:
        states: list[int] = []
        while self._next() == "<state>":
            if self._take("<state>") != len(states) + 2:
                raise ValueError(f"expected state {len(states) + 2}")
            states.append(self._part("~s"))
        transitions = self._part("~t")
        self._take("<endhmm>")
        if len(transitions) != len(states) + 2:
            raise ValueError(f"an HMM has transitions for other states than its {len(states)}")
        return Hmm(states, transitions)


def unescaped(name: str) -> str:
    """HTK may quote a name, and writes quotes with a backslash and other alphabets in octal."""
    name = name[1:-1] if len(name) > 1 and name[0] == name[-1] == '"' else name
    if "\\" not in name:
        return name
    data = re.sub(
        rb"\\([0-3][0-7]{2})|\\(.)", lambda x: x[2] or bytes([int(x[1], 8)]), name.encode()
    )
    return data.decode(errors="replace")
