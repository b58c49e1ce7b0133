"""The aligner: its times, its doubts, whole recordings, timed transcripts and its files."""

import csv
import dataclasses

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose
from praatio import textgrid

import jaxadapt as ja
from benchmarks import trouble
from jaxadapt.cli.main import run
from jaxadapt.corpus import cutting
from jaxadapt.corpus.extraction import UNNAMED
from jaxadapt.corpus.packing import batches
from jaxadapt.corpus.timing import lattice_along
from jaxadapt.corpus.transcripts import Transcribed
from jaxadapt.io.corpus import by_speaker
from jaxadapt.io.output import file_names
from jaxadapt.language.lexicon import Lexicon
from jaxadapt.language.segments import chain, visits

from .. import synthetic

pytestmark = pytest.mark.optimised


@pytest.fixture(scope="module")
def aligner(tone_model):
    return ja.Aligner(tone_model)


def spoken(text, seed=0):
    """The audio, and the seconds at which its phones begin and end."""
    audio, labels = synthetic.say(np.random.default_rng(seed), text)
    edges = 1 + np.flatnonzero(np.diff(labels))
    return audio, edges[labels[edges] != 4] / 16000, edges[labels[edges - 1] != 4] / 16000


def test_times_are_not_early(aligner):
    audio, starts, ends = spoken(text := "bad ab dc cad " * 4)
    phones = aligner(audio, text).phones
    errors = np.subtract([x[:2] for x in phones], np.column_stack([starts, ends]))
    assert abs(errors.mean()) < 0.003 and np.abs(errors).max() < 0.04


@pytest.mark.parametrize("late", [0, 6])
def test_a_lattice_along_a_path_loses_nothing_even_if_the_path_is_wrong(late, tone_model):
    """The chain is longer than a window, and the second path is six phones behind."""
    audio, *_ = spoken(text := "bad ab dc cad " * 12)
    features = np.asarray(ja.extract_features(tone_model.frontend, audio))
    network, topology = tone_model.network(text), tone_model.topology
    (whole,) = batches([Transcribed(UNNAMED, features, network)], topology)
    nodes, edges = visits(network, topology, *whole.aligned(tone_model.mixtures, best=True).paths())
    (batch,) = batches([Transcribed(UNNAMED, features, chain(network, nodes))], topology)
    path = np.zeros(len(batch.speech.features), np.int32)
    path[: len(features)] = (np.arange(len(nodes)) - late).clip(0).repeat(np.diff(edges))
    along, free = (
        batch.aligned(tone_model.mixtures, scale=0.3, near=near).alignment
        for near in (lattice_along(batch.speech, path), None)
    )
    assert_allclose(along.log_likelihoods, free.log_likelihoods, rtol=1e-5)
    assert (along.widened[0] > 0) == bool(late)


def test_a_wrong_word_is_doubted_in_an_array_and_in_a_file(aligner, tmp_path):
    audio, *_ = spoken("bad ab dc cad b ab")
    soundfile.write(tmp_path / "a.wav", audio, 16000)
    timed = aligner(audio, text := "bad ab ab cad b ab")
    assert [sure < 0.5 for sure in timed.word_confidence] == [0, 0, 1, 0, 0, 0]
    assert len(timed.phone_confidence) == len(timed.phones) and min(timed.phone_confidence) < 0.5
    for other in aligner(tmp_path / "a.wav", text), aligner(audio.repeat(2), text, 32000):
        assert_allclose(
            [x.start for x in other.words][:2], [x.start for x in timed.words][:2], atol=0.02
        )
    assert [x.get_text() for x in ja.plot_alignment(audio, timed).texts] == text.split()
    with pytest.raises(ja.InputError, match="transcript needs"):
        aligner(audio[:2000], text)
    with pytest.raises(ja.InputError, match="scale them"):
        aligner(audio * 32768, text)
    with pytest.raises(ja.InputError, match="row of samples"):
        aligner(np.zeros((9, 2)), text)


