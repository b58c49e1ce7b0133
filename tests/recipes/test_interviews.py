"""Interviews, subtitles and long recordings, from their files to their words and speakers."""

import csv
import dataclasses
import fractions

import av
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.io.corpus import by_speaker

from .. import synthetic
from ..io.test_timed import grid
from .test_align import spoken

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::jaxadapt.Notice")]
TALK = "she had a thin awkward figure and at that it is hard to see how he could make money"
SUIT = "she had your dark suit in greasy wash water all year"


@pytest.fixture(scope="module")
def stock(data):
    return ja.load_model("en-us")


def rows(model, corpus, out):
    ja.align_corpus(model, corpus, out)
    return list(csv.DictReader((out / "words.csv").read_text().splitlines()))


@pytest.mark.parametrize(
    ("name", "speakers"),
    [
        ("tg-short-no-final-newline", ["Ann"] * 2),
        ("vtt-blank-after-times", ["data"] * 2),
        ("tg-handwritten", ["data"] * 2),
        ("tg-notes-tier", ["Ann"] * 2),
        ("srt-whisperx-speakers", ["SPEAKER_00", "SPEAKER_01"]),
        ("txt-fave", ["Ann Lee", "Bob Ray"]),
        ("srt-youtube-rolling", ["data"] * 2),
        ("sub-language-suffix", ["data"] * 2),
        ("mkv-audio-delay", ["data"] * 2),
    ],
)
def test_the_talk_has_its_nineteen_words(name, speakers, stock, data, tmp_path):
    words = rows(stock, data / "trouble" / name / "data", tmp_path / "out")
    assert [x["label"] for x in words] == TALK.split()
    assert [x["speaker"] for x in words] == speakers[:1] * 6 + speakers[1:] * 13
    starts = [float(words[i]["start"]) - 4 * name.startswith("mkv") for i in (0, 6)]
    assert_allclose(starts, [0.56, 3.19], atol=0.03)


@pytest.mark.parametrize("name", ["many-marks", "plus-signs"])
def test_marks_hide_no_words(name, stock, data, tmp_path):
    words = rows(stock, data / "trouble" / name / "data", tmp_path / "out")
    assert [x["label"] for x in words if x["label"] not in ("c", "plus")] == SUIT.split()


@pytest.mark.parametrize("mark", ["[music]", "[music] (laughs)", "sil", "(softly)"])
def test_a_run_of_marks_costs_little(mark, stock):
    few, many = (stock.graph(f"she {f'{mark} ' * n}had", allow_unknown=True) for n in (30, 300))
    assert many.arcs.sources.size + many.junctions[0].sources.size < 11 * (
        few.arcs.sources.size + few.junctions[0].sources.size
    )


def test_a_tune_costs_no_words_and_a_guessed_word_is_timed(stock, data, tmp_path):
    with pytest.warns(ja.Notice) as notices:
        words = rows(stock, data / "trouble/tune-first/data", tmp_path / "out")
    assert len(words) == 261 and words[0]["label"] == "NORTHANGER" and float(words[0]["start"]) > 40
    lost, guessed = (str(x.message) for x in notices if x.category is ja.Notice)
    assert "s of speech or other sound (2" in lost and "or we failed to match" in lost
    assert "NORTHANGER" in guessed and "aligned by a guess" in guessed and "left out" not in guessed


def test_every_ninth_sentence_missing_and_silence_between_readers(stock, data, tmp_path):
    readers = list(by_speaker(ja.read_corpus(data / "libri/adapt")).values())[:3]
    audio, told, clock = [], [], 0.0
    for number, u in enumerate(u for reader in readers for u in reader):
        audio.append(ja.read_audio(u.path, start=u.start, end=u.end))
        end = clock + len(audio[-1]) / 16000
        told += [(clock, end, word) for word in stock.lexicon.tokenize(u.text) if number % 9]
        audio.append(np.zeros(25 * 16000 * (number % 10 == 9)))
        clock = end + len(audio[-1]) / 16000
    soundfile.write(tmp_path / "all.wav", np.concatenate(audio), 16000)
    whole = ja.Utterance("all", "all", tmp_path / "all.wav", " ".join(x[2] for x in told))
    pieces = ja.cut_recordings(stock, [whole])
    found = [(u.start, u.end, word) for u in pieces for word in u.text.split()]
    assert len(found) == len(told)
    inside = [a < d and c < b for (a, b, _), (c, d, _) in zip(found, told, strict=True)]
    assert np.mean(inside) > 0.99


