import gzip
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import jaxadapt as ja
from jaxadapt.io.output import file_names, staged
from jaxadapt.io.text import read_lines


def tone(rate, seconds=1):
    return 0.3 * np.sin(2 * np.pi * 440 * np.arange(seconds * rate) / rate)


def write(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_text_in_any_form(tmp_path, encoding, newline, pack):
    (tmp_path / "t").write_bytes(pack(newline.join(["a\tcafé ", "", "b don’t"]).encode(encoding)))
    guess = (
        pytest.warns(ja.Notice, match="line 1: .*café") if encoding == "cp1252" else nullcontext()
    )
    with guess:
        assert list(read_lines(tmp_path / "t")) == [(1, "a\tcafé"), (3, "b don’t")]


@pytest.mark.parametrize(
    ("name", "rate", "options"),
    [
        ("a.WAV", 44100, {"subtype": "PCM_24"}),
        ("a.wav", 48000, {"subtype": "FLOAT"}),
        ("a.flac", 8000, {}),
        ("a.ogg", 44100, {}),
        ("a.mp3", 44100, {}),
        ("a.sph", 16000, {"format": "NIST"}),
    ],
)
def test_audio_is_converted_and_a_cut_file_is_named(tmp_path, name, rate, options):
    path = tmp_path / name
    soundfile.write(
        path, np.column_stack([1.5 * tone(rate, 3), 0.5 * tone(rate, 3)]), rate, **options
    )
    assert_allclose(ja.read_audio(path)[500:47000], tone(16000, 3)[500:47000], atol=0.03)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(ja.InputError, match=name):
        ja.read_audio(path)


def test_sphere_equals_its_wav_twin(data):
    assert_array_equal(*(ja.read_audio(data / f"formats/sphere/chan3.{x}") for x in ("sph", "wav")))


def test_an_overlong_utterance_says_how_to_cut_it(tmp_path):
    soundfile.write(tmp_path / "long.wav", np.zeros(21 * 60 * 100), 100)
    with pytest.raises(ja.InputError, match=r"long.wav: 21 minutes.*segments"):
        ja.read_audio(tmp_path / "long.wav")


def test_kaldi_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, dict.fromkeys(["c/d/a b.wav", "c/up.wav", "here.wav"], ""))
    write(
        tmp_path / "c/d",
        {
            "wav.scp": "r1 a b.wav\nr2\tup.wav\nr3 here.wav\nr4 touch ran |",
            "segments": "u1 r1 0.5 1\nu2 r2 0 -1\nu3 r3 0 1\nu4 r4 0 1\nu5 r1 2 1\nu6 r9 0 1",
            "utt2spk": "".join(f"u{i} s{i % 2}\n" for i in range(1, 7)),
            "text": "u1 one two",
        },
    )
    u = ja.read_corpus("c/d")
    assert u[0] == ja.Utterance("u1", "s1", Path("c/d/a b.wav"), "one two", 0.5, 1.0, "r1")
    assert all(x.path.exists() and not x.problem for x in u[:3]) and u[1].end is None
    assert "never run" in u[3].problem and not Path("ran").exists()
    assert "segments" in u[4].problem and "r9" in u[5].problem
    Path("c/d/segments").write_text("")
    with pytest.raises(ja.InputError, match="segments: empty"):
        ja.read_corpus("c/d")


@pytest.mark.parametrize(
    "text", ["<s> ONE </s> (a)\nTWO(2) (b)", "TWO(2) (b)\n<s> ONE </s>(a)", "<s> ONE </s>\nTWO(2)"]
)
def test_sphinx_list(tmp_path, text):
    write(
        tmp_path,
        {"etc/x.fileids": "set/s1/a\ns2/b", "etc/x.transcription": text, "wav/set/s1/a.flac": ""},
    )
    a, b = ja.read_corpus(tmp_path / "etc/x.fileids")
    assert a == ja.Utterance("a", "s1", tmp_path / "wav/set/s1/a.flac", "<s> ONE </s>")
    assert (b.speaker, b.text) == ("s2", "TWO(2)")


def test_plain_folder(tmp_path):
    files = {
        "ann/1.WAV": "",
        "ann/1.TXT": "one\ntwo",
        "bo/1.flac": "",
        "bo/1.lab": "x",
        "bo/._1.flac": "",
        "bo/2.mp3": "",
    }
    write(tmp_path, files)
    found = [(u.id, u.speaker, u.text) for u in ja.read_corpus(tmp_path)]
    assert found == [("ann/1", "ann", "one two"), ("bo/1", "bo", "x"), ("bo/2", "bo", None)]


def test_file_names_are_distinct_and_stay_inside():
    names = file_names(
        ["../x", "/etc", "..", "a", "A", "ok", "report.json", "a\\b", "é"], ["report.json"]
    )
    assert names["ok"] == "ok" and names["é"] == "é" and names["report.json"] != "report.json"
    assert len({name.lower() for name in names.values()}) == len(names)
    assert all(Path(name).name == name and name[0] != "." for name in names.values())


def test_failed_output_leaves_the_old_and_nothing_else(tmp_path):
    write(tmp_path, {"out/old": "kept"})
    with pytest.raises(ja.InputError, match="No space left"), staged(tmp_path / "out", True) as new:
        write(new, {"half": ""})
        raise OSError(28, "No space left on device")
    assert sorted(p.name for p in tmp_path.rglob("*")) == ["old", "out"]
