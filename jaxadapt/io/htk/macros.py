"""HTK's text definitions of HMMs. Each number keeps its place, to be written over in a copy."""

import dataclasses
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from ...errors import InputError
from ..text import decode

T = TypeVar("T")

BINARY = (
    "a binary model, which is not read. Use the text hmmdefs that it was made from; HTK's own "
    "binary form becomes text with 'HHEd -H FILE -w hmmdefs /dev/null LIST'"
)
_MOST_STATES = 18
_TOKEN = re.compile(r'\s*(<[^<>\s]*>|~\w|"(?:[^"\\\n]|\\.)*"|[^\s<]+|<|\Z)')
_NUMBERS = re.compile(r"\s*([^<~]*)")
_KIND = re.compile(r"<(MFCC|PLP|FBANK|MELSPEC|LP[A-Z]+|IREFC|USER|WAVEFORM)(_[A-Z0-9])*>")
_OPTIONS = {"<STREAMINFO>", "<VECSIZE>", "<HMMSETID>", "<NULLD>", "<DIAGC>"}
_LACKING = {
    **dict.fromkeys(
        ["<FULLC>", "<INVCOVAR>", "<LLTC>", "<LLTCOVAR>", "~i", "~c"], "full covariances"
    ),
    **dict.fromkeys(
        ["<INPUTXFORM>", "<PARENTXFORM>", "<XFORMC>", "<XFORM>", "~j", "~x", "~a"], "transforms"
    ),
    **dict.fromkeys(["<POISSOND>", "<GAMMAD>", "<GEND>", "<DURATION>", "~d"], "durations"),
    **dict.fromkeys(["<TMIX>", "<DPROB>", "<DISCRETE>"], "compact tied or discrete mixtures"),
    **dict.fromkeys(["<MSDINFO>", "<SWEIGHTS>", "~w"], "streams"),
    **dict.fromkeys(["<INVDIAGC>", "~r", "~b"], "inverse variances and regression trees"),
}


@dataclasses.dataclass(eq=False)
class Numbers:
    """Some numbers, and where they stand in which file. A macro's users share one of these."""

    values: Float[np.ndarray, " count"]
    file: str
    span: tuple[int, int]


@dataclasses.dataclass(eq=False)
class Gaussian:
    mean: Numbers
    variance: Numbers
    constant: Numbers | None


@dataclasses.dataclass(eq=False)
class State:
    gaussians: list[Gaussian]
    weights: list[Numbers]  # none if its one Gaussian is given bare


class Hmm(NamedTuple):
    states: list[State]
    transitions: Float[np.ndarray, "states+2 states+2"]


class Definitions:
    """What some files define, in the order in which they do."""

    def __init__(self) -> None:
        self.texts: dict[str, str] = {}
        self.macros: dict[tuple[str, str], Any] = {}
        self.states: list[State] = []
        self.hmms: dict[str, Hmm] = {}
        self.kind = ""
        self.dim = 0

    def read(self, name: str, data: bytes, path: Path) -> None:
        if data.startswith(b"JBINHMM") or (
            not data.startswith(b"\x1f\x8b") and re.match(rb"\s*~\w[^<]{0,80}:[\0-\x7f]\0", data)
        ):
            raise InputError(f"{path}: {BINARY}")
        self.texts[name] = decode(data, path)
        _Parser(self, name, path).parse()


