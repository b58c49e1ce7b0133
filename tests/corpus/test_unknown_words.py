"""Words that the lexicon lacks: their guesses, their frames and the user's corrections."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.io.lexicon import read_lexicon
from jaxadapt.language.lexicon import Lexicon

from .. import synthetic
from .test_transcripts import said

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("in_scratch")]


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


def test_extra_lexicon(both, trouble):
    aligned, report = both("extra-lexicon", add_words=trouble / "extra-lexicon/extra.dic")
    assert not report.unknown and "dashwoode" in said(aligned)["1"]
    assert ja.load_model("out/me").lexicon.entries["dashwoode"] == (
        ("D", "AE", "SH", "W", "UH", "D"),
    )


@pytest.mark.optimised(False)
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


@pytest.mark.filterwarnings("ignore::jaxadapt.Notice")
def test_pruning_keeps_the_path_through_runs_of_unknown_words(data, english):
    corpus, rng = ja.read_corpus(data / "libri/adapt")[::4], np.random.default_rng(0)
    words = sorted({w for u in corpus for w in english.lexicon.tokenize(u.text)})
    entries = english.lexicon.entries
    few = Lexicon({w: entries[w] for w in words if w in entries and rng.random() < 0.3})
    model, losses = english.with_lexicon(few), []
    for batch in ja.batch_corpus(model, corpus):
        pruned, exact = (batch.aligned(model.mixtures, exact=x) for x in (False, True))
        assert not pruned.alignment.doubtful.any()
        losses.extend(exact.log_likelihoods - pruned.log_likelihoods)
    assert_allclose(losses, 0, atol=0.1)
