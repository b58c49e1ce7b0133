"""Speech that does not match its transcript is named, and teaches nothing."""

import json
from pathlib import Path

import jax
import pytest

import jaxadapt as ja

pytestmark = pytest.mark.usefixtures("in_scratch")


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
    speech = jax.tree.map(lambda x: x[0], ja.batch_speakers(english, trouble / "two-swapped/data"))
    found = ja.doubt_transcripts(english, speech, ja.align_speech(english.mixtures, speech))
    assert list(found) == [3, 4]  # the ids sort as 1, 10, 2, ...
