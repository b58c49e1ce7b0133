"""Aligning and adapting en-us on the `trouble` recordings."""

import pytest

import jaxadapt as ja

from ..shared import in_scratch as in_scratch
from ..shared import trouble as trouble


@pytest.fixture(scope="module")
def english(data):
    return ja.load_model("en-us")


@pytest.fixture
def both(trouble, english):
    """Aligns a folder and adapts on it. Gives what was aligned, and the one speaker's report."""

    def call(name, **options):
        if (trouble / name / "lex.dic").exists():
            options["lexicon"] = trouble / name / "lex.dic"
        folder = trouble / name / "data"
        (report,) = ja.adapt_model(english, folder, "out", method="map", **options).values()
        return ja.align_corpus(english, folder, **options), report

    return call
