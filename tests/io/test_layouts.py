"""A transcript that is there is found: in any table, in a twin tree, or under an odd name."""

import os
from pathlib import Path

import numpy as np
import pytest
import soundfile

import jaxadapt as ja
from jaxadapt.io.lexicon import read_lexicon

from .. import synthetic
from .test_corpus import write

pytestmark = pytest.mark.filterwarnings("ignore::jaxadapt.Notice")
ONE, TWO = "Well, he was not.", "She had two"


def found(path):
    return [(u.id, u.speaker, u.text) for u in ja.read_corpus(path)]


@pytest.mark.parametrize("name", ["metadata-commas", "metadata-phonemes", "vctk"])
def test_the_trouble_folders_have_their_six_words(name, trouble, en_us):
    (timed,) = ja.align_corpus(en_us, trouble / name / "data").utterances.values()
    assert " ".join(x.label for x in timed.words).lower() == "she had a thin awkward figure"


@pytest.mark.parametrize("folder", ["wavs", "."])
@pytest.mark.parametrize(
    "table",
    [
        f"a1,{ONE}\na2,{TWO}",
        f'"a1","{ONE}"\n"a2","{TWO}"\n,,\nTotal,2',
        f"a1.wav\t{ONE}\t1.5\na2.wav\t{TWO}\t2,0",
        f"sep=;\nMy recordings;\n;\n Text ;File Name\n{ONE};a1.wav\n{TWO};a2.wav",
        f"Recordings of March 2024\na1|{ONE}\na2|{TWO}",
        f'file,duration,Transcription\na1.wav,1,{ONE}\na2.wav,2,"She had\ntwo"',
        f"a1|{ONE}|w\u025bl hi w\u0259z n\u0251t\na2|{TWO}|\u0283i h\u00e6d tu",
        f"a1|{ONE}|W EH L HH IY W AA Z N AA T\na2|{TWO}|SH IY HH AE D T UW",
        f"a1, {ONE}\na2, {TWO}",
        f"a1|me|{ONE}\na2|me|{TWO}",
        f"a1|{ONE}|\na2|She had 2|{TWO}",
        f'( a1 "{ONE}" )\n( a2 "{TWO}" )',
    ],
)
def test_a_table_in_any_form(table, folder, tmp_path):
    write(tmp_path / "me", {"metadata.csv": table, f"{folder}/a1.wav": "", f"{folder}/a2.wav": ""})
    assert found(tmp_path / "me") == [("a1", "me", ONE), ("a2", "me", TWO)]


@pytest.mark.parametrize("form", ["{0}, {1}, {2}", "{0}, {2}, {1}", "{1}, {0}, {2}, 1.5"])
def test_a_space_after_each_comma_keeps_the_speaker_and_the_text_apart(form, tmp_path):
    rows = [("a1", "ann", ONE), ("a2", "Bob Ray", TWO), ("a3", "ann", "Yes, she had, sir")]
    table = "\n".join(form.format(*row) for row in rows)
    write(tmp_path, {"metadata.csv": table, "a1.wav": "", "a2.wav": "", "a3.wav": ""})
    assert found(tmp_path) == rows


def test_a_word_that_opens_every_sentence_is_no_speaker(tmp_path):
    table = "a1, Well, she had\na2, Oh, he could"
    write(tmp_path / "me", {"metadata.csv": table, "a1.wav": "", "a2.wav": ""})
    assert found(tmp_path / "me") == [("a1", "me", "Well, she had"), ("a2", "me", "Oh, he could")]


@pytest.mark.parametrize(
    "header",
    [
        '"client_id"\t"path"\t"sentence"',
        " client_id \t path \tsentence ",
        "CLIENT_ID\tPath\tSentence",
    ],
)
def test_common_voices_header(header, tmp_path):
    rows = header, 'ann\ta.mp3\t"Go," he said', 'bob\tb.mp3\tHe said "go', "Total\t2"
    write(tmp_path, {"validated.tsv": "\n".join(rows)})
    assert found(tmp_path) == [("a", "ann", '"Go," he said'), ("b", "bob", 'He said "go')]


@pytest.mark.parametrize(
    "table", [f"a1|{ONE}|a door slams near the end\na2|{TWO}|too quiet", "a1|ann|no\na2|ann|go"]
)
def test_two_columns_that_could_be_the_words_need_a_header(table, tmp_path):
    write(tmp_path, {"metadata.csv": table, "wavs/a1.wav": "", "wavs/a2.wav": ""})
    with pytest.raises(ja.InputError, match=r"metadata.csv: column 2 or 3 .* add a header"):
        found(tmp_path)


