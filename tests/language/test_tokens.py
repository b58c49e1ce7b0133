"""Transcripts as people write them."""

import unicodedata

import pytest

import jaxadapt as ja
from jaxadapt.language.lexicon import Lexicon
from jaxadapt.language.tokens import Kind, read_text


@pytest.fixture(scope="module")
def english():
    return ja.load_model("en-us")


def ways(text, lexicon):
    """Every sentence that the text may be, with a sign after each word that is not known."""
    signs, found = {Kind.KNOWN: "", Kind.UNKNOWN: "?", Kind.MARK: "!"}, [[]]
    for token in read_text(text, lexicon):
        found = [a + [w.text + signs[w.kind] for w in b.words] for a in found for b in token]
    return list(map(" ".join, found))


@pytest.mark.parametrize(
    ("text", "first", "other"),
    [
        ("123", "one hundred twenty three", "one twenty three"),
        ("1984.", "nineteen eighty four", "one thousand nine hundred and eighty four"),
        ("2005", "two thousand five", "twenty oh five"),
        ("1,500", "one thousand five hundred", "fifteen hundred"),
        ("007", "zero zero seven", "oh oh seven"),
        ("the 21st, 100th", "the twenty first one hundredth", None),
        ("1990s", "nineteen nineties", None),
        ("-0.25", "minus zero point two five", "negative zero point two five"),
        ("$5.50", "five dollars and fifty cents", "five fifty"),
        ("$1, £0.01", "one dollar one penny", "a dollar one penny"),
        ("€2.5 million", "two point five million euros", None),
        ("at 10:05", "at ten oh five", None),
        ("¾", "three quarters", "three fourths"),
        ("5-6%", "five six percent", "five to six per cent"),
        ("R2D2 & me @ home", "r two d two and me at home", None),
        ("1" * 20, " ".join(["one"] * 20), None),
        ("[laughter] he {NS}", "he", "[laughter]! he {NS}!"),
        ("he [door slams] was", "he was", "he [door_slams]! was"),
        ("(laughs) he ++BREATH++ <unk>", "he", "(laughs)! he ++BREATH++! <unk>!"),
        ("he (quite softly) was", "he quite softly was", "he was"),
        ("JOHN: he was. SPEAKER_2: <i>not</i> sp", "he was not", None),
        ("Note: he was", "note he was", "he was"),
        ("at the BBC: a job\nMR. SMITH: hi", "at the bbc a job hi", None),
        ("Yes. Okay. Xqzt: hello. I agree. J. R. SMITH: why", "yes okay hello i agree why", None),
        (">> Zorblat: 5ſ", "five s", "five s"),
        ("he said: no", "he said no", None),
        ("café ♪ zorblat's", "cafe ♪? zorblat's?", None),
    ],
)
def test_english(text, first, other, english):
    found = ways(text, english.lexicon)
    assert found[0] == first
    assert english.lexicon.tokenize(text) == first.replace("?", "").split()
    assert other in found if other else len(found) == 1


@pytest.mark.parametrize(("word", "ending"), [("leisure", "Z"), ("fist", "S"), ("dish", "IH Z")])
def test_a_possessive_is_derived(word, ending, english):
    lexicon = Lexicon({w: english.lexicon.entries[w] for w in (word, "one", "two")})
    ((((derived,), _),),) = read_text(f"{word}’s", lexicon)
    assert derived.derived[0] == (*lexicon.entries[word][0], *ending.split())


@pytest.mark.parametrize("form", ["NFC", "NFD"])
@pytest.mark.parametrize("listed", ["NFC", "NFD"])
def test_another_language(form, listed):
    words = [unicodedata.normalize(listed, w) for w in ("été", "mɛ̃", "l'", "ılık", "iki", "ten")]
    lexicon = Lexicon(dict.fromkeys(words, (("A",),)))
    text = unicodedata.normalize(form, "L’ÉTÉ, mɛ̃. Ilık İki 10 & 5%")
    expected = [words[2], words[0], words[1], words[3], words[4], "10? &? 5? %?"]
    assert ways(text, lexicon) == [" ".join(expected)]


def test_guesses_are_mostly_the_dictionarys_own(english):
    entries = dict(english.lexicon.entries)
    hidden = {word: entries.pop(word) for word in list(entries)[::3001] if word.isalpha()}
    lexicon = Lexicon(entries)
    right = [lexicon.guess(word, english.topology) in own for word, own in hidden.items()]
    assert sum(right) > len(right) / 2 and not lexicon.guess("слово", english.topology)
