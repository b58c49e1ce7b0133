"""Speech whose features do not hold its utterances is refused, or under `jit` gives NaN."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.hmm.speech import Audio

from .. import synthetic
from ..small import MODEL

GRAPH = ja.make_graph(np.full((3, 3), 1 / 3, np.float32), np.ones(3, np.float32))
SPEECH = ja.Speech(
    np.float32(np.random.default_rng(0).normal(size=(256, 5))),
    starts=np.int32([0, 128, 256]),
    lengths=np.int32([100, 128, 0]),
    graph=GRAPH,
    spans=np.int32([[0, 3]] * 3),
    most_frames=256,
    most_states=3,
    audio=Audio(ja.Frontend(), np.zeros(160 * 256, np.float32), np.int32([16000, 16000, 0])),
)
SLIPS = {
    "subsampled": {"features": SPEECH.features[::2]},
    "one frame too many": {"lengths": np.int32([100, 129, 0])},
    "overlapping": {"lengths": np.int32([129, 64, 0])},
    "negative": {"lengths": np.int32([100, -1, 0])},
    "inside a tile": {"starts": np.int32([0, 100, 256])},
}


@pytest.mark.parametrize("slip", SLIPS)
def test_every_function_of_speech_refuses_it(slip):
    speech = dataclasses.replace(SPEECH, **SLIPS[slip])
    sketch = ja.Sketch(GRAPH, np.arange(3), np.arange(3), (3, 3))
    calls = [
        lambda: ja.e_step(MODEL, speech),
        lambda: jax.jit(lambda: ja.e_step(MODEL, speech))(),
        lambda: ja.align_speech(lambda frames: frames, speech),
        lambda: ja.pick_lattice(MODEL, speech),
        lambda: ja.accumulate_speech(MODEL, speech, None),
        lambda: ja.accumulate_speech_features(MODEL, speech, None),
        lambda: ja.aligned_log_likelihood(MODEL, speech, None),
        lambda: ja.misfit(MODEL, speech, None, None),
        lambda: ja.mmi(MODEL, speech, GRAPH),
        lambda: ja.survey(MODEL, speech, sketch),
        lambda: ja.best_paths(speech, None),
        lambda: speech.warped(0.1),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=f"speech.features has {len(speech.features)} frames"):
            call()


def test_subsampling_is_refused_though_the_padding_hides_it(tone_model, tmp_path):
    speech = ja.batch_speakers(tone_model, synthetic.write_corpus(tmp_path, {"a": 1.0}, 1))[0]
    half = dataclasses.replace(speech, features=speech.features[::2])
    assert speech.lengths.sum() <= len(half.features)
    for call in ja.e_step, jax.jit(ja.e_step):
        with pytest.raises(ValueError, match="512 frames in place of 1024"):
            call(tone_model.mixtures, half)


def test_under_jit_the_result_is_nan():
    @jax.jit
    def totals(speech):
        found = ja.e_step(MODEL, speech, exact=True)
        return found.log_likelihood, found.statistics.frames

    half = dataclasses.replace(SPEECH, features=SPEECH.features[::2], audio=None)
    assert np.isnan(totals(half)).all()
    # An utterance that is left out needs no features.
    total, frames = totals(dataclasses.replace(half, lengths=np.int32([100, 0, 0])))
    assert_allclose(total, ja.log_likelihood(MODEL, GRAPH, half.features[:100]), 1e-5)
    assert_allclose(frames, 100, 1e-4)
