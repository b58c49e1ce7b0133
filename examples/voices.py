"""Speech for the examples: the corpus named on the command line, or else synthetic voices.

python examples/NAME.py [DATA [LEXICON]]
"""

import sys
import tempfile
from pathlib import Path
from typing import TypeVar

import jax

import jaxadapt as ja

T = TypeVar("T")

_KEPT = tempfile.TemporaryDirectory()
SCRATCH = Path(_KEPT.name)


def load(speakers: int | None = None) -> tuple[ja.Model, list[str], list[ja.Utterance]]:
    """The model en-us, and the names and utterances of all speakers or of the first few."""
    model = ja.load_model("en-us", sys.argv[2] if len(sys.argv) > 2 else None)
    corpus = ja.read_corpus(sys.argv[1] if len(sys.argv) > 1 else ja.demo_corpus(SCRATCH / "data"))
    names = sorted({utterance.speaker for utterance in corpus})[:speakers]
    return model, names, [utterance for utterance in corpus if utterance.speaker in names]


def row(batch: T, index: int) -> T:
    return jax.tree.map(lambda x: x[index], batch)
