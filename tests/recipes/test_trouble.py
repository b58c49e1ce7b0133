"""Small corpora that go wrong: their words, and speech that does not match its text."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pocketsphinx
import pytest
import soundfile
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.cli.main import run
from jaxadapt.io.lexicon import read_lexicon

from .. import synthetic

SENTENCE = "he was not an ill disposed young man"


@pytest.fixture(scope="module")
def trouble(data):
    return data / "trouble"


@pytest.fixture(scope="module")
def english(data):
    return ja.load_model("en-us")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def both(trouble, english):
    """Aligns a folder and adapts on it. Gives what was aligned, and the one speaker's report."""

    def call(name, **options):
        if (trouble / name / "lex.dic").exists():
            options["lexicon"] = trouble / name / "lex.dic"
        folder = trouble / name / "data"
        (report,) = ja.adapt_model(english, folder, "out", method="map", **options).values()
        return ja.align_corpus(english, folder, **options), report

    return call


def said(aligned):
    return {k: " ".join(w.label for w in x.words) for k, x in aligned.utterances.items()}


def test_unknown_word(both, trouble, english):
    with pytest.warns(ja.Notice, match="not in the lexicon: dashwoode"):
        aligned, report = both("unknown-word")
    right = [u for u in ja.read_corpus(trouble / "missing-sentence/data") if u.id == "ref"]
    expected = ja.align_corpus(english, right).utterances["ref"].words
    assert_allclose(
        [w[:2] for w in aligned.utterances["chapter"].words], [w[:2] for w in expected], atol=0.03
    )
    assert report.used == 1 and report.unknown == {"dashwoode": ["chapter"]}
    guess = read_lexicon("out/unknown-words.dic").entries
    assert guess == {"dashwoode": english.lexicon.entries["dashwood"]}


def test_noise_marks(both):
    aligned, report = both("noise-marks")
    words = said(aligned)
    assert report.used == 12 and not report.unknown and not aligned.doubted
    assert words.pop("inaud") == "he was not [inaudible] young man"
    assert {text.removeprefix("[NOISE] ") for text in words.values()} == {SENTENCE}
    covering, plain = (aligned.utterances[name].words for name in ("inaud", "label"))
    assert_allclose(covering[3][:2], [plain[3].start, plain[5].end], atol=0.08)


def test_symbols(both):
    aligned, report = both("symbols")
    words = said(aligned)
    assert report.used == 5 and words["amp"] == words["ref"]
    assert (words["num"], words["at"]) == ("ten of clubs", "ten at clubs")
    assert words["pct"] in ("five percent", "five per cent")


def test_text_forms(both):
    aligned, report = both("text-forms")
    words = said(aligned)
    assert report.used == len(words) == 8 and "youngling's" in words["clitic"]
    assert {words[name] for name in ("comma", "dash", "hyphen", "quote", "variant")} == {SENTENCE}


def test_accents(both):
    aligned, report = both("accents")
    assert report.used == len(aligned.utterances) == 5 and not report.unknown


def test_extra_lexicon(both, trouble):
    aligned, report = both("extra-lexicon", add_words=trouble / "extra-lexicon/extra.dic")
    assert not report.unknown and "dashwoode" in said(aligned)["1"]
    assert ja.load_model("out/me").lexicon.entries["dashwoode"] == (
        ("D", "AE", "SH", "W", "UH", "D"),
    )


def test_digit_phones(trouble):
    entries = read_lexicon(trouble / "digit-phones/lex.dic").entries
    assert [" ".join(way) for (way,) in entries.values()] == ["9 f", "2", "1 n", "1 n s @"]


def test_stress_marks(trouble):
    assert run(["export", "en-us", "out", "--lexicon", str(trouble / "stress-marks/lex.dic")]) == 0
    decoder = pocketsphinx.Decoder(hmm="out", dict="out/lexicon.dic", lm=None, loglevel="FATAL")
    found = [decoder.lookup_word(word) for word in ("go", "forward", "ten", "meters", "[laughter]")]
    assert found == ["G OW", "F AO R W ER D", "T EH N", "M IY T ER Z", "+NSN+"]


def test_cyrillic(both, trouble):
    with pytest.raises(ja.InputError, match=r"lex.dic, line 2: .*encoding"):
        both("cyrillic")
    assert "1.txt, line 1: not in UTF-8" in ja.read_corpus(trouble / "cyrillic/data")[0].problem


def test_stray_byte(both):
    with pytest.warns(ja.Notice, match=r"lex.dic, line 9: .*'café'"):
        aligned, report = both("stray-byte")
    assert said(aligned) == {"1": "он был не очень злой такой юный муж"} and not report.unknown


