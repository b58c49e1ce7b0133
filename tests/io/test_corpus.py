import gzip
import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import soundfile

import jaxadapt as ja
from jaxadapt.corpus.extraction import read_utterances
from jaxadapt.io.corpora.pipes import piped_file
from jaxadapt.io.output import file_names, staged
from jaxadapt.io.text import read_lines

from .. import synthetic
from ..shared import SENTENCE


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
    assert found == [("ann/1", "ann", "one\ntwo"), ("bo/1", "bo", "x"), ("bo/2", "bo", None)]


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


def test_a_transcript_in_a_word_processors_file_is_not_called_missing(tone_model, tmp_path):
    for name in "12":
        audio, _ = synthetic.say(np.random.default_rng(0), "bad ab")
        soundfile.write(tmp_path / f"{name}.wav", audio, 16000)
    (tmp_path / "1.odt").write_bytes(b"PK")
    with pytest.warns(ja.Notice), pytest.raises(ja.InputError) as error:
        ja.accumulate_corpus(tone_model, tmp_path)
    assert "1.odt: such files are not read" in str(error.value)
    assert "2.wav: has no transcript" in str(error.value) and "1.wav: has" not in str(error.value)


@pytest.mark.filterwarnings("ignore:.*inner folders")
@pytest.mark.parametrize(
    ("name", "speaker"),
    [("librispeech", "11"), ("ljspeech", "data"), ("commonvoice", "abc"), ("timit", "FAAA0")],
)
def test_corpora_as_downloaded(name, speaker, heard):
    ((utterance, audio),) = heard(name).values()
    assert (utterance.speaker, utterance.text.lower().strip(".")) == (speaker, SENTENCE)
    assert len(audio) == pytest.approx(47840, abs=1600)


def test_the_other_layouts(heard):
    with pytest.warns(ja.Notice, match="speakers: ann bob"):
        assert [u.speaker for u, _ in heard("nested-speakers").values()] == [
            "ann",
            "ann",
            "bob",
            "bob",
        ]
    turns = [u for u, _ in heard("textgrid").values()]
    assert len({u.speaker for u in turns}) == 2 and all(
        u.text and u.recording == "talk" for u in turns
    )
    assert [*file_names(heard("same-names")).values()] == [
        "ann_1",
        "bob_1",
        "bob_my_take_2",
    ]
    assert all(k == v for k, v in file_names(heard("long-names")).items())
    assert [bool(u.text) for u, _ in heard("doubled-suffix").values()] == [True, True]
    first, *others = (audio for _, audio in heard("pipes").values())
    assert len(others) == 2 and all(np.array_equal(first, x) for x in others)
    ((utterance, audio),) = heard("frame-ranges").values()
    assert (utterance.id, len(audio)) == ("a1", 48000) and "leisure" in utterance.text


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("/kaldi/tools/sph2pipe -f wav -p -c 2 'a b.sph' ", ("a b.sph", 1)),
        ("sox a.wav -r 16000 -t wav - remix 2", ("a.wav", 1)),
        ("flac -cds a.flac | sox -t wav - -t wav -r 8k -", ("a.flac", None)),
        ("ffmpeg -i a.mp3 -f wav -ar 16000 -ac 1 -", ("a.mp3", None)),
        ("sox a.wav -t wav - speed 0.9", None),
        ("sox -r 8000 a.wav -t wav -", None),
        ("sph2pipe -f wav -t 1:2 a.sph", None),
        ("cat $(touch ran)", None),
    ],
)
def test_only_pipes_that_just_decode_are_understood(command, expected):
    assert piped_file(command) == expected


def test_lhotse_manifests(tmp_path):
    soundfile.write(tmp_path / "call.wav", np.tile([0.25, 0.5], (32000, 1)), 16000)
    recording = {"id": "r", "sources": [{"type": "file", "channels": [0, 1], "source": "call.wav"}]}
    said = {
        "id": "u",
        "recording_id": "r",
        "start": 0.5,
        "duration": 1,
        "channel": 1,
        "text": "hi",
        "speaker": "s",
    }
    cut = {"start": 0.25, "recording": recording, "supervisions": [said | {"start": 0.25}]}
    for name, entry in ("x_recordings_dev", recording), ("x_supervisions_dev", said), ("cuts", cut):
        (tmp_path / f"{name}.jsonl.gz").write_bytes(gzip.compress(json.dumps(entry).encode()))
    for path in tmp_path, tmp_path / "cuts.jsonl.gz":
        ((u, audio),) = read_utterances(ja.read_corpus(path), ja.Frontend(), {})
        assert u == ja.Utterance("u", "s", tmp_path / "call.wav", "hi", 0.5, 1.5, "r", channel=1)
        assert audio.tolist() == [0.5] * 16000
    (tmp_path / "cuts.jsonl.gz").write_text('{"id": 1}')
    with pytest.raises(ja.InputError, match=r"cuts.jsonl.gz: not a Lhotse manifest"):
        ja.read_corpus(tmp_path / "cuts.jsonl.gz")


