"""Transcripts as people write them."""

import itertools
import unicodedata

import pytest
from num2words import num2words

import jaxadapt as ja
from jaxadapt.io.lexicon import read_lexicon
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
        ("JOHN: he was. SPEAKER_2: <i>not</i> sp", "he was not", "john he was speaker two not"),
        ("Note: he was", "note he was", "he was"),
        ("at the BBC: a job\nMR. SMITH: hi", "at the bbc a job hi", "a job mr. smith hi"),
        ("Yes. Xqzt: hello. J. R. SMITH: why", "yes hello why", "yes Xqzt? hello why"),
        (">> Zorblat: 5ſ", "five s", "five s"),
        ("he said: no", "he said no", "no"),
        ("CHAPTER 15: Rain", "chapter fifteen rain", "rain"),
        ("BREAKING NEWS: rain", "rain", "breaking news rain"),
        ("[SPEAKER_01]: no\nDr. van Dam (she): go", "no go", "no dr. van dam she go"),
        ("awk-\nward fig\u00ad\nure, mon\u00adey", "awkward figure money", None),
        ("ill-\r\ndisposed Zorb-\nlat, to- to", "ill disposed Zorblat? to to", None),
        (
            "he was.12 And that³ is.[4] So[^1]",
            "he was and that is so",
            "he was twelve and that is so",
        ),
        ("he was\n\n- 12 -\n\nnot\nPage 3 of 9\nill", "he was not ill", "he was twelve not ill"),
        ("14 She was. 15And 1 is", "she was and one is", "fourteen she was fifteen and one is"),
        ("she was,\n15 and is", "she was fifteen and is", "she was and is"),
        ("mother-in-\nlaw awk-\n\n- 12 -\n\nward\x07", "mother-in-law awkward", None),
        ("was.12-14 And\nxii\n15)\tSo 16Then", "was and so then", "was and twelve so then"),
        ("so (0:07) it 00:00:09 is[^a]", "so it is", "so zero oh seven it is"),
        ('## A ##\n+ [big](x "y") | ![no](z.png) day\n====', "a big day", None),
        ("so xxx", "so", "so xxx!"),
        ("11 June", "eleventh of june", "eleven june"),
        ("the 2 of May", "the second of may", "the two of may"),
        ("1, 2, 3", "one two three", None),
        ("# A\n> [big](http://x.y/1) **day** --> `no`", "a big day no", None),
        ("Chapter XLIV", "chapter forty four", "chapter the forty fourth"),
        ("Henry VIII.", "henry eight", "henry the eighth"),
        ("World War I was", "world war i was", "world war one was"),
        ("so I was, I'm an X-ray", "so i was i'm an x-ray", None),
        ("June 11, 1967", "june eleventh nineteen sixty seven", "june eleven nineteen sixty seven"),
        ("on 2 May", "on second of may", "on the second of may"),
        ("Oct. 21st", "oct twenty first", "oct the twenty first"),
        ("June 1967", "june nineteen sixty seven", "june one nine six seven"),
        ("café ♪ zorblat's", "cafe ♪? zorblat's?", None),
    ],
)
def test_english(text, first, other, english):
    found = ways(text, english.lexicon)
    assert found[0] == first
    assert english.lexicon.tokenize(text) == first.replace("?", "").split()
    assert other in found if other else len(found) == 1


def test_each_word_knows_its_written_token(english):
    text = "“In 1984,”\npaid $2.5 million—awk-\nward. [door slams]"
    words = [x for token in read_text(text, english.lexicon) for x in token[-1].words]
    assert all(text[x.written.offset :].startswith(x.written.text) for x in words)
    runs = itertools.groupby(words, lambda word: word.written.text)
    assert [(written, len([*run])) for written, run in runs] == [
        *(("“In", 1), ("1984,”", 4), ("paid", 1)),
        *(("$2.5 million—awk-\nward.", 6), ("[door slams]", 1)),
    ]
    tokens = read_text("東京都に、大阪に。", spelt("東京 都 に"))
    assert "|".join(x[0].words[0].written.text for x in tokens) == "東京|都|に、|大阪|に。"


def test_a_raised_or_last_digit_may_be_part_of_a_word():
    assert ways("ma¹, hao3.", spelt("ma¹ ma hao3 hao")) == ["ma¹ hao3"]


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


def spelt(words):
    return Lexicon(dict.fromkeys(words.split(), (("A",),)))


