"""The measure behind doubts and confidences, against the dense functions and NumPy."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.hmm.speech import TILE
from jaxadapt.hmm.subgraph import merge_runs


@pytest.mark.parametrize("parallel", [False, True])
def test_the_shortfall_of_a_wrong_transcript_equals_the_dense_one(data, parallel):
    model = ja.load_model("en-us")
    utterance = dataclasses.replace(
        ja.read_corpus(data / "trouble/two-swapped/data")[1], text="he was not an ill disposed man"
    )
    speech = jax.tree.map(lambda x: x[0], ja.batch_speakers(model, [utterance]))
    loop, graph = model.free_loop, model.graph(utterance.text)
    pruning = ja.Pruning(parallel=parallel)
    alignment = ja.align_speech(model.mixtures, speech, exact=True, pruning=pruning)
    found = ja.misfit(model.mixtures, speech, alignment, loop)

    scores = np.asarray(ja.score(model.mixtures, speech.features[: speech.lengths[0]]))
    places = np.eye(len(loop.graph.emissions))[loop.places[graph.emissions]]
    told = np.asarray(ja.forward_backward(graph, scores).occupancy) @ places

    # The loop hears the middle frame of each of a tile's 22 steps, and has one state for a phone.
    sizes = np.bincount(np.arange(TILE) * 22 // TILE)
    frames = (np.arange(0, len(scores), TILE)[:, None] + sizes.cumsum() - (sizes + 1) // 2).ravel()
    sizes, frames = (x[frames < len(scores)] for x in (np.resize(sizes, len(frames)), frames))
    own, told = scores[frames][:, loop.graph.emissions], told[frames]
    best = own.reshape(len(own), -1, 3).max(2)
    phones = dataclasses.replace(merge_runs(loop.graph, 3), emissions=np.arange(best.shape[1]))
    tiles = np.split(sizes[:, None] * best, range(22, len(best), 22))
    free = np.concatenate([ja.forward_backward(phones, x).occupancy for x in tiles])
    said, heard = told[:, loop.spoken.repeat(3)].sum(1), free[:, loop.spoken].sum(1)
    middling = np.sort(np.where(loop.spoken, best, -np.inf))[:, best.shape[1] // 2]
    level, speaking = (free * best).sum(1), sizes * np.maximum(said, heard)

    assert_allclose([found.said[0], found.heard[0]], [sizes @ said, sizes @ heard], 1e-3)
    shortfall = speaking @ (level - (told * own).sum(1)) / (speaking @ (level - middling))
    assert found.shortfall[0] == pytest.approx(shortfall, 5e-3)
