"""Lexicons and tables as Windows, spreadsheets and terminals leave them."""

import pytest

import jaxadapt as ja
from jaxadapt.io.lexicon import read_lexicon
from jaxadapt.io.text import read_lines

from .test_corpus import write


@pytest.mark.parametrize(
    "text",
    [
        "he,HH IY\nwas,W AA Z,\n,,",
        ";;; by hand\nWord,Phones,Notes\nhe,HH IY,\nwas,W AA Z,",
        "sep=;\nWord;Pronunciation\nhe;HH IY\nwas;W AA Z",
        '"he"\t"HH IY"\n"was"\t"W AA Z"',
        "he\t1\tHH IY\nwas\t1\tW AA Z",
        "```text\n\x1b[32mhe HH IY\x1b[0m\nwas W AA Z\n```",
    ],
)
def test_a_lexicon_gives_the_clean_files_words(text, tmp_path):
    write(tmp_path, {"l": text})
    assert read_lexicon(tmp_path / "l").entries == {
        "he": (("HH", "IY"),),
        "was": (("W", "AA", "Z"),),
    }


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"HH IY\the\nW AA Z\twas", "line 1: the word must come before"),
        (b"he\tHH IY\nwas\tW AA Z\tcommon", "line 2: has a column after"),
        (b"he HH IY\nwas W AA Z\0\nan AE N", "line 2 has a NUL"),
        *(
            (f"he HH IY\n{word} W AA Z".encode(encoding), "line 2: not in UTF-8")
            for word, encoding in [
                ("слово", "cp1251"),
                ("底梆颠对", "gbk"),
                ("表イイィコ", "cp932"),
            ]
        ),
    ],
)
def test_or_a_message_with_the_line(data, message, tmp_path):
    (tmp_path / "l").write_bytes(data)
    with pytest.raises(ja.InputError, match=message):
        read_lexicon(tmp_path / "l")


def test_windows_1252_that_could_pass_for_utf_8(tmp_path):
    (tmp_path / "t").write_bytes((text := "„Gruß“ sagte er\nGruß“ für\nGruß“").encode("cp1252"))
    with pytest.warns(ja.Notice, match="Windows-1252"):
        assert [line for _, line in read_lines(tmp_path / "t")] == text.splitlines()


SHORT = (
    "café|naïve|the façade was red|señor|él está aquí|größe|für|déjà vu|crème brûlée|São Paulo|"
    "Zoë said no|à la carte|don’t|“yes” he said|smørrebrød|på|ça va|été|niño N IY N OW|£5|"
    "où est-il|città|mãe|cœur|«\xa0voilà\xa0»|CAFÉ"
)


@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_short_texts_with_a_few_accents(encoding, tmp_path):
    for text in SHORT.split("|"):
        (tmp_path / "t").write_bytes(f"{text}\r\n".encode(encoding))
        assert list(read_lines(tmp_path / "t")) == [(1, text)]


@pytest.mark.parametrize("word", ["été", "łza", "он был", "don’t", "日本"])
def test_a_file_in_two_encodings_is_refused(word, tmp_path):
    (tmp_path / "t").write_bytes(f"{word}\n".encode() + "café".encode("cp1252"))
    with pytest.raises(ja.InputError, match="line 2: not in UTF-8"):
        read_lines(tmp_path / "t")


@pytest.mark.parametrize(("name", "mark"), [("u", ";"), ("u", ","), ("smith,u", " ")])
def test_kaldi_tables(name, mark, tmp_path):
    time = "0,5" if mark == ";" else "0.5"
    rows = {
        "wav.scp": ["r", "a b.wav"],
        "segments": [name, "r", time, "2"],
        "text": [name, "he was"],
        "utt2spk": [name, "ann"],
    }
    write(tmp_path, {file: mark.join(row) for file, row in rows.items()})
    assert ja.read_corpus(tmp_path) == [
        ja.Utterance(name, "ann", tmp_path / "a b.wav", "he was", 0.5, 2, "r")
    ]
