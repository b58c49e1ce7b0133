"""Reading the `trouble` recordings."""

import pytest

import jaxadapt as ja
from jaxadapt.corpus.extraction import read_utterances

from ..shared import in_scratch as in_scratch
from ..shared import trouble as trouble


@pytest.fixture
def heard(data):
    """A folder's utterances and their samples, by id. None may be skipped."""

    def read(name):
        path, skipped = data / "trouble" / name / "data", {}
        corpus = ja.read_corpus(next(path.glob("etc/*.fileids"), path))
        found = {u.id: (u, audio) for u, audio in read_utterances(corpus, ja.Frontend(), skipped)}
        assert not skipped
        return found

    return read
