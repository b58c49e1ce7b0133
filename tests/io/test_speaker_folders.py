"""Which of a corpus's nested folders are taken for its speakers."""

import warnings

import pytest

import jaxadapt as ja

from .test_corpus import write


@pytest.mark.filterwarnings("ignore:.*inner folders")
@pytest.mark.parametrize(
    "layout",
    [
        "ann/day1 ann/day2 bob/day1",
        "ann/read ann/free bob/read bob/free",
        "dr1/ann dr1/bob",
        "ann/kitchen bob/garden",
        "ann/interview ann/story bob/wordlist",
        "train/ann test/bob",
        "ann/2024-05-01 bob/wav",
        "session1/ann session2/bob",
    ],
)
def test_speakers_in_nested_folders(layout, tmp_path):
    write(tmp_path, {f"{folder}/1.wav": "" for folder in layout.split()})
    assert {u.speaker for u in ja.read_corpus(tmp_path)} == {"ann", "bob"}


@pytest.mark.filterwarnings("ignore:.*inner folders")
@pytest.mark.parametrize(
    ("layout", "speakers"),
    [
        ("female/01 male/01 male/02", "female-01 male-01 02"),
        ("men/01 women/01", "men-01 women-01"),
        ("train/ann test/ann test/bob", "train-ann test-ann bob"),
        ("session1/a/wav session2/a/wav", "session1-a session2-a"),
        ("train/female train/male", "female male"),
    ],
)
def test_two_folders_are_never_one_speaker(layout, speakers, tmp_path):
    write(tmp_path, {f"{folder}/1.wav": "" for folder in layout.split()})
    assert {u.speaker for u in ja.read_corpus(tmp_path)} == set(speakers.split())


@pytest.mark.parametrize(
    ("table", "audio", "row"), [("etc/a.fileids", "wav", "{}"), ("metadata.csv", "wavs", "{}|hi")]
)
def test_nor_are_they_in_a_list(table, audio, row, tmp_path):
    names = "female/01/a", "male/01/b"
    write(tmp_path, {f"{audio}/{name}.wav": "" for name in names})
    write(tmp_path, {table: "\n".join(map(row.format, names))})
    assert [u.speaker for u in ja.read_corpus(tmp_path / table)] == ["female-01", "male-01"]


def test_speakers_and_recordings_are_never_lost_in_silence(tmp_path):
    names = [f"TIMIT/{x}/SA1" for x in ("TRAIN/DR1/FCJF0", "TEST/DR2/MDAB0")]
    write(tmp_path / "a", {f"{x}.{kind}": "0 46797 She" for x in names for kind in ("WAV", "TXT")})
    with warnings.catch_warnings(action="error"):
        assert {u.speaker for u in ja.read_corpus(tmp_path / "a")} == {"FCJF0", "MDAB0"}
    write(tmp_path / "b", {"study/audio/ann/1.wav": "", "study/audio/bob/1.wav": ""})
    with pytest.warns(ja.Notice, match="if ann and bob in it are speakers"):
        ja.read_corpus(tmp_path / "b")
    chapter = {"1/2/1-2.trans.txt": "1-2-0 HI", "1/2/1-2-0.flac": ""}
    write(tmp_path / "c", chapter | {"me/1.wav": "", "me/1.txt": "hi"})
    with pytest.warns(ja.Notice, match=r"no \.trans\.txt: .*me$"):
        assert [u.id for u in ja.read_corpus(tmp_path / "c")] == ["1-2-0"]


def test_a_top_folder_stays_the_speaker_and_a_doubt_is_noticed(tmp_path):
    write(tmp_path, {"ann/kitchen/1.wav": "", "ann/garden/2.wav": ""})
    with pytest.warns(ja.Notice, match="took ann for one speaker; if garden and kitchen"):
        assert {u.speaker for u in ja.read_corpus(tmp_path)} == {"ann"}
