"""The stream of batches, and the small tools around batches."""

import jax
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import jaxadapt as ja

from .. import synthetic


@pytest.fixture
def root(tmp_path):
    return synthetic.write_corpus(tmp_path, {"a": 1, "b": 1.02}, 4)


def test_batches_hold_what_batch_speakers_holds(tone_model, root):
    (batch,), speech = ja.batch_corpus(tone_model, root), ja.batch_speakers(tone_model, root)
    each = [x.features[s : s + n] for x in speech for s, n in zip(x.starts, x.lengths, strict=True)]
    assert batch.utterances == tuple(ja.read_corpus(root)) and batch.alignment is None
    assert_allclose(
        np.concatenate(batch.split(batch.speech.features)), np.concatenate(each), 0, 1e-3
    )


def test_screening_keeps_speakers_apart_and_says_what_it_left_out(tone_model, root):
    (root / "b/b1.txt").write_text("dc " * 12)
    (root / "a/a0.wav").write_bytes(b"")
    first, second = ja.batch_corpus(tone_model, root, screen=True, skipped=(skipped := {}))
    assert {name: why.reason for name, why in skipped.items()} == {
        "a0": "audio",
        "b1": "other words",
    }
    assert [u.id for u in first.utterances] == ["a1", "a2", "a3"]
    assert (second.speech.lengths[:5] > 0).tolist() == [1, 0, 1, 1, 0]
    with pytest.warns(ja.Notice, match="skipped") as notices:
        list(ja.batch_corpus(tone_model, root, screen=True))
    assert len(notices) == 2


def test_cutting_is_an_option(tone_model, tmp_path):
    rng = np.random.default_rng(0)
    soundfile.write(
        tmp_path / "a.wav", synthetic.say(rng, text := synthetic.sentence(rng, 80))[0], 16000
    )
    (tmp_path / "a.txt").write_text(text)
    whole, cut = (
        next(ja.batch_corpus(tone_model, tmp_path, cut=x)).utterances for x in (False, True)
    )
    assert len(whole) == 1 < len(cut) and " ".join(u.text for u in cut) == text


def test_speakers_are_indexed_and_their_statistics_summed(tone_model, root):
    speech = ja.batch_speakers(tone_model, root)
    assert_array_equal(speech[-1].features, speech.features[1])
    assert speech[:1].lengths.shape == (1, 4) and len(list(speech)) == 2
    with pytest.raises(IndexError):
        speech[2]
    with pytest.raises(ValueError, match="one speaker's"):
        speech[0][0]
    one = synthetic.statistics_at(tone_model.mixtures, tone_model.mixtures.means, 2.0)
    stacked = jax.tree.map(lambda x: np.stack([x, 2 * x]), one)
    assert_allclose(stacked.sum().first, (3 * one).first, 1e-6)
    with pytest.raises(ValueError, match="not stacked"):
        one.sum()


def test_graphs_of_a_given_size_have_one_shape_and_the_same_paths(tone_model):
    rng, shapes = np.random.default_rng(0), set()
    for _ in range(50):
        graphs = [tone_model.graph(synthetic.sentence(rng, n)) for n in rng.integers(1, 12, 4)]
        stacked = ja.stack_graphs(graphs, states=256)
        shapes.add(tuple(x.shape for x in jax.tree.leaves(stacked)))
    assert len(shapes) == 1
    scores = np.float32(rng.normal(size=(150, 15)))
    padded = jax.vmap(ja.forward, (0, None))(stacked, scores)
    assert_allclose(padded[0], ja.forward(graphs[0], scores), 1e-5)
    with pytest.raises(ValueError, match="states is 8, and the largest graph has"):
        ja.stack_graphs(graphs, states=8)
