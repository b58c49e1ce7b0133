"""Digits and accents in a lexicon."""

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


@pytest.mark.parametrize("order", [1, -1])
def test_a_word_with_its_accent_encoded_in_two_ways_keeps_both_pronunciations(tmp_path, order):
    first, second = ["caf\u00e9", "cafe\u0301"][::order]
    (path := tmp_path / "lex.dic").write_text(f"{first} k a f e\n{second} k a f\n", "utf-8")
    assert read_lexicon(path).entries == {first: (("k", "a", "f", "e"), ("k", "a", "f"))}