def test_nemo_manifests(tmp_path):
    rows = [
        {"audio_filepath": "wav/ann/1.wav", "duration": 2.5, "text": "one"},
        {
            "audio_filepath": str(tmp_path / "wav/bob/1.wav"),
            "offset": 0,
            "duration": 1,
            "text": "a",
        },
        {"audio_filepath": "wav/bob/1.wav", "offset": 1, "duration": 2, "text": "b", "speaker": 7},
    ]
    write(tmp_path, {"wav/ann/1.wav": "", "wav/bob/1.wav": "", "other.json": "{}"})
    write(tmp_path, {"train.json": "\n".join(map(json.dumps, rows))})
    for path in tmp_path, tmp_path / "train.json":
        assert [(u.recording, u.speaker, u.text, u.start, u.end) for u in ja.read_corpus(path)] == [
            ("ann/1", "ann", "one", 0, None),
            ("bob/1", "bob", "a", 0, 1),
            ("bob/1", "7", "b", 1, 3),
        ]


def test_null_in_a_manifest_is_the_same_as_nothing(tmp_path):
    nulls = dict.fromkeys(["speaker", "speaker_id", "offset", "text"])
    rows = [
        nulls | {"audio_filepath": "ann/1.wav", "duration": 2.5},
        nulls | {"audio_filepath": "bob/1.wav"},
        nulls | {"audio_filepath": "bob/2.wav", "speaker_id": 0},
    ]
    write(tmp_path, {"train.json": "\n".join(map(json.dumps, rows))})
    assert [(u.id, u.speaker, u.text, u.end) for u in ja.read_corpus(tmp_path)] == [
        ("ann/1", "ann", None, None),
        ("bob/1", "bob", None, None),
        ("bob/2", "0", None, None),
    ]


def test_tables_and_lists_that_only_resemble_a_layout(tmp_path):
    table = "audio_file|text|speaker_name\nwavs/a.wav|one|ann\n||\n" + '"b"|"two"|"bob"'
    write(tmp_path / "coqui", {"metadata.csv": table, "wavs/a.wav": "", "wavs/b.wav": ""})
    plain = {"ann/a.wav": "", "ann/a.txt": "one", "bob/b.wav": "", "bob/b.txt": "two"}
    write(tmp_path / "plain", plain | {"all.trans.txt": "a one"})
    for name in "coqui", "plain":
        found = [(u.speaker, u.text) for u in ja.read_corpus(tmp_path / name)]
        assert found == [("ann", "one"), ("bob", "two")]


@pytest.mark.parametrize(
    "table",
    [
        "wavs/ann/1.wav|one thing\nwavs/bob/1.wav|two things",
        "ann/1|one thing|ann\nbob/1|two things|bob",
        "x/wavs/ann/1.wav|ann|one thing\nbob/1|bob|two things",
    ],
)
def test_tables_for_synthesis_with_several_speakers(table, tmp_path):
    write(tmp_path, {"metadata.csv": table, "wavs/ann/1.wav": "", "wavs/bob/1.wav": ""})
    assert ja.read_corpus(tmp_path) == [
        ja.Utterance(f"{name}/1", name, tmp_path / f"wavs/{name}/1.wav", text)
        for name, text in (("ann", "one thing"), ("bob", "two things"))
    ]
    write(tmp_path, {"metadata.csv": "ann/1|hello\nann/1|bye"})
    with pytest.raises(ja.InputError, match="two utterances are called 'ann/1'"):
        ja.read_corpus(tmp_path)


def test_an_id_is_one_column(tmp_path):
    lists = {"etc/a.fileids": "s/my take", "etc/a.transcription": "hi (my take)"}
    write(tmp_path, lists | {"wav/s/my take.wav": ""})
    assert [(u.id, u.text) for u in ja.read_corpus(tmp_path / "etc/a.fileids")] == [
        ("my_take", "hi")
    ]


def test_webvtt_keeps_voices_and_real_repeats_but_not_rolling_lines(tmp_path):
    cues = {
        "00:01.000 --> 00:02.000": "No.",
        "00:05.000 --> 00:06.000": "No.\nI will not.",
        "00:06.000 --> 00:07.000": "I will not.\n<i>Ever.</i>",
        "00:08.000 --> 00:09.000": "<v.loud Ann>hello\nthere</v> <v Bob>good day",
    }
    text = "WEBVTT\n\n" + "".join(f"{times}\n{words}\n\n" for times, words in cues.items())
    write(tmp_path / "me", {"a.wav": "", "a.vtt": text})
    assert [(u.speaker, u.text) for u in sorted(ja.read_corpus(tmp_path), key=lambda u: u.id)] == [
        *(("me", x) for x in ("No.", "No.\nI will not.", "Ever.")),
        ("Ann", "hello\nthere"),
        ("Bob", "good day"),
    ]