class _Parser:
    def __init__(self, found: Definitions, name: str, path: Path) -> None:
        self.found = found
        self.name = name
        self.path = path
        self.text = found.texts[name]
        self.token = ""
        self.offset = self.end = 0
        self.advance()

    def advance(self) -> str:
        """Return the token at hand, and go on to the next. Tags are put in capitals."""
        taken = self.token
        match = _TOKEN.match(self.text, self.end)
        assert match is not None
        self.token = match[1].upper() if match[1].startswith("<") else match[1]
        self.offset, self.end = match.span(1)
        if self.token in _LACKING:
            raise self.error(f"{self.token}: {_LACKING[self.token]} are not implemented")
        return taken

    def error(self, cause: str) -> InputError:
        line = self.text.count("\n", 0, self.offset) + 1
        return InputError(f"{self.path}, line {line}: {cause}")

    def expected(self, what: str) -> InputError:
        return self.error(
            f"expected {what}, not {repr(self.token[:30]) if self.token else 'the end'}"
        )

    def take(self, tag: str) -> None:
        if self.token != tag:
            raise self.expected(tag)
        self.advance()

    def skip(self, tag: str) -> bool:
        return self.token == tag and bool(self.advance())

    def integer(self, least: int, most: int) -> int:
        if not (
            self.token.isdecimal() and len(self.token) < 9 and least <= int(self.token) <= most
        ):
            raise self.expected(f"a number from {least} to {most}" if least < most else str(least))
        return int(self.advance())

    def numbers(self, count: int, least: float = -1e15) -> Numbers:
        match = _NUMBERS.match(self.text, self.offset)
        assert match is not None
        try:
            values = np.array(match[1].split(), float)
        except ValueError:
            values = np.zeros(0)
        if len(values) != count or not ((least <= values) & (values < 1e15)).all():
            raise self.error(f"expected {count} finite numbers, of at least {least:g}")
        span = self.offset, self.offset + len(match[1].rstrip())
        self.end = match.end()
        self.advance()
        return Numbers(values, self.name, span)

    def label(self) -> str:
        if self.token[:1] in "<~":
            raise self.expected("a name")
        return unescaped(self.advance())

    def shared(self, kind: str, parse: Callable[[], T]) -> T:
        """What a macro of this kind stands for, if one comes next; or else what is written out."""
        if not self.skip(kind):
            return parse()
        if (kind, unescaped(self.token)) not in self.found.macros:
            raise self.error(f"{kind} {self.token} has not been defined")
        return self.found.macros[kind, self.label()]

    def width(self) -> int:
        dim = self.found.dim
        self.found.dim = self.integer(dim or 1, dim or 4096)
        return self.found.dim

    def options(self) -> None:
        while self.token in _OPTIONS or _KIND.fullmatch(self.token):
            if self.token not in _OPTIONS and set(self.found.kind.split("_")) not in (
                {""},
                set(self.token[1:-1].split("_")),
            ):
                raise self.expected(f"<{self.found.kind}>")
            tag = self.advance()
            if tag == "<STREAMINFO>" and self.advance() != "1":
                raise self.error("<STREAMINFO>: several streams are not implemented")
            if tag in ("<STREAMINFO>", "<VECSIZE>"):
                self.width()
            elif tag == "<HMMSETID>":
                self.label()
            elif tag not in _OPTIONS:
                self.found.kind = tag[1:-1]

    def mean(self) -> Numbers:
        self.take("<MEAN>")
        return self.numbers(self.width())

    def variance(self) -> Numbers:
        self.take("<VARIANCE>")
        return self.numbers(self.width(), 1e-20)

    def gaussian(self) -> Gaussian:
        if self.skip("<RCLASS>"):
            self.advance()
        mean = self.shared("~u", self.mean)
        variance = self.shared("~v", self.variance)
        return Gaussian(mean, variance, self.numbers(1) if self.skip("<GCONST>") else None)

    def state(self) -> State:
        count = self.integer(1, 2**14) if self.skip("<NUMMIXES>") else 1
        state = State([], [])
        if self.skip("<STREAM>"):
            self.integer(1, 1)
        number = 0
        while self.skip("<MIXTURE>"):  # HTK leaves out those that have died
            number = self.integer(number + 1, count)
            state.weights.append(self.numbers(1, 0))
            state.gaussians.append(self.shared("~m", self.gaussian))
        if not number:
            state.gaussians.append(self.shared("~m", self.gaussian))
        elif abs(sum(x.values[0] for x in state.weights) - 1) > 0.01:
            raise self.error("the weights of the mixture above do not sum to 1")
        self.found.states.append(state)
        return state

    def transitions(self) -> Float[np.ndarray, "size size"]:
        self.take("<TRANSP>")
        size = self.integer(3, _MOST_STATES)
        matrix = self.numbers(size * size, 0).values.reshape(size, size)
        if (
            np.abs(matrix[:-1].sum(1) - 1).max() > 0.01
            or matrix[:, 0].any()
            or not matrix[1:, -1].any()
        ):
            raise self.error("the transitions above are not probabilities that lead to the end")
        if matrix[0, 2:-1].any() or not matrix[0, 1]:
            raise self.error(
                "an HMM that is entered at a later state than its first is not implemented"
            )
        return matrix

    def hmm(self) -> Hmm:
        self.take("<BEGINHMM>")
        self.options()
        self.take("<NUMSTATES>")
        size = self.integer(3, _MOST_STATES)
        states = []
        self.options()
        for number in range(2, size):
            self.take("<STATE>")
            self.integer(number, number)
            states.append(self.shared("~s", self.state))
        transitions = self.shared("~t", self.transitions)
        if len(transitions) != size:
            raise self.error(f"an HMM of {size} states has transitions for {len(transitions)}")
        self.take("<ENDHMM>")
        return Hmm(states, transitions)

    def parse(self) -> None:
        kinds = {
            "~h": self.hmm,
            "~s": self.state,
            "~m": self.gaussian,
            "~t": self.transitions,
            "~u": self.mean,
            "~v": self.variance,
        }
        while self.token:
            if self.skip("~o"):
                self.options()
                continue
            if self.token not in kinds:
                raise self.expected("a macro, such as ~h")
            kind = self.advance()
            name = self.label()
            if (kind, name) in self.found.macros and kind != "~v":  # both files may have the floor
                raise self.error(f"{kind} {name} is defined twice")
            self.found.macros[kind, name] = macro = kinds[kind]()
            if isinstance(macro, Hmm):
                self.found.hmms[name] = macro


def unescaped(name: str) -> str:
    """HTK may quote a name, and writes quotes with a backslash and other alphabets in octal."""
    name = name[1:-1] if len(name) > 1 and name[0] == name[-1] == '"' else name
    if "\\" not in name:
        return name
    data = re.sub(
        rb"\\([0-3][0-7]{2})|\\(.)", lambda x: x[2] or bytes([int(x[1], 8)]), name.encode()
    )
    return data.decode(errors="replace")
