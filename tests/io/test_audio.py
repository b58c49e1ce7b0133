"""Audio as people have it: formats, channels and damage."""

import warnings

import av
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import jaxadapt as ja
from jaxadapt.corpus.extraction import read_utterances

from ..shared import SENTENCE
from .test_corpus import write


def tone(rate, seconds=1):
    return 0.3 * np.sin(2 * np.pi * 440 * np.arange(seconds * rate) / rate)


def alike(a, b):
    """Of their loudness over time, which lossy codecs keep."""
    size = min(len(a), len(b)) // 800 * 800
    return np.corrcoef(*(x[:size].reshape(-1, 800).std(1) for x in (a, b)))[0, 1] > 0.95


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
        assert [
            u.id for u, _ in read_utterances(ja.read_corpus(tmp_path), ja.Frontend(), skipped)
        ] == ["1"]
    assert "2.webm: the file is cut short" in skipped["2"] and "3.xyz: not readable" in skipped["3"]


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
        list(read_utterances(ja.read_corpus(data / "timit/speech"), ja.Frontend(), {}))


@pytest.mark.parametrize("name", ["stereo-two-speakers", "segments-channel-column"])
def test_each_speaker_has_their_own_channel(name, heard):
    found, references = heard(name), heard("stereo-two-speakers")
    for own, twin in ("a1", "ra"), ("b1", "rb"):
        assert_allclose(found[own][1], references[twin][1], atol=1e-4)


def test_tags_that_are_not_in_utf_8(tmp_path):
    soundfile.write(path := tmp_path / "a.mp3", np.sin(np.arange(16000.0)) / 2, 16000)
    path.write_bytes(path.read_bytes() + b"TAGcaf\xe9".ljust(128, b"\0"))
    assert len(ja.read_audio(path)) == pytest.approx(16000, abs=1600)


def beeping_mp3(path, rate, mode, header=True):
    """Ten seconds of noise that grows, with beeps that start at 1, 5 and 9 s."""
    audio = np.random.default_rng(0).uniform(-0.1, 0.1, 10 * rate) * np.linspace(0, 1, 10 * rate)
    for second in 1, 5, 9:
        audio[second * rate :][: rate // 10] = 2 * tone(rate)[: rate // 10]
    soundfile.write(path, audio, rate, bitrate_mode=mode, compression_level=0.5)
    data = path.read_bytes()
    return bytearray(data if header else data[data.index(data[:2], 100) :])


def beeps(path):
    loud = np.flatnonzero(np.abs(ja.read_audio(path)) > 0.4) / 16000
    return loud[np.diff(loud, prepend=-1) > 0.2]


@pytest.mark.parametrize("rate", [16000, 44100])
@pytest.mark.parametrize(
    ("mode", "header", "damage", "places"),
    [
        ("CONSTANT", True, "zeros", [0.2, 0.6]),
        ("CONSTANT", True, "random", [0.2, 0.6]),
        ("CONSTANT", False, "zeros", [0.2, 0.6]),
        ("CONSTANT", False, "random", [0.2]),
        ("CONSTANT", True, "gone", [0.2]),
        ("VARIABLE", True, "zeros", [0.6]),
        ("VARIABLE", True, "random", [0.2]),
    ],
)
def test_sound_after_damage_in_an_mp3_keeps_its_time(rate, mode, header, damage, places, tmp_path):
    data = beeping_mp3(path := tmp_path / "a.mp3", rate, mode, header)
    path.write_bytes(data)
    expected, size = beeps(path), len(data) // 6
    junk = {"zeros": bytes(size), "random": np.random.default_rng(0).bytes(size), "gone": b""}
    for start in (int(place * len(data)) for place in places):
        data[start : start + size] = junk[damage]
    (path := tmp_path / "damaged.mp3").write_bytes(data)
    with pytest.warns(ja.Notice, match="damaged.mp3: is damaged within"):
        found = beeps(path)  # with a click, where a frame is only partly damaged
    assert len(expected) == 3 and np.abs(found - expected[:, None]).min(1).max() < 0.01


@pytest.mark.filterwarnings("error")
def test_the_tags_between_joined_mp3_files_are_no_damage(tmp_path):
    data = beeping_mp3(path := tmp_path / "a.mp3", 44100, "CONSTANT")
    picture = b"ID3\3\0\0\0\2\0\0" + np.random.default_rng(0).bytes(2**15)
    path.write_bytes(data + b"TAG".ljust(128, b"\0") + picture + data)
    assert_allclose(beeps(path), [1, 5, 9, 11, 15, 19], atol=0.1)


def test_segments_of_many_mp3_files_in_any_order_decode_each_once(tmp_path, monkeypatch):
    noise, opened, usual = np.random.default_rng(0).uniform(-0.3, 0.3, 48000), [], av.open
    soundfile.write(tmp_path / "whole.mp3", noise, 16000)
    for number in range(20):
        data = (tmp_path / "whole.mp3").read_bytes()
        (tmp_path / f"{number}.mp3").write_bytes(data if number else data[: len(data) // 2])
    monkeypatch.setattr(av, "open", lambda *x, **k: opened.append(x) or usual(*x, **k))
    segments = [
        ja.Utterance(f"{start}-{number}", "s", tmp_path / f"{number}.mp3", "", start, start + 1)
        for start in range(3)
        for number in range(20)
    ]
    assert (
        len(list(read_utterances(segments, ja.Frontend(), skipped := {}))) == 57
        and len(opened) == 20
    )
    assert ["cut short" in why for why in skipped.values()] == [True] * 3


@pytest.mark.parametrize("subtype", ["FLOAT", "DOUBLE"])
@pytest.mark.parametrize(("scale", "peak"), [(1, 0.3), (2**15, 0.3), (2**31, 1), (10, 1)])
def test_floats_at_another_scale_are_scaled_and_not_clipped(subtype, scale, peak, tmp_path):
    audio = np.append(tone(16000), tone(16000) / 1e4) / 0.3
    soundfile.write(path := tmp_path / "a.wav", 0.3 * scale * audio, 16000, subtype)
    assert_allclose(ja.read_audio(path), peak * audio, atol=4e-5)
    assert_array_equal(ja.read_audio(path, start=1), ja.read_audio(path)[16000:])


def test_a_click_does_not_set_the_scale_of_floats(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", np.append(tone(16000), 500), 16000, "FLOAT")
    assert_allclose(ja.read_audio(path)[:-1], tone(16000), atol=4e-5)