@pytest.mark.parametrize(
    ("name", "message"),
    [("wrong-microphone", "no speech was found"), ("transcripts-off-by-one", "words do not match")],
)
@pytest.mark.parametrize("job", [ja.adapt_model, ja.build_bank, ja.warp_corpus])
def test_nothing_is_learned_if_all_is_wrong(name, message, job, trouble, english):
    with pytest.raises(ja.InputError) as raised:
        job(english, trouble / name / "data", "out")
    assert str(raised.value).count(message) == 10 and not list(Path().iterdir())


@pytest.mark.parametrize(
    ("name", "used", "reasons"),
    [
        ("two-swapped", 8, dict.fromkeys("34", "other words")),
        ("wrong-transcripts", 1, dict.fromkeys("12", "other words") | {"noise": "no speech"}),
    ],
)
def test_the_wrong_ones_are_named(name, used, reasons, both):
    aligned, report = both(name)
    assert report.used == used
    for found in report.skipped, aligned.skipped | aligned.doubted:
        assert {name: why.reason for name, why in found.items()} == reasons
    assert json.loads(Path("out/report.json").read_text())["speakers"]["me"]["reasons"] == reasons


def test_the_report_fits_80_columns_and_the_folder_needs_no_flag(trouble, data, capsys):
    shutil.copytree(trouble / "two-swapped/data/me", "data/a-speaker-with-a-long-name")
    Path("data/a-speaker-with-a-long-name/8.txt").write_text("anyway thanx for your help")
    lexicon = str(data / "ocean/lexicon.dic")
    assert run(["adapt", "en-us", "data", "o", "--method", "mllr+map", "--lexicon", lexicon]) == 0
    shown = "".join(capsys.readouterr())
    assert all(part in shown for part in ("8/10", "Next", "do not match", "thanx", "--add-words"))
    assert max(len(line) for line in shown.splitlines() if "Decoder(" not in line) <= 80
    assert run(["align", "o/a-speaker-with-a-long-name", "data", "timings"]) == 0


def test_the_library_makes_the_same_test(trouble, english):
    speech = jax.tree.map(lambda x: x[0], ja.batch_speakers(english, trouble / "two-swapped/data"))
    found = ja.doubt_transcripts(english, speech, ja.align_speech(english.mixtures, speech))
    assert list(found) == [3, 4]  # the ids sort as 1, 10, 2, ...


def test_an_unknown_words_frames_teach_nothing(tone_model):
    audio, labels = synthetic.say(np.random.default_rng(0), "ab bad ab")
    soundfile.write("u.wav", audio, 16000)
    utterance = ja.Utterance("u", "s", Path("u.wav"), "ab zq ab")
    with pytest.raises(ja.InputError, match="not in the lexicon: zq"):
        tone_model.graph(utterance.text)
    with pytest.warns(ja.Notice, match="zq"):
        found = ja.accumulate_corpus(tone_model, [utterance])
    by_phone = np.asarray(found.statistics.state_occupancy).reshape(5, -1).sum(1)
    assert by_phone[2:4].sum() == 0  # only "bad" has a D

    graph = tone_model.graph(utterance.text, allow_unknown=True)
    features = ja.extract_features(tone_model.frontend, audio)
    posteriors = ja.forward_backward(graph, ja.score(tone_model.mixtures, features)).occupancy
    dense = ja.accumulate(
        tone_model.mixtures, features, posteriors * graph.teaches[None], graph.emissions
    )
    assert_allclose(dense.occupancy, found.statistics.occupancy, atol=0.01)
    edges = np.flatnonzero(np.diff(labels == 4)) / 160
    assert found.frames - dense.frames == pytest.approx(edges[3] - edges[2], abs=8)


def test_the_users_corrections_are_used_and_kept(tone_model):
    corpus = ja.read_corpus(synthetic.write_corpus(Path("data"), {"s": 1.0}, 4))
    corpus = [
        dataclasses.replace(u, text=u.text.replace("bad", "baad").replace("dc", "dac"))
        for u in corpus
    ]
    listed = Path("out/unknown-words.dic")
    with pytest.warns(ja.Notice, match="baad dac"):
        ja.align_corpus(tone_model, corpus, "out")
    assert read_lexicon(listed).entries.keys() == {"baad", "dac"}
    listed.write_text("baad B A D", "utf-16")
    with pytest.warns(ja.Notice, match="lexicon: dac"):
        ja.align_corpus(tone_model, corpus, "out", add_words=listed, force=True)
    assert listed.read_text("utf-16").startswith("baad B A D\ndac ")
    listed.write_text("baad B Q D\n")
    with pytest.raises(ja.InputError, match=r"unknown-words.dic: 'baad' has phones .* Q"):
        ja.align_corpus(tone_model, corpus, add_words=listed)