LOANS = "the and with you like one two three four five six seven eight nine ten thousand thing red"


def large(words):
    """Some thousands of words that are not spelt as English is, among them English loans."""
    others = map("".join, itertools.product("bcdlmprs", "aeiou", "bcdlmprs", "aeiou", "ns"))
    return spelt(" ".join([*others, LOANS, words]))


@pytest.mark.parametrize(
    ("code", "more", "text", "expected"),
    [
        ("es", "desde mil", "Desde 2001.", "desde dos mil uno"),
        ("fr", "", "97 liké 3", "quatre vingt dix sept liké? trois"),
        ("cs", "", "(3) 20", "tři dvacet"),
        ("sr", "", "3, 12", "tri dvanaest"),
        ("it", "", "3 2001", "tre 2001?"),
        ("fr", "", "3,5 007 3% & 3e", "3? 5? 007? 3? %? &? 3e?"),
    ],
)
def test_loanwords_do_not_make_a_lexicon_english(code, more, text, expected):
    numbers = " ".join(num2words(n, lang=code) for n in range(21)).replace("-", " ")
    lexicon = large(f"{numbers} {more}")
    assert lexicon.language == code and ways(text, lexicon)[0] == expected


def test_numerals_are_unknown_words_if_the_language_is_not_known():
    assert ways("3 2001 liké", large("un deux trois")) == ["3? 2001? liké?"]


def test_an_inflected_number_may_be_an_unknown_word():
    assert ways("hora 1 hora", spelt("uno dos tres cuatro hora one three")) == [
        "hora uno hora",
        "hora 1? hora",
    ]


@pytest.mark.parametrize(
    "name",
    [
        "digits/lexicon.dic",
        "an4/etc/an4.dic",
        "ocean/lexicon.dic",
        "kaldi/mfa/mono/lexicon.dict",
        "htk/prosodylab/eng.dict.gz",
    ],
)
def test_english_lexicons_of_any_size_are_english(name, data):
    assert read_lexicon(data / name).is_english


@pytest.mark.parametrize(
    ("words", "text", "expected"),
    [
        (
            "a: a thén: thén fi:ker",
            "A: (thén:), thén, “fi:ker:” o:kw.",
            "a: thén: thén fi:ker o:kw?",
        ),
        ("a: b c: d:", "b : b", "b b"),
        ("ka@ ta @l@", "ka@, mu@ ta", "ka@ mu@? ta"),
        ("東 京 東京 都 京都 に", "東京都に、大阪に。", "東京 都 に 大阪? に"),
        ("大学 大学生 生活", "大学生活", "大学 生活"),
        ("학교 에서 는 나", "나는 학교에서", "나 는 학교 에서"),
        ("ไป กิน ข้าว", "ไปกินข้าว", "ไป กิน ข้าว"),
        ("我 用 i o e", "我用iPhone", "我 用 iPhone?"),
        ("ก ไป", "ไปกี่", "ไป กี่?"),
        ("l' eau !sil no, hola", "l'eau! hola,eau", "l' eau hola eau"),
        ("in to", "into", "into?"),
    ],
)
def test_the_lexicon_says_where_words_end(words, text, expected):
    assert ways(text, spelt(words))[0] == expected


@pytest.mark.parametrize(
    ("folder", "expected"),
    [
        ("colon-words-punctuated", "shí: ha'd a: thén: o:kwat' fi:ker"),
        ("japanese-no-spaces", "彼女 は 細く 不器用 な 体つき"),
    ],
)
def test_other_spellings(folder, expected, data):
    root = data / "trouble" / folder
    text = (root / "data/a.txt").read_text(encoding="utf-8")
    assert ways(text, read_lexicon(root / "lex.dic")) == [expected]


def test_a_possessive_has_the_lexicons_own_phones(data):
    lexicon = read_lexicon(data / "kaldi/mfa/english_us_mfa.dict")
    phones = {x for ways in lexicon.entries.values() for way in ways for x in way}
    for text, ending in ("bus's", "ɪ z"), ("teapot's", "t s"), ("banana's", "ə z"):
        ((reading,),) = read_text(text, lexicon)
        (word,) = reading.words
        ways = word.derived or lexicon.entries[word.text]
        assert any(" ".join(way).endswith(ending) for way in ways)
        assert phones >= {x for way in ways for x in way}
