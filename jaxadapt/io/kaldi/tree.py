"""`tree`: which pdf each state of each phone has, between any two neighbours."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Int

from ..text import parsing
from .mdl import MOST_SYMBOLS
from .stream import Stream

_MOST_PDFS = 2**20

# The left neighbours, the phones, the right neighbours and the pdf classes that reach a node.
Reach = Bool[np.ndarray, "4 symbols"]
Classes = Int[np.ndarray, " symbols"]


class Tree:
    """The leaves of a tree, whose phones and pdf classes are numbered below `symbols`."""

    def __init__(self, data: bytes, path: Path, symbols: int) -> None:
        stream = Stream(data, path)
        stream.token("ContextDependency")
        width = stream.integer(1)
        centre = stream.integer()
        if centre > 1 or not 0 < width - centre <= 2:
            raise stream.error(f"a context of {width} phones is not implemented, only triphones")
        every = np.arange(symbols)

        def leaves(reach: Reach) -> Iterator[tuple[Reach, int]]:
            kind = stream.token("SE", "CE", "TE", "NULL")
            if kind == "CE":
                yield reach, stream.integer(0, _MOST_PDFS)
            elif kind != "NULL":
                key = stream.integer(-1, width - 1)  # a phone of the context, or the pdf class
                if kind == "SE":
                    branches = np.isin(every, stream.integers()) == [[True], [False]]
                else:
                    branches = np.eye(stream.integer(0, MOST_SYMBOLS), symbols, dtype=bool)
                stream.token("{", "(")
                for allowed in branches:
                    narrower = reach.copy()
                    narrower[key if key < 0 else key + 1 - centre] &= allowed
                    yield from leaves(narrower)
                stream.token("}", ")")

        stream.token("ToPdf")
        with parsing(path, "has no leaves, or is nested too deeply"):
            found = leaves(np.ones((4, symbols), bool))
            self.reach, self.pdfs = map(np.array, zip(*found, strict=True))
        stream.token("EndContextDependency")
        stream.end()

    def answers(
        self, symbol: int, pdf_classes: list[int]
    ) -> tuple[Classes, Classes, Int[np.ndarray, "left right states"]]:
        """For one phone: the classes of its neighbours, and their pdfs, or -1 if there is none."""
        own = self.reach[:, 1, symbol]
        reach = self.reach[own]
        # Neighbours that reach the same leaves are one class.
        leaves = np.packbits(reach, 0)
        _, one_left, lefts = np.unique(leaves[:, 0], True, True, axis=1)
        _, one_right, rights = np.unique(leaves[:, 2], True, True, axis=1)
        pdfs = np.full((len(one_left), len(one_right), len(pdf_classes)), -1)
        for (left, _, right, states), pdf in zip(reach, self.pdfs[own], strict=True):
            pdfs[np.ix_(left[one_left], right[one_right], states[pdf_classes])] = pdf
        return lefts.ravel(), rights.ravel(), pdfs