def test_titles_and_totals_are_no_words_and_no_utterances(tmp_path):
    write(
        tmp_path, {"l": "Pronouncing dictionary\nhe HH IY\ntotal T OW T AH L\nwas W AA Z\nTotal: 3"}
    )
    with pytest.warns(ja.Notice, match="line 1 .* line 5"):
        assert list(read_lexicon(tmp_path / "l").entries) == ["he", "total", "was"]
    tables = {"wav.scp": "u1 a.wav", "text": "u1 one", "utt2spk": "u1 ann"}
    write(
        tmp_path, {name: f"Exported list\nutt_id value\n{x}\nTotal 1" for name, x in tables.items()}
    )
    assert found(tmp_path) == [("u1", "ann", "one")]


def test_a_column_of_remarks_in_a_kaldi_table_is_passed_over(tmp_path):
    tables = {"wav.scp": "a.wav", "text": TWO, "utt2spk": "ann"}
    write(tmp_path, {name: f"u1\t{x}\tchecked" for name, x in tables.items()})
    assert ja.read_corpus(tmp_path) == [ja.Utterance("u1", "ann", tmp_path / "a.wav", TWO)]


def test_twin_trees_with_two_microphones_and_repeated_names(tmp_path):
    sounds = {f"wav48_trimmed/{x}/1_mic{n}.flac": "" for x in ("ann", "bob") for n in (1, 2)}
    write(tmp_path, sounds | {"txt/ann/1.txt": ONE, "txt/bob/1.txt": TWO})
    assert [x[1:] for x in found(tmp_path)] == [("ann", ONE), ("bob", TWO)]


def test_a_flat_tree_of_texts_leaves_the_speakers_as_they_are(tmp_path):
    write(
        tmp_path,
        {"audio/ann/a.wav": "", "audio/bob/b.wav": "", "text/a.txt": ONE, "text/b.lab": TWO},
    )
    assert found(tmp_path) == [("a", "ann", ONE), ("b", "bob", TWO)]


@pytest.mark.parametrize(
    "other",
    [
        {"bob/1.txt": "not hers"},
        {"bob/1.wav": "", "metadata.csv": "bob/1.wav,not hers"},
        {"metadata.csv": "bob/1.wav,not hers"},
        {"durations.csv": "1.wav,3.2"},
        {"metadata.csv": "file,emotion\n1.wav,angry"},
        {"speakers.csv": "file,speaker\n1.wav,ann", "text": "\0\0\0"},
        {"notes/1.txt": "a door slams", "ann/1.old.txt": "a draft"},
    ],
)
def test_nothing_else_is_taken_for_a_transcript(other, tmp_path):
    write(tmp_path, {"ann/1.wav": "", "bob/2.wav": "", "bob/2.txt": TWO} | other)
    texts = {(u.speaker, u.path.stem): u.text for u in ja.read_corpus(tmp_path)}
    assert (texts["ann", "1"], texts["bob", "2"]) == (None, TWO)


def test_a_table_in_each_subfolder(tmp_path):
    tables = {"ann/transcripts.txt": f"1 {ONE}", "bob/etc/PROMPTS": f"bob/mfc/1 {TWO}"}
    write(tmp_path, tables | {"ann/1.wav": "", "bob/wav/1.wav": ""})
    assert found(tmp_path) == [("ann/1", "ann", ONE), ("bob/wav/1", "bob", TWO)]


def test_files_that_look_like_transcripts_are_named_with_why(tmp_path):
    files = {
        "me/take1.wav": "",
        "me/hyp.txt": "take1 one",
        "list.csv": "a,one",
        "docs/all.rtf": "",
    }
    write(tmp_path, files)
    with pytest.warns(ja.Notice) as notices:
        assert found(tmp_path) == [("take1", "me", None)]
    parts = "take1.wav", "all.rtf is of a kind", "list.csv: no column has", "hyp.txt has neither"
    assert all(part in str(notices[0].message) for part in parts)


def test_links_count_each_file_once(tmp_path):
    write(tmp_path, {"data/me/1.wav": "", "far/2.wav": "", "other/3.wav": ""})
    links = {"me/loop": "..", "me/up": "../..", "alias": "me", "you": "../far", "me/self": "self"}
    for name, target in links.items():
        (tmp_path / "data" / name).symlink_to(target)
    assert found(tmp_path / "data") == [("1", "me", None), ("2", "you", None)]


def test_a_name_that_is_not_utf_8_is_used(tone_model, tmp_path):
    (folder := tmp_path / "data" / os.fsdecode(b"Zo\xeb Li")).mkdir(parents=True)
    soundfile.write(tmp_path / "a.wav", synthetic.say(np.random.default_rng(0), "bad ab")[0], 16000)
    path = (tmp_path / "a.wav").rename(folder / os.fsdecode(b"caf\xe9.wav"))
    path.with_suffix(".txt").write_text("bad ab")
    ja.align_corpus(tone_model, tmp_path / "data", tmp_path / "out")
    assert (tmp_path / "out/words.csv").read_text().split("\n")[1].startswith("caf%E9,Zo%EB Li,bad")
    ja.warp_corpus(tone_model, tmp_path / "data", tmp_path / "warps", warps=1)
    assert Path(tmp_path / "warps").read_text().split() == ["Zo%EB_Li", "0.0000"]
