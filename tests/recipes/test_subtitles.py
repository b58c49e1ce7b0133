"""Transcripts as people have them go in, and their own text comes back with its times."""

import csv
import html
import json
import re

import av
import numpy as np
import pocketsphinx
import pytest
import soundfile
from numpy.testing import assert_allclose
from praatio import textgrid

import jaxadapt as ja
from jaxadapt.cli.main import run

from ..io.test_timed import grid, subtitles
from .test_align import spoken

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::jaxadapt.Notice")]
FORMATS = "srt", "vtt", "json"
SAMPLES = (
    "heading-colon roman-chapter date-ordinal line-hyphens footnotes verse-numbers markdown "
    "stamps-youtube srt-in-txt srt-late elan-tab columns-extra elan-eaf chat-cha word-docx "
    "whisper-tsv nemo-manifest"
)


@pytest.fixture(scope="module")
def aligner(data):
    return ja.Aligner("en-us")


def words_of(model, corpus):
    return [x for timed in ja.align_corpus(model, corpus).utterances.values() for x in timed.words]


def assert_same(found, expected, atol=0.03):
    assert [x.label for x in found] == [x.label for x in expected]
    assert_allclose([x[:2] for x in found], [x[:2] for x in expected], atol=atol)


@pytest.mark.parametrize("name", SAMPLES.split())
def test_a_sample_gives_the_words_and_times_of_its_plain_text(name, aligner, data):
    corpus = ja.read_corpus(data / "trouble" / name / "data")
    plain = ja.Utterance(
        "a", "a", corpus[0].path, (data / "trouble" / name / "spoken.txt").read_text()
    )
    assert_same(words_of(aligner.model, corpus), words_of(aligner.model, [plain]))


def test_a_numeral_is_one_token_over_three_words(aligner, data):
    timed = aligner(data / "trouble/date-ordinal/data/talk.flac", " JUNE 11,\n“1967”.")
    assert [x[:2] for x in timed.written] == [("JUNE", 1), ("11,", 6), *[("“1967”.", 10)] * 3]


def test_a_label_that_is_read_aloud_is_timed_in_a_recording_that_is_cut(aligner, data):
    folder = data / "trouble/srt-late"
    plain = (folder / "spoken.txt").read_text()
    text = plain.replace("i must decide", "I MUST DECIDE:").replace("all that", "\nALL THAT:")
    text = text.replace("the woman", "\nJOHN: the woman")
    assert_same(*(aligner(folder / "data/talk.opus", x).words for x in (text, plain)), atol=0.05)


def test_an_aside_that_the_text_lacks_moves_no_word(aligner, data):
    folder = data / "trouble/word-docx"
    talk, text = ja.read_audio(folder / "data/talk.flac"), (folder / "spoken.txt").read_text()
    aside = ja.read_audio(data / "trouble/date-ordinal/data/talk.flac", start=0.6, end=1.4)
    timed = aligner(np.insert(talk, 46400, aside * talk.std() / aside.std()), text)
    moved = [(a + 0.8 * (a > 2.9), b + 0.8 * (a > 2.9), x) for a, b, x in aligner(talk, text).words]
    assert_same(timed.words, [ja.Interval(*x) for x in moved], atol=0.05)
    assert_allclose([x[:2] for x in timed.untranscribed], [(2.9, 3.7)], atol=0.15)


def test_words_with_a_strong_accent_are_not_taken_for_an_aside(aligner, data):
    path = data / "ocean/adapt/audio/096220011.flac"
    text = "then they were at the same thing again"
    peer = pocketsphinx.Decoder(lm=None, bestpath=False)
    peer.set_align_text(text)
    peer.start_utt()
    peer.process_raw(soundfile.read(path, dtype="int16")[0].tobytes(), full_utt=True)
    peer.end_utt()
    heard = [x for x in peer.seg() if x.word != "<sil>"]
    words = [ja.Interval(x.start_frame / 100, (x.end_frame + 1) / 100, x.word) for x in heard]
    assert_same(aligner(path, text).words, words, atol=0.05)


def recording(folder, text, seed=0):
    audio, starts, _ = spoken(text, seed)
    folder.mkdir(exist_ok=True)
    soundfile.write(folder / "talk.wav", audio, 16000)
    return len(audio) / 16000, starts


