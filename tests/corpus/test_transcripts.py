"""Marks, symbols and encodings in transcripts and lexicons, through aligning and adapting."""

import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja

from ..shared import SENTENCE

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("in_scratch")]


def said(aligned):
    return {k: " ".join(w.label for w in x.words) for k, x in aligned.utterances.items()}


def test_noise_marks(both):
    aligned, report = both("noise-marks")
    words = said(aligned)
    assert report.used == 12 and not report.unknown and not aligned.doubted
    assert words.pop("inaud") == "he was not [inaudible] young man"
    assert {text.removeprefix("[NOISE] ") for text in words.values()} == {SENTENCE}
    covering, plain = (aligned.utterances[name].words for name in ("inaud", "label"))
    assert_allclose(covering[3][:2], [plain[3].start, plain[5].end], atol=0.08)


def test_symbols(both):
    aligned, report = both("symbols")
    words = said(aligned)
    assert report.used == 5 and words["amp"] == words["ref"]
    assert (words["num"], words["at"]) == ("ten of clubs", "ten at clubs")
    assert words["pct"] in ("five percent", "five per cent")


def test_text_forms(both):
    aligned, report = both("text-forms")
    words = said(aligned)
    assert report.used == len(words) == 8 and "youngling's" in words["clitic"]
    assert {words[name] for name in ("comma", "dash", "hyphen", "quote", "variant")} == {SENTENCE}


def test_accents(both):
    aligned, report = both("accents")
    assert report.used == len(aligned.utterances) == 5 and not report.unknown


def test_cyrillic(both, trouble):
    with pytest.raises(ja.InputError, match=r"lex.dic, line 1: .*encoding"):
        both("cyrillic")
    assert "1.txt, line 1: not in UTF-8" in ja.read_corpus(trouble / "cyrillic/data")[0].problem


def test_stray_byte(both):
    with pytest.raises(ja.InputError, match=r"lex.dic, line 9: .*save the whole file as UTF-8"):
        both("stray-byte")
