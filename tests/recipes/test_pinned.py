"""A transcript that gives a word's phones, as in `read=/R EH D/`."""

import dataclasses
import json

import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.language.tokens import read_text

from .. import synthetic

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize(
    "text",
    [
        "ab cad=/C D/ cad",
        'Ab, "Cad=/C D/," cad.',
        "ab\u2014cad=/ C\nD /\u2014cad",
        "(ab cad=/C D/) cad",
        "ab *cad=/C D/* cad",
        "ab _cad=/C D/_ cad",
        "ANN: ab \u2018cad=/C D/\u2019 cad",
    ],
)
def test_one_token_is_pinned(text):
    words = [word for token in read_text(text, synthetic.LEXICON) for word in token[0].words]
    assert [(x.text, [*x.derived]) for x in words] == [
        ("ab", []),
        ("cad", [("C", "D")]),
        ("cad", []),
    ]


@pytest.mark.parametrize(
    "text",
    ["ab/b/dc", "ab{NS}", "ab[b]", "ab=b/dc/", "ab=/b/dc", "ab =/= b/", "https://b.org/?ab=/b/"],
)
def test_other_slashes_and_brackets_pin_nothing(text):
    tokens = read_text(text, synthetic.LEXICON)
    assert tokens and not any(x.derived for token in tokens for way in token for x in way.words)


@pytest.fixture
def corpus(tmp_path):
    return ja.read_corpus(synthetic.write_corpus(tmp_path / "data", {"s": 1.0}, 4))


def retold(corpus, old, new):
    assert any(old in u.text for u in corpus)
    return [dataclasses.replace(u, text=u.text.replace(old, new)) for u in corpus]


def test_the_phones_are_aligned_and_subtitles_show_only_the_word(corpus, tone_model, tmp_path):
    """The audio has `C A D`, and the lexicon has both."""
    u = next(u for u in corpus if "cad" in u.text)
    pinned = dataclasses.replace(u, text=u.text.replace("cad", "cad=/C D/", 1))
    found = ja.align_corpus(tone_model, [pinned], tmp_path / "out", formats=["json"]).details[u.id]
    said = " ".join(synthetic.WORDS[word][0] for word in u.text.split())
    assert [x.label for x in found.words] == u.text.split()
    assert len(found.phones) == len(said.split()) - 1
    first = found.words[u.text.split().index("cad")]
    assert [x.label for x in found.phones if first.start <= x.start < first.end] == ["C", "D"]
    segments = json.loads((tmp_path / f"out/{u.id}.json").read_text())["segments"]
    assert " ".join(x["text"] for x in segments) == u.text


def test_a_pinned_word_is_adapted_on_though_the_lexicon_lacks_it(corpus, tone_model, tmp_path):
    for name, told in {"plain": corpus, "pinned": retold(corpus, "bad", "x=/B A1 D/")}.items():
        assert not ja.adapt_model(tone_model, told, tmp_path / name, method="map")["s"].unknown
    assert_allclose(
        *(ja.load_model(tmp_path / x / "s").mixtures.means for x in ("plain", "pinned"))
    )


@pytest.mark.parametrize("job", ["align", "adapt", "train"])
def test_an_unknown_phone_is_an_error(job, corpus, tone_model, tmp_path):
    told, out = retold(corpus, "bad", "bad=/B Q D/"), tmp_path / "out"
    with pytest.raises(ja.InputError, match=r"s\d: in bad=/B Q D/, .* lacks: Q\. .* A B C D"):
        if job == "train":
            ja.train_model(told, out, lexicon=synthetic.LEXICON)
        else:
            (ja.align_corpus if job == "align" else ja.adapt_model)(tone_model, told, out)
    assert not out.exists()
