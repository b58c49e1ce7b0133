"""`tree`: which pdf each state of each phone has, between any two neighbours."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ...errors import InputError
from .mdl import MOST_SYMBOLS
from .stream import Stream

_PDF_CLASS = -1  # the key that asks for it; the others count phones from the left


class _Split(NamedTuple):
    key: int
    values: frozenset[int]
    yes: Any
    no: Any


class _Table(NamedTuple):
    key: int
    branches: list[Any]


Node = _Split | _Table | int | None
Among = Bool[np.ndarray, " symbols"]


class Answers(NamedTuple):
    """For one phone: the classes of its neighbours, and their pdfs, or -1 where there is none."""

    lefts: Int[np.ndarray, " symbols"]
    rights: Int[np.ndarray, " symbols"]
    pdfs: Int[np.ndarray, "left_classes right_classes states"]


class Tree:
    def __init__(self, data: bytes, path: Path) -> None:
        stream = Stream(data, path)
        self.path = path
        stream.token("ContextDependency")
        self.width = stream.integer(1)
        self.centre = stream.integer()
        if self.centre > 1 or not 0 < self.width - self.centre <= 2:
            raise stream.error(
                f"a context of {self.width} phones is not implemented, only triphones"
            )
        stream.token("ToPdf")
        try:
            self.root = self._node(stream)
        except RecursionError:
            raise stream.error("damaged: it is nested too deeply") from None
        stream.token("EndContextDependency")
        stream.end()

    def _node(self, stream: Stream) -> Node:
        kind = stream.token("SE", "CE", "TE", "NULL")
        if kind in ("CE", "NULL"):
            return stream.integer() if kind == "CE" else None
        key = stream.integer(_PDF_CLASS, self.width - 1)
        if kind == "SE":
            values = frozenset(stream.integers().tolist())
            stream.token("{")
            split = _Split(key, values, self._node(stream), self._node(stream))
            stream.token("}")
            return split
        count = stream.integer(0, MOST_SYMBOLS)
        stream.token("(")
        branches = [self._node(stream) for _ in range(count)]
        stream.token(")")
        return _Table(key, branches)

    def _leaves(self, known: dict[int, int], symbols: int) -> Iterator[tuple[Among, Among, int]]:
        """The left and right neighbours that reach each leaf, and its pdf."""
        every = np.arange(symbols)
        sides = (self.centre - 1, self.centre + 1)
        pending: list[tuple[Node, np.ndarray]] = [(self.root, np.ones((2, symbols), bool))]
        while pending:
            node, among = pending.pop()
            if isinstance(node, int):
                yield among[0], among[1], node
            elif isinstance(node, _Split) and node.key in known:
                pending.append((node.yes if known[node.key] in node.values else node.no, among))
            elif isinstance(node, _Table) and node.key in known:
                pending += [(x, among) for x in node.branches[known[node.key] :][:1]]
            elif node is not None:
                if isinstance(node, _Split):
                    asked = np.fromiter(map(node.values.__contains__, range(symbols)), bool)
                    ways = [(node.yes, asked), (node.no, ~asked)]
                else:
                    ways = [(x, every == i) for i, x in enumerate(node.branches)]
                for child, allowed in ways:
                    narrower = among.copy()
                    narrower[sides.index(node.key)] &= allowed
                    if narrower.any(1).all():
                        pending.append((child, narrower))

    def answers(self, symbol: int, pdf_classes: list[int], symbols: int) -> Answers:
        leaves = [
            (state, *leaf)
            for state, pdf_class in enumerate(pdf_classes)
            for leaf in self._leaves({self.centre: symbol, _PDF_CLASS: pdf_class}, symbols)
        ]
        if not leaves:
            raise InputError(f"{self.path}: has no pdf for phone {symbol}, which the model has")
        # Neighbours that reach just the same leaves are one class.
        one_left, lefts = _classes([leaf[1] for leaf in leaves])
        one_right, rights = _classes([leaf[2] for leaf in leaves])
        pdfs = np.full((len(one_left), len(one_right), len(pdf_classes)), -1)
        for state, left, right, pdf in leaves:
            pdfs[left[one_left, None] & right[one_right], state] = pdf
        return Answers(lefts, rights, pdfs)


def _classes(
    sets: Sequence[Among],
) -> tuple[Int[np.ndarray, " classes"], Int[np.ndarray, " symbols"]]:
    """One member of each class, and each symbol's class."""
    keys = np.ascontiguousarray(np.packbits(sets, 0).T)
    return np.unique(keys.view(f"V{keys.shape[1]}").ravel(), True, True)[1:]
