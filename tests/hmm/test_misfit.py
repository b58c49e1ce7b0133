"""The measure behind doubts and confidences, against the dense functions and NumPy."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.hmm.speech import TILE


def test_the_shortfall_of_a_wrong_transcript_equals_the_dense_one(data):
    model = ja.load_model("en-us")
    utterance = dataclasses.replace(
        ja.read_corpus(data / "trouble/two-swapped/data")[1], text="he was not an ill disposed man"
    )
    speech = jax.tree.map(lambda x: x[0], ja.batch_speakers(model, [utterance]))
    loop, graph = model.free_loop, model.graph(utterance.text)
    found = ja.misfit(model.mixtures, speech, ja.align_speech(model.mixtures, speech), loop)

    scores = np.asarray(ja.score(model.mixtures, speech.features[: speech.lengths[0]]))
    own = scores[:, loop.graph.emissions]
    places = np.eye(own.shape[1])[loop.places[graph.emissions]]
    told = np.asarray(ja.forward_backward(graph, scores).occupancy) @ places
    tiles = np.split(scores, range(TILE, len(scores), TILE))
    free = np.concatenate([ja.forward_backward(loop.graph, x).occupancy for x in tiles])
    said, heard = (x[:, loop.spoken.repeat(3)].sum(1) for x in (told, free))
    best = own.reshape(len(own), -1, 3).max(2)
    middling = np.median(np.where(loop.spoken, best, -np.inf), 1)
    level, speaking = (free * own).sum(1), np.maximum(said, heard)

    assert_allclose([found.said[0], found.heard[0]], [said.sum(), heard.sum()], 0.03)
    shortfall = speaking @ (level - (told * own).sum(1)) / (speaking @ (level - middling))
    assert found.shortfall[0] == pytest.approx(shortfall, 5e-3)
