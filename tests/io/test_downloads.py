"""Audio as people have it, and corpora as they are downloaded."""

import gzip
import json
import shutil
import warnings

import numpy as np
import pocketsphinx
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import jaxadapt as ja
from jaxadapt.corpus.extraction import read_utterances
from jaxadapt.io.arpa import read_arpa
from jaxadapt.io.corpora.pipes import piped_file
from jaxadapt.io.models import locate_model
from jaxadapt.io.output import file_names

from .. import synthetic
from .test_corpus import write

SENTENCE = "he was not an ill disposed young man"


@pytest.fixture
def heard(data):
    """A folder's utterances and their samples, by id. None may be skipped."""

    def read(name):
        path, skipped = data / "trouble" / name / "data", {}
        corpus = ja.read_corpus(next(path.glob("etc/*.fileids"), path))
        found = {u.id: (u, audio) for u, audio in read_utterances(corpus, 16000, skipped)}
        assert not skipped
        return found

    return read


def alike(a, b):
    """Of their loudness over time, which lossy codecs keep."""
    size = min(len(a), len(b)) // 800 * 800
    return np.corrcoef(*(x[:size].reshape(-1, 800).std(1) for x in (a, b)))[0, 1] > 0.95


def test_what_phones_and_browsers_record(heard, data, tmp_path):
    reference = heard("librispeech")["11-22-0000"][1]
    found = [*heard("m4a-mixed").values(), *heard("webm-named-wav").values()]
    assert len(found) == 4 and all(alike(x, reference) for u, x in found if u.text == SENTENCE)
    assert all(len(x) > 16000 and u.text for u, x in found)
    whole = (data / "trouble/m4a-mixed/data/me/3.webm").read_bytes()
    write(
        tmp_path,
        {"1.txt": "a", "2.txt": "a", "3.txt": "a", "3.xyz": "#EXTM3U\n1.wav", "4.txt": "a"},
    )
    (tmp_path / "1.unheard-of").write_bytes(whole)
    (tmp_path / "2.webm").write_bytes(whole[: len(whole) // 2])
    skipped = {}
    with pytest.warns(ja.Notice, match=r"4\.txt: has no recording"):
        assert [u.id for u, _ in read_utterances(ja.read_corpus(tmp_path), 16000, skipped)] == ["1"]
    assert "2.webm: the file is cut short" in skipped["2"] and "3.xyz: not readable" in skipped["3"]


def test_a_transcript_in_a_word_processors_file_is_not_called_missing(tone_model, tmp_path):
    for name in "12":
        audio, _ = synthetic.say(np.random.default_rng(0), "bad ab")
        soundfile.write(tmp_path / f"{name}.wav", audio, 16000)
    (tmp_path / "1.docx").write_bytes(b"PK")
    with pytest.warns(ja.Notice), pytest.raises(ja.InputError) as error:
        ja.accumulate_corpus(tone_model, tmp_path)
    assert "1.docx: such files are not read" in str(error.value)
    assert "2.wav: has no transcript" in str(error.value) and "1.wav: has" not in str(error.value)


def test_streamed_files_are_read_whole(heard):
    found = heard("streamed")
    seconds = {name: len(audio) / 16000 for name, (_, audio) in found.items()}
    assert seconds == pytest.approx(
        {"chained": 14.2, "joined": 14.2, "overstated": 7.1, "piped": 7.1, "vbr": 7.1}, abs=0.25
    )
    utterance, audio = found["chained"]
    assert_array_equal(ja.read_audio(utterance.path, start=9, end=10), audio[144000:160000])


def test_channels_that_cancel(heard):
    with pytest.warns(ja.Notice, match="cancel"):
        found = heard("out-of-phase")
    for name in "exact", "hiss":
        assert abs(np.corrcoef(found[name][1], found["ref"][1])[0, 1]) > 0.99


def test_an_empty_upper_band_is_noticed_and_only_that(heard, data):
    with pytest.warns(ja.Notice, match="empty upper band") as notices:
        assert len(heard("upsampled-8k")) == len(notices) == 1
    with warnings.catch_warnings(action="error"):
        list(read_utterances(ja.read_corpus(data / "timit/speech"), 16000, {}))


@pytest.mark.parametrize("name", ["stereo-two-speakers", "segments-channel-column"])
def test_each_speaker_has_their_own_channel(name, heard):
    found, references = heard(name), heard("stereo-two-speakers")
    for own, twin in ("a1", "ra"), ("b1", "rb"):
        assert_allclose(found[own][1], references[twin][1], atol=1e-4)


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
    assert [*file_names(heard("same-names"), plain=True).values()] == [
        "ann_1",
        "bob_1",
        "bob_my_take_2",
    ]
    assert all(k == v for k, v in file_names(heard("long-names"), plain=True).items())
    assert [bool(u.text) for u, _ in heard("doubled-suffix").values()] == [True, True]
    first, *others = (audio for _, audio in heard("pipes").values())
    assert len(others) == 2 and all(np.array_equal(first, x) for x in others)
    ((utterance, audio),) = heard("frame-ranges").values()
    assert (utterance.id, len(audio)) == ("a1", 48000) and "leisure" in utterance.text


@pytest.mark.filterwarnings("ignore:.*inner folders")
@pytest.mark.parametrize(
    "layout",
    [
        "ann/day1 ann/day2 bob/day1",
        "ann/read ann/free bob/read bob/free",
        "dr1/ann dr1/bob",
        "ann/kitchen bob/garden",
        "ann/interview ann/story bob/wordlist",
        "train/ann test/ann test/bob",
        "ann/2024-05-01 bob/wav",
        "session1/ann session1/bob session2/ann session2/bob",
    ],
)
def test_speakers_in_nested_folders(layout, tmp_path):
    write(tmp_path, {f"{folder}/1.wav": "" for folder in layout.split()})
    assert {u.speaker for u in ja.read_corpus(tmp_path)} == {"ann", "bob"}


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
        ((u, audio),) = read_utterances(ja.read_corpus(path), 16000, {})
        assert u == ja.Utterance("u", "s", tmp_path / "call.wav", "hi", 0.5, 1.5, "r", channel=1)
        assert audio.tolist() == [0.5] * 16000
    (tmp_path / "cuts.jsonl.gz").write_text('{"id": 1}')
    with pytest.raises(ja.InputError, match=r"cuts.jsonl.gz: not a Lhotse manifest"):
        ja.read_corpus(tmp_path / "cuts.jsonl.gz")


def test_json_settings_and_none_at_all(data, tmp_path):
    folder = shutil.copytree(
        locate_model("en-us"),
        tmp_path / "m",
        ignore=shutil.ignore_patterns("feat.params", "noisedict"),
    )
    with (
        pytest.warns(ja.Notice, match="no feat.params"),
        pytest.raises(ja.InputError, match="streams"),
    ):
        ja.load_model(folder)
    for file in (data / "trouble/json-settings/model").iterdir():
        shutil.copyfile(file, folder / file.name)
    model = ja.load_model(folder)
    assert (model.frontend.highest_hz, model.frontend.filters) == (
        3700,
        20,
    ) and "[NOISE]" in model.lexicon.entries


def test_a_small_tied_model_with_other_cepstra_runs_in_pocketsphinx(tone_model, tmp_path):
    frontend, rng = ja.Frontend(cepstra=10), np.random.default_rng(0)
    mixtures = ja.Mixtures(
        rng.normal(size=(5, 2, 30)), np.ones((5, 2, 30)), np.full((15, 2), 0.5), np.arange(15) // 3
    )
    ja.export_sphinx(
        ja.Model(frontend, mixtures, tone_model.topology, tone_model.lexicon), out := tmp_path / "m"
    )
    decoder = pocketsphinx.Decoder(
        hmm=str(out), dict=str(out / "lexicon.dic"), lm=None, loglevel="FATAL"
    )
    assert (decoder.config["topn"], decoder.config["ceplen"]) == (2, 10)
    decoder.set_align_text("ab")
    decoder.start_utt()
    decoder.process_raw(np.int16(32767 * synthetic.say(rng, "ab")[0]).tobytes(), full_utt=True)
    decoder.end_utt()
    with (out / "feat.params").open("a") as file:
        file.write("-verbose yes -doublebw 0 -vad_threshold 2.0 -varfloor 0.0001")
    assert ja.load_model(out).frontend == frontend


def test_a_binary_language_model_says_how_to_convert_it():
    with pytest.raises(ja.InputError, match=r"lm\.bin: a binary .* pocketsphinx_lm_convert"):
        read_arpa(locate_model("en-us").parent / "en-us.lm.bin")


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


def test_an_id_is_one_column(tmp_path):
    lists = {"etc/a.fileids": "s/my take", "etc/a.transcription": "hi (my take)"}
    write(tmp_path, lists | {"wav/s/my take.wav": ""})
    assert [(u.id, u.text) for u in ja.read_corpus(tmp_path / "etc/a.fileids")] == [
        ("my_take", "hi")
    ]


def test_tags_that_are_not_in_utf_8(tmp_path):
    soundfile.write(path := tmp_path / "a.mp3", np.sin(np.arange(16000.0)) / 2, 16000)
    path.write_bytes(path.read_bytes() + b"TAGcaf\xe9".ljust(128, b"\0"))
    assert len(ja.read_audio(path)) == pytest.approx(16000, abs=1600)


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


def test_an_mp3_with_a_hole_is_noticed(tmp_path):
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, 160000)
    soundfile.write(path := tmp_path / "a.mp3", noise, 16000)
    data, fifth = bytearray(path.read_bytes()), path.stat().st_size // 5
    data[2 * fifth : 3 * fifth] = bytes(fifth)
    path.write_bytes(data)
    with pytest.warns(ja.Notice, match="a.mp3: is damaged within"):
        ja.read_audio(path)


def test_a_top_folder_stays_the_speaker_and_a_doubt_is_noticed(tmp_path):
    write(tmp_path, {"ann/kitchen/1.wav": "", "ann/garden/2.wav": ""})
    with pytest.warns(ja.Notice, match="took ann for one speaker; if garden and kitchen"):
        assert {u.speaker for u in ja.read_corpus(tmp_path)} == {"ann"}
