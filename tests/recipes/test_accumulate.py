"""A pass over a corpus, against `bw`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from benchmarks.common import compilations
from benchmarks.sphinxtrain import as_in_bw, read_counts
from jaxadapt.corpus.extraction import corpus_features
from jaxadapt.corpus.inputs import as_corpus
from jaxadapt.corpus.packing import batches
from jaxadapt.corpus.transcripts import with_networks
from jaxadapt.recipes.accumulate import baum_welch

from .. import synthetic


def items(model, corpus):
    return list(with_networks(model, corpus_features(model.frontend, as_corpus(corpus), {}), {}))


def one_pass(model, speech):
    return baum_welch(model.mixtures, batches(speech, model.topology), {})


def test_many_short_utterances_fill_several_batches(tone_model, tmp_path):
    (one,) = items(tone_model, synthetic.write_corpus(tmp_path, {"a": 1}, 1))
    short = one._replace(features=one.features[:50])
    alone, many = (one_pass(tone_model, [short] * count) for count in (1, 600))
    assert many.frames == 600 * 50
    assert_allclose(many.log_likelihood, 600 * alone.log_likelihood, rtol=1e-6)
    assert_allclose(many.statistics.occupancy, 600 * alone.statistics.occupancy, 1e-3, 1e-3)


def test_another_corpus_compiles_nothing(tone_model, tmp_path):
    ja.accumulate_corpus(tone_model, synthetic.write_corpus(tmp_path / "a", {"a": 1}, 2))
    with compilations() as compiled:
        ja.accumulate_corpus(
            tone_model, synthetic.write_corpus(tmp_path / "b", {"b": 1}, 30, seed=1)
        )
    assert not compiled
    with compilations() as compiled:
        jax.jit(lambda x: x + 1)(1)
    assert compiled


def test_likelihood_and_statistics_equal_bws(an4_model, data, workspace, tmp_path):
    utterances = ja.read_corpus(data / "an4/etc/an4_train.fileids")[::10]
    peer = workspace(tmp_path, an4_model, utterances)
    peer.sphinx_fe()
    ours = one_pass(an4_model, [as_in_bw(an4_model, s) for s in items(an4_model, utterances)])
    for gaussians, per_frame, relative in (8, 1e-3, 1e-4), (4, 0.02, 0.03):
        total, frames = peer.bw(topn=gaussians, abeam=1e-300, bbeam=1e-300)
        assert frames == ours.frames
        assert ours.log_likelihood / frames == pytest.approx(total / frames, abs=per_frame)
        for a, b in zip(
            *map(jax.tree.leaves, (ours.statistics, read_counts(tmp_path / "all"))), strict=True
        ):
            # bw counts each frame again for the 102 context-free states.
            assert np.abs(a - b)[102:].sum() < relative * np.abs(b)[102:].sum()
    # Pauses and other pronunciations explain the speech a little better.
    assert 0 < (ja.accumulate_corpus(an4_model, utterances).log_likelihood - total) / frames < 1.5
