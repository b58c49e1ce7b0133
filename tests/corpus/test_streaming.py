"""The feature cache, the temporary file of features, and the memory budget."""

import dataclasses
import os

import jax
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import jaxadapt as ja
from jaxadapt.corpus import extraction
from jaxadapt.corpus.extraction import corpus_features
from jaxadapt.io.cache import spill

from .. import synthetic


@pytest.fixture
def corpus(tmp_path):
    return ja.read_corpus(synthetic.write_corpus(tmp_path / "data", {"a": 1, "b": 1.03}))


@pytest.fixture
def reads(monkeypatch):
    """The names of the audio files that get decoded."""
    names, read = [], extraction.read_recording
    monkeypatch.setattr(
        extraction, "read_recording", lambda path, *x: names.append(path.stem) or read(path, *x)
    )
    return names


@pytest.mark.parametrize("mean", ["utterance", "speaker"])
def test_a_cache_decodes_only_what_is_new_changed_or_damaged(corpus, reads, tmp_path, mean):
    frontend, cache = ja.Frontend(normalize_mean=mean), tmp_path / "cache"

    def decoded(frontend):
        expected = dict(corpus_features(frontend, corpus, {}))
        reads.clear()
        found = dict(corpus_features(frontend, corpus, {}, cache))
        assert list(found) == corpus
        for utterance in corpus:
            assert_allclose(found[utterance], expected[utterance], atol=1e-4)
        return sorted(reads)

    assert len(decoded(frontend)) == 8 and decoded(frontend) == []
    soundfile.write(corpus[2].path, ja.read_audio(corpus[2].path)[::-1], 16000)
    os.utime(corpus[2].path, (1, 1))
    assert decoded(frontend) == ["a2"]
    for path in cache.rglob("*.npy"):
        path.write_bytes(path.read_bytes()[:-9])
    assert len(decoded(frontend)) == 8
    for path in cache.rglob("*.npy"):
        path.write_bytes(path.read_bytes()[:-400] + bytes(400))
    assert len(decoded(frontend)) == 8
    assert len(decoded(dataclasses.replace(frontend, lifter=0))) == 8


def test_the_commands_share_a_cache(corpus, reads, tone_model, tmp_path):
    cache = tmp_path / "cache"
    ja.accumulate_corpus(tone_model, corpus, cache=cache)
    ja.adapt_model(tone_model, corpus, tmp_path / "out", method="map", cache=cache)
    ja.build_bank(tone_model, corpus, tmp_path / "bank", cache=cache)
    small = {"projection": "none", "context": "monophone"}
    ja.train_model(corpus, lexicon=synthetic.LEXICON, cache=cache, **small)
    assert len(reads) == len(corpus)


def test_folders_that_cannot_be_written_are_named(corpus, tone_model, tmp_path, monkeypatch):
    with pytest.raises(ja.InputError, match=r"a0\.wav: not written"):
        ja.accumulate_corpus(tone_model, corpus, cache=corpus[0].path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "gone"))
    with pytest.raises(ja.InputError, match=r"gone: .*TMPDIR"):
        spill([("a", np.ones((2, 2)))])


def test_spilled_arrays_come_back():
    arrays = [np.ones((0, 3)), np.arange(12.0).reshape(3, 4).T, np.ones((2, 3, 1))]
    for values, original in zip(spill(arrays), arrays, strict=True):
        assert_array_equal(values, original, strict=True)


def test_a_smaller_budget_takes_smaller_batches_to_the_same_result(corpus, tone_model, monkeypatch):
    def run():
        room = len(next(ja.batch_corpus(tone_model, corpus)).speech.features)
        return room, ja.accumulate_corpus(tone_model, corpus)

    large, usual = run()
    monkeypatch.setenv("JAXADAPT_MEMORY_GB", "0.5")
    room, small = run()
    assert room < large
    for a, b in zip(*map(jax.tree.leaves, (usual, small)), strict=True):
        assert_allclose(a, b, rtol=1e-3, atol=1e-2)
    monkeypatch.setenv("JAXADAPT_MEMORY_GB", "lots")
    with pytest.raises(ja.InputError, match="JAXADAPT_MEMORY_GB must be"):
        ja.accumulate_corpus(tone_model, corpus)