@pytest.mark.parametrize("line", ["bad ab zq{} dc.\n", "ANN: bad ab\nBOB: zq{} dc.\n"])
def test_a_book_beside_a_short_recording_is_skipped_at_once(
    line, tone_model, tmp_path, monkeypatch
):
    soundfile.write(tmp_path / "a.wav", spoken("bad ab")[0], 16000)
    (tmp_path / "a.txt").write_text("".join(map(line.format, range(2000))))
    monkeypatch.setattr("jaxadapt.corpus.transcripts.transcript_network", None)
    monkeypatch.setattr(Lexicon, "guess", None)
    with pytest.raises(ja.InputError, match=r"transcript has \d+ characters"):
        ja.align_corpus(tone_model, tmp_path)


def test_so_are_many_cues_beyond_it(tone_model, tmp_path, monkeypatch):
    soundfile.write(tmp_path / "a.wav", spoken("bad ab")[0], 16000)
    (tmp_path / "a.txt").write_text(
        "".join(f"{i}\t{i + 1}\tbad zq{i} dc\n" for i in range(20, 2000))
    )
    monkeypatch.setattr(Lexicon, "guess", None)
    with pytest.raises(ja.InputError, match="no utterance can be used"):
        ja.align_corpus(tone_model, tmp_path)


def test_another_recordings_text_is_judged_whole_and_not_in_scraps(data):
    corpus = {u.id: u for u in trouble.exchanged(ja.read_corpus(data / "libri/adapt"), 1, 2)}
    wrong = [corpus[name] for name in ("118-47824-0000", "226-122538-0009", "3664-178355-0001")]
    assert min(u.end - u.start for u in wrong) > cutting.LONG
    assert ja.cut_recordings("en-us", wrong) == wrong


def test_nothing_is_kept_of_a_long_recording_but_what_its_text_has(data):
    readers = by_speaker(ja.read_corpus(data / "libri/adapt"))
    own, other = readers["460"], readers["118"]
    wrong, partly = (
        ja.Utterance(name, "460", own[0].path, " ".join(u.text for u in told), end=own[-1].end)
        for name, told in [("wrong", other), ("partly", own[:3] + other[3:])]
    )
    with pytest.warns(ja.Notice) as notices:
        pieces = ja.cut_recordings("en-us", [wrong, partly])
    assert any("none of the text was found" in str(x.message) for x in notices)
    assert {u.recording for u in pieces} == {"partly"}
    kept, said = (" ".join(u.text for u in x).upper().split() for x in (pieces, own[:3]))
    assert kept[: len(said)] == said and len(kept) <= len(said) + 2  # a piece may run on a little


def test_missing_sentence(data, tmp_path):
    folder = data / "trouble/missing-sentence/data"
    found = ja.align_corpus("en-us", folder, tmp_path / "out")
    ref, gap, head, extra = (found.details[name] for name in ("ref", "gap", "head", "extra"))
    for own, (start, end) in (gap, (10.3, 15.2)), (head, (0, 7)), (extra, (0, 0)):
        expected = [x for x in ref.words if not start < (x.start + x.end) / 2 < end]
        assert [x.label for x in own.words] == [x.label for x in expected]
        assert (
            np.mean(
                [abs(a.start - b.start) <= 0.05 for a, b in zip(own.words, expected, strict=True)]
            )
            >= 0.95
        )
        assert_allclose([x[:2] for x in own.untranscribed], [(start, end)] * bool(end), atol=0.45)
    assert [x.label for x in extra.unspoken] == ["this whole sentence was never read by anyone"]
    assert "sentence" not in (tmp_path / "out/words.ctm").read_text()
    assert {x.recording for x in found.checks[:3]} == {"gap", "head", "extra"}
    with pytest.warns(ja.Notice, match="gap: left out 5 s of speech"):
        report = ja.adapt_model(
            "en-us",
            [u for u in ja.read_corpus(folder) if u.id == "gap"],
            tmp_path / "a",
            method="map",
        )
    assert report["me"].seconds == pytest.approx(19.5, abs=1) and not report["me"].skipped


def stamp(seconds, mark):
    return f"00:00:{seconds:06.3f}".replace(".", mark)