def as_ffmpeg_shows(path):
    """Each cue's start, end and text, through FFmpeg's demuxer and decoder."""
    with av.open(str(path)) as file:
        for packet in file.demux():
            for shown in packet.decode() if packet.size else ():
                # It gives the text as ASS, with braces escaped.
                text = shown.ass.decode().split(",", 8)[8].replace("\\N", "\n")
                text = text.replace("\\{{}", "{").replace("\u2060", "")
                yield packet.pts / 1000, (packet.pts + packet.duration) / 1000, text


def segments_of(folder):
    """The JSON's segments, which SRT and WebVTT must match in their text and times."""
    segments = json.loads((folder / "talk.json").read_text("utf-8"))["segments"]
    expected = [(x["start"], x["end"], x["text"]) for x in segments]
    for kind in "srt", "vtt":
        assert list(as_ffmpeg_shows(folder / f"talk.{kind}")) == expected
    return segments


@pytest.mark.parametrize("seed", range(12))
def test_the_written_tokens_give_the_text_back(seed, tone_model, tmp_path):
    rng = np.random.default_rng(seed)
    said = rng.choice(["bad", "ab", "dc", "cad"], 10 + 4 * seed)
    forms = ["{}"] * 9 + ["{},", "{}.", "“{}”", "<b>{}</b>", "{}?!", "{}…", "{}.[4]", "**{}**"]
    unsaid = ["—", "-->", "<i>", "[door slams]", "\n\n12\n\n", "\nANN:", "{\\an8}", "(ab)", "<3>"]
    text = ""
    for word in said:
        if rng.random() < 0.2:
            text += f"{rng.choice(unsaid)} "
        word = rng.choice([word, word.upper(), word.title(), f"{word[0]}-\n{word[1:]}"])
        text += rng.choice(forms).format(word) + rng.choice([" ", " ", " ", "  ", "\n", "\u00a0"])
    recording(tmp_path, " ".join(said), seed)
    corpus = [ja.Utterance("talk", "me", tmp_path / "talk.wav", text)]
    timed = ja.align_corpus(tone_model, corpus, tmp_path / "out", formats=FORMATS).details["talk"]
    assert [x.label for x in timed.words if x.label in said] == list(said)
    segments = segments_of(tmp_path / "out")
    tokens = [token for segment in segments for token in segment["words"]]
    assert " ".join(x["word"] for x in tokens) == " ".join(text.split())
    assert " ".join(x["text"] for x in segments).split() == text.split()
    lines = [x["text"].split("\n") for x in segments]
    assert all(len(x) <= 2 and max(map(len, x)) <= 42 for x in lines)
    assert np.diff([x[edge] for x in tokens for edge in ("start", "end")]).min() >= 0
    stamped = re.findall(r"<00:00:([\d.]+)>([^<]+)", (tmp_path / "out/talk.vtt").read_text("utf-8"))
    stamps = [(float(time), html.unescape(word).split()) for time, word in stamped]
    for word, token in zip(timed.words, timed.written, strict=True):
        assert (pytest.approx(word.start, abs=0.005), token.text.split()) in [
            (time, own[: len(token.text.split())]) for time, own in stamps
        ]


@pytest.mark.parametrize(("shift", "stretch"), [(0, 1), (30, 1), (3, 1.05)])
def test_given_cues_keep_their_text_and_get_new_times(shift, stretch, tone_model, tmp_path):
    texts = [
        "ANN: Bad ab,\ndc cad.",
        "[music]",
        "ANN: dc dc\nBOB: cad ab",
        "BOB:" + " bad cad dc" * 9,
    ]
    said = re.findall(r"\b(?:bad|ab|dc|cad)\b", " ".join(texts).lower())
    seconds, _ = recording(tmp_path / "data", " ".join(said))
    words = ja.Aligner(tone_model)(tmp_path / "data/talk.wav", " ".join(said)).words
    pause = words[3].end, words[4].start
    spans = [(words[0].start, pause[0]), pause, (pause[1], words[7].end), (words[8].start, seconds)]
    cues = [
        (a * stretch + shift, b * stretch + shift, x)
        for (a, b), x in zip(spans, texts, strict=True)
    ]
    (tmp_path / "data/talk.srt").write_text(subtitles(*cues))
    ja.save(tone_model, tmp_path / "model")
    folders = [str(tmp_path / x) for x in ("model", "data", "out")]
    assert run(["align", *folders, "--format", *FORMATS]) == 0
    segments = segments_of(tmp_path / "out")
    assert [x["text"] for x in segments] == texts
    assert_allclose([x["start"] for x in segments], [a for a, _ in spans], atol=0.04)
    assert [x["speaker"] for x in segments[2]["words"]] == ["ANN"] * 3 + ["BOB"] * 3


