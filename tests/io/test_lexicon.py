"""Digits in a lexicon: phones of their own, or marks of stress."""

import pocketsphinx
import pytest

from jaxadapt.cli.main import run
from jaxadapt.io.lexicon import read_lexicon

pytestmark = pytest.mark.usefixtures("in_scratch")


def test_digit_phones(trouble):
    entries = read_lexicon(trouble / "digit-phones/lex.dic").entries
    assert [" ".join(way) for (way,) in entries.values()] == ["9 f", "2", "1 n", "1 n s @"]


def test_stress_marks(trouble):
    assert run(["export", "en-us", "out", "--lexicon", str(trouble / "stress-marks/lex.dic")]) == 0
    decoder = pocketsphinx.Decoder(hmm="out", dict="out/lexicon.dic", lm=None, loglevel="FATAL")
    found = [decoder.lookup_word(word) for word in ("go", "forward", "ten", "meters", "[laughter]")]
    assert found == ["G OW", "F AO R W ER D", "T EH N", "M IY T ER Z", "+NSN+"]