@pytest.mark.parametrize("conventions", ["sphinx", "kaldi"])
@pytest.mark.slow
def test_times_late_in_a_long_recording_have_not_drifted(conventions, tone_model, tmp_path):
    frontend = dataclasses.replace(
        tone_model.frontend, window_seconds=0.025, conventions=conventions
    )
    model = synthetic.tone_model(frontend)
    audio, starts, _ = spoken(text := "bad ab dc cad " * 4)
    soundfile.write(tmp_path / "a.wav", np.r_[audio, np.zeros(400 * 16000), audio], 16000)
    late = ja.cut_recordings(model, [ja.Utterance("a", "a", tmp_path / "a.wav", text * 2)])[-1]
    assert late.start == pytest.approx(len(audio) / 16000 + 400 + starts[0] - 0.3, abs=0.07)


def test_labels_in_a_plain_text_give_tiers_and_models(tone_model, tmp_path):
    turns = [("INTERVIEWER", "bad ab dc"), ("Mary Smith", "cad dc dc b ab"), ("INTERVIEWER", "cad")]
    parts = [spoken(text, seed)[0] for seed, (_, text) in enumerate(turns)]
    (folder := tmp_path / "data").mkdir()
    soundfile.write(folder / "talk.wav", np.concatenate(parts), 16000)
    (folder / "talk.txt").write_text("\n".join(map(": ".join, turns)))
    words = rows(tone_model, folder, tmp_path / "out")
    said = [(name, word) for name, text in turns for word in text.split()]
    assert [(x["speaker"], x["label"]) for x in words] == said
    assert '"Mary Smith - phones"' in (tmp_path / "out/talk.TextGrid").read_text()
    assert len(ja.align_corpus(tone_model, folder).utterances["talk"].words) == len(said)
    reports = ja.adapt_model(tone_model, folder, tmp_path / "models", method="map")
    assert {name: x.used for name, x in reports.items()} == {"INTERVIEWER": 2, "Mary Smith": 1}


@pytest.mark.parametrize(
    ("delay", "mixing", "channels"),
    [
        (2.0, [[0.1, 1], [0.3, 0.03]], [1, 0]),  # with crosstalk, and a quiet microphone
        (0.0, [[1, 0], [0, 1]], [0, 1]),  # both at once, so that only the words tell
        (3.0, [[1, 0.3], [1, 0.3]], [None, None]),  # the same sound on both
    ],
)
def test_each_tier_comes_from_its_own_channel(delay, mixing, channels, stock, data, tmp_path):
    talk, words = ja.read_audio(data / "trouble/txt-fave/data/talk.flac"), TALK.split()
    voices = np.random.default_rng(0).normal(0, 1e-4, (16000 * 6, 2))
    for column, start, voice in zip(voices.T, (0, delay), np.split(talk, [45760]), strict=True):
        column[int(start * 16000) :][: len(voice)] += 0.04 * voice / voice.std()
    (folder := tmp_path / "data").mkdir()
    soundfile.write(folder / "talk.wav", voices @ mixing, 16000)
    tiers = {
        "Ann": [(0, 2.9, " ".join(words[:6]))],
        "Bob": [(delay, delay + 2.9, " ".join(words[6:]))],
    }
    (folder / "talk.TextGrid").write_text(grid(**tiers))
    assert [u.channel for u in ja.cut_recordings(stock, folder)] == channels
    ann, bob = ja.align_corpus(stock, folder).utterances.values()
    assert_allclose([ann.words[0].start, bob.words[0].start], [0.56, delay + 0.33], atol=0.03)


@pytest.mark.parametrize(
    ("suffix", "codec"), [("mkv", "flac"), ("webm", "libopus"), ("mp4", "aac")]
)
@pytest.mark.parametrize("starts", [(0, 1), (4, 5), (0, 3.5), (2, 5)])
def test_sound_is_on_its_containers_clock(suffix, codec, starts, tmp_path):
    """Two seconds of sound, with a beep in the middle of each."""
    second = np.zeros((1, 48000), np.float32)
    second[0, 24000:28800] = np.sin(np.arange(4800) / 8) / 2
    with av.open(str(path := tmp_path / f"a.{suffix}"), "w") as file:
        stream, packets = file.add_stream(codec, 48000, layout="mono"), []
        for start in 0, 1:
            frame = av.AudioFrame.from_ndarray(second, "flt", "mono")
            frame.rate, frame.pts, frame.time_base = (
                48000,
                48000 * start,
                fractions.Fraction(1, 48000),
            )
            packets += stream.encode(frame)
        for packet in [*packets, *stream.encode()]:
            later = packet.pts is not None and packet.pts * packet.time_base >= 1
            if packet.pts is not None:
                packet.pts = packet.dts = packet.pts + int(
                    (starts[later] - later) / packet.time_base
                )
            file.mux(packet)
    loud = np.flatnonzero(np.abs(ja.read_audio(path)) > 0.2) / 16000
    assert_allclose(loud[np.diff(loud, prepend=-1) > 0.2], np.add(starts, 0.5), atol=0.03)
