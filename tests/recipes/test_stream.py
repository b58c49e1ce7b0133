"""Incremental adaptation on a stream of audio."""

import equinox as eqx
import numpy as np
import pytest

import jaxadapt as ja
from benchmarks.common import compilations
from jaxadapt.cli.main import run

from .. import synthetic


def chunks(stretch, count, seed=0):
    rng = np.random.default_rng(seed)
    texts = [[synthetic.sentence(rng, rng.integers(3, 7)) for _ in range(2)] for _ in range(count)]
    return [([synthetic.say(rng, text, stretch)[0] for text in own], own) for own in texts]


@pytest.fixture(scope="module")
def stream(tone_model):
    return ja.Stream(ja.Recognizer(tone_model))


def follow(stream, state, chunks, supervised=False):
    heard = []
    for audio, texts in chunks:
        found, state = stream.step(state, audio, texts if supervised else None)
        heard.append(found)
    return heard, state


def test_stopping_saving_and_resuming_changes_nothing(stream, tone_model, tmp_path):
    speech = chunks(1.07, 6)
    heard, state = follow(stream, stream.init(), speech)
    first, middle = follow(stream, stream.init(), speech[:3])
    ja.save(middle, tmp_path / "state")
    rest, resumed = follow(
        ja.Stream(ja.Recognizer(tone_model)), ja.load(tmp_path / "state"), speech[3:]
    )
    assert first + rest == heard and eqx.tree_equal(resumed, state)

    other = ja.Stream(ja.Recognizer(tone_model.with_mixtures(stream.mixtures(state))))
    with pytest.raises(
        ja.InputError, match=f"{tone_model.fingerprint}, not {other.model.fingerprint}"
    ):
        other.step(state, speech[0][0])


def test_nothing_recompiles_and_an_empty_chunk_keeps_the_means(stream, tmp_path):
    state = follow(stream, stream.init(), chunks(1.05, 2))[1]
    ja.save(state, tmp_path / "state")
    with compilations() as compiled:
        state = follow(stream, state, chunks(1.05, 5, seed=1))[1]
    assert not compiled
    heard, after = stream.step(state, [])
    assert heard.words == [] and np.array_equal(after.posterior.means, state.posterior.means)


def test_transcripts_teach_a_distant_voice_and_a_new_one_is_noticed(stream):
    speech = chunks(1.2, 10)
    heard, state = follow(stream, stream.init(), speech, supervised=True)
    right = [
        found.before == [t.split() for t in texts]
        for found, (_, texts) in zip(heard, speech, strict=True)
    ]
    assert not right[0] and all(right[-3:]) and not any(found.changed for found in heard)
    speech = chunks(0.98, 3)
    heard, _ = follow(stream, state, speech)
    assert [found.changed for found in heard] == [True, False, False]  # it takes two utterances
    assert heard[-1].words == [t.split() for t in speech[-1][1]]


@pytest.mark.parametrize(
    "flags",
    ["", "--batch-start --diagonal", "--structure bias", "--update mllr", "--update mllr+map"],
)
def test_decoding_incrementally_lowers_the_errors(tone_model, tmp_path, flags):
    corpus = synthetic.write_corpus(tmp_path / "data", {"a": 1.16}, 14)
    ja.save(tone_model, tmp_path / "m")
    command = f"decode {tmp_path}/m {corpus} {tmp_path}/words --adapt incremental --chunk 4 {flags}"
    assert run(command.split()) == 0
    heard = [line.split()[1:] for line in (tmp_path / "words").read_text().splitlines()]
    said = [u.text.split() for u in sorted(ja.read_corpus(corpus), key=lambda u: u.id)]
    assert ja.word_errors(said, heard).rate < ja.decode_corpus(tone_model, corpus).errors.rate


def test_an_unusable_transcript_costs_only_its_utterance(stream):
    ((audio, texts),) = chunks(1.05, 1)
    with pytest.warns(ja.Notice, match="utterance 1 of the chunk: not in the lexicon: zork"):
        _, state = stream.step(stream.init(), audio, [texts[0], "zork"])
    assert np.abs(state.posterior.means - stream.init().posterior.means).max() > 0.1