def test_plain_text_is_broken_at_sentences_and_keeps_what_was_not_found(aligner, data, tmp_path):
    folder = data / "trouble/srt-late"
    unread = "Mr. Jones never read this whole sentence."
    text = (folder / "spoken.txt").read_text().replace(" all that", f". {unread} All that")
    corpus = [ja.Utterance("talk", "me", folder / "data/talk.opus", text)]
    ja.align_corpus(aligner.model, corpus, tmp_path / "out", formats=FORMATS)
    segments = segments_of(tmp_path / "out")
    assert " ".join(x["text"] for x in segments).split() == text.split()
    at = [x["text"] for x in segments].index(unread)
    before, lost, after = segments[at - 1 : at + 2]
    assert before["end"] <= lost["start"] < lost["end"] <= after["start"]
    assert {x["score"] for x in lost["words"]} == {0} and after["text"].startswith("All that")


def test_a_tier_of_single_words_is_aligned_as_a_whole(aligner, data, tmp_path):
    folder = data / "trouble/word-docx"
    soundfile.write(tmp_path / "talk.wav", talk := ja.read_audio(folder / "data/talk.flac"), 16000)
    words = aligner(talk, (folder / "spoken.txt").read_text()).words
    (tmp_path / "talk.TextGrid").write_text(
        grid(words=[(a + 0.1, b + 0.1, x) for a, b, x in words])
    )
    assert_same(words_of(aligner.model, tmp_path), words)


def test_a_title_above_time_stamps_is_not_speech(aligner, data, tmp_path):
    folder = data / "trouble/word-docx"
    soundfile.write(tmp_path / "talk.wav", talk := ja.read_audio(folder / "data/talk.flac"), 16000)
    plain = (folder / "spoken.txt").read_text()
    text = plain.replace(" and", "\n\nBob  0:03\nand")
    (tmp_path / "talk.txt").write_text(f"Interview with my mother\n\nAnn  0:00\n{text}")
    assert_same(words_of(aligner.model, tmp_path), aligner(talk, plain).words)


def test_subtitles_of_another_recording_are_refused(aligner, data, tmp_path):
    talk = ja.read_audio(data / "trouble/word-docx/data/talk.flac")
    soundfile.write(tmp_path / "talk.wav", talk, 16000)
    (tmp_path / "talk.srt").write_text(subtitles((30, 35, "purple elephants rumble onward " * 6)))
    with pytest.raises(ja.InputError, match="no utterance can be used"):
        ja.align_corpus(aligner.model, tmp_path)


def test_tiers_keep_their_order(tone_model, tmp_path):
    seconds, _ = recording(tmp_path / "data", "bad ab dc cad dc dc cad ab")
    tiers = {
        "Zoe": [(seconds / 2, seconds, "dc dc cad ab")],
        "Ann": [(0, seconds / 2, "Bad, ab dc cad")],
    }
    (tmp_path / "data/talk.TextGrid").write_text(grid(**tiers))
    ja.align_corpus(tone_model, tmp_path / "data", tmp_path / "out")
    names = textgrid.openTextgrid(str(tmp_path / "out/talk.TextGrid"), False).tierNames
    assert names[:4] == ("Zoe - words", "Zoe - phones", "Ann - words", "Ann - phones")
    first = next(csv.DictReader((tmp_path / "out/words.csv").read_text().splitlines()))
    assert (first["label"], first["written"]) == ("bad", "Bad,")
    with pytest.raises(ja.InputError, match="srt, vtt, json"):
        ja.align_corpus(tone_model, tmp_path / "data", tmp_path / "other", formats=["ass"])
