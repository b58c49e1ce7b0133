"""Speech that does not match its transcript is named, and teaches nothing."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import jaxadapt as ja
from jaxadapt.corpus import screening

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("in_scratch")]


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


def test_the_library_makes_the_same_test(trouble, english):
    speech = next(ja.batch_corpus(english, trouble / "two-swapped/data")).speech
    found = ja.doubt_transcripts(english, speech, ja.align_speech(english.mixtures, speech))
    assert list(found) == [3, 4]  # the ids sort as 1, 10, 2, ...


def test_an_utterance_that_pruning_may_have_harmed_is_named(trouble, english):
    (batch,) = ja.batch_corpus(english, trouble / "two-swapped/data")
    batch = batch.aligned(english.mixtures)
    marks = np.isin(np.arange(len(batch.speech.lengths)), [2, 3])
    batch = batch._replace(alignment=dataclasses.replace(batch.alignment, doubtful=marks))
    with pytest.warns(ja.Notice, match="missed the best alignment") as said:
        result = ja.methods.Screen()(english, ja.Speaker(english.mixtures, [batch]))
        skipped = screening.doubts([(batch.utterances, *result.evidence)])
    assert batch.utterances[3].id in skipped
    assert [str(x.message).split(":")[0] for x in said] == [batch.utterances[2].id]


@pytest.mark.filterwarnings("ignore::jaxadapt.Notice")
def test_a_kaldi_model_keeps_accented_speech_and_refuses_other_words(data):
    model = ja.load_model(data / "kaldi/english", data / "ocean/lexicon.dic")
    right = ja.read_corpus(data / "ocean/adapt")[:60]
    texts = [u.text for u in right]
    wrong = [dataclasses.replace(u, text=texts[i - 7]) for i, u in enumerate(right)]
    kept, passed = (
        sum(np.sum(x.speech.lengths > 0) for x in ja.batch_corpus(model, corpus, screen=True))
        for corpus in (right, wrong)
    )
    assert kept >= 55 and passed <= 10


@pytest.mark.optimised
@pytest.mark.parametrize("labels", ["0123456789", "1234567890", "0183456729"])
def test_wrong_labels_of_single_words_are_caught_together(labels, data, en_us):
    right = [u for u in ja.read_corpus(data / "digits/adapt") if u.speaker == "jackson"][:50]
    words = [u.text for u in right[:10]]
    given = [dataclasses.replace(u, text=words[int(labels[i % 10])]) for i, u in enumerate(right)]
    list(ja.batch_corpus(en_us, given, screen=True, skipped=(skipped := {})))
    wrong = {u.id for u, v in zip(given, right, strict=True) if u.text != v.text}
    # A right word may also gain by an exchange with a wrong one.
    assert wrong <= skipped.keys() and len(skipped.keys() - wrong) <= (4 if wrong else 1)


@pytest.mark.optimised
def test_a_few_words_give_no_warp(data, en_us):
    corpus = [u for u in ja.read_corpus(data / "digits/adapt") if u.id[-4:] in ("00-3", "00-6")]
    adapt = ja.adapter(en_us)
    for speaker in {u.speaker for u in corpus}:
        own = [u for u in corpus if u.speaker == speaker]
        assert adapt(ja.batch_corpus(en_us, own)).alpha == 0