@pytest.mark.parametrize("kind", ["srt", "vtt", "TextGrid"])
def test_rough_times_are_mended(kind, tone_model, tmp_path):
    texts = ["bad ab dc cad b", "dc dc cad ab bad", "b cad bad dc ab"]
    parts = [spoken(text, seed) for seed, text in enumerate(texts)]
    edges = np.cumsum([0, *(len(audio) / 16000 for audio, *_ in parts)])
    soundfile.write(tmp_path / "talk.wav", np.concatenate([audio for audio, *_ in parts]), 16000)
    cues = [(a + 0.9, b + 0.9, text) for a, b, text in zip(edges, edges[1:], texts, strict=False)]
    path = tmp_path / f"talk.{kind}"
    if kind == "TextGrid":
        grid = textgrid.Textgrid()
        grid.addTier(textgrid.IntervalTier("ann", cues, 0, 20))
        grid.save(str(path), "long_textgrid", True)
    else:
        mark, head, voice = (",", "", "") if kind == "srt" else (".", "WEBVTT\r\n\r\n", "<v ann>")
        blocks = (
            f"{n}\r\n{stamp(a, mark)} --> {stamp(b, mark)}\r\n{voice}<i>{x}</i>\r\n\r\n"
            for n, (a, b, x) in enumerate(cues, 1)
        )
        path.write_bytes((head + "".join(blocks)).encode("utf-16"))
    corpus = ja.read_corpus(tmp_path)
    assert {u.speaker for u in corpus} == {tmp_path.name if kind == "srt" else "ann"}
    found = ja.align_corpus(tone_model, corpus).utterances
    for u, (_, starts, _), edge in zip(corpus, parts, edges, strict=False):
        assert_allclose([x.start for x in found[u.id].phones], edge + starts, atol=0.05)
    path.write_text("1\n00:00:01 -> soon\nbad\n")
    assert f"talk.{kind}, line " in ja.read_corpus(tmp_path)[0].problem


def test_the_files(tone_model, tmp_path, capsys):
    lexicon = synthetic.LEXICON | Lexicon({"=1+1": (("B",),)})
    ja.save(dataclasses.replace(tone_model, lexicon=lexicon), tmp_path / "model")
    for speaker, text in ("s1", "bad =1+1 dc cad"), ("s2", "bad b ab cad"):
        (tmp_path / "data" / speaker).mkdir(parents=True)
        soundfile.write(tmp_path / f"data/{speaker}/1.wav", spoken("bad b dc cad")[0], 16000)
        (tmp_path / f"data/{speaker}/1.txt").write_text(text)
    (tmp_path / "data/s2/empty.wav").touch()
    assert run(f"align {tmp_path}/model {tmp_path}/data {tmp_path}/out --adapt none".split()) == 0
    assert "word in doubt" in capsys.readouterr().out
    words, phones, checks = (
        list(csv.reader((tmp_path / f"out/{x}.csv").read_text().splitlines()))
        for x in ("words", "phones", "check")
    )
    assert phones[0] == ["recording", "speaker", "label", "start", "end", "confidence"]
    assert words[0] == [*phones[0], "written"] and words[2][-1] == "'=1+1"
    assert words[2][:3] == ["s1/1", "s1", "'=1+1"]
    problems = {(row[0], row[-1]) for row in checks[1:]}
    assert problems == {("s2/1", "word in doubt"), ("s2/empty", "skipped: audio")}
    grid = textgrid.openTextgrid(str(tmp_path / "out/s1_1.TextGrid"), False)
    assert grid.tierNames == ("words", "phones", "confidence")
    assert_allclose(
        [float(x.label) for x in grid.tiers[2].entries],
        [float(row[5]) for row in words[1:5]],
        atol=0.006,
    )


def test_a_hash_is_the_last_resort():
    names = file_names(["a/1", "b/1", "b_1", "x" * 72, "y" * 300, "C", "c"])
    assert [names[name] for name in ("a/1", "b_1", "x" * 72)] == ["a_1", "b_1", "x" * 72]
    assert len({name.casefold() for name in names.values()}) == 7 and len(names["y" * 300]) == 69
