"""`align --corrected`: the user's TextGrids are kept, and the other recordings follow them."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose
from praatio import textgrid

import jaxadapt as ja
from jaxadapt.cli.main import run

from .. import synthetic

pytestmark = pytest.mark.optimised

LATER = 0.02  # seconds by which the user moves every boundary


@pytest.fixture
def first(tone_model, tmp_path, monkeypatch):
    """The recordings `s1/1`, `s1/2`, `s2/1` and `s2/2` in `data`, aligned into `out`."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for name in "s1/1", "s1/2", "s2/1", "s2/2":
        (path := Path("data", name)).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(f"{path}.wav", synthetic.say(rng, "bad ab dc cad b " * 2)[0], 16000)
        path.with_suffix(".txt").write_text("Bad ab, dc cad b. " * 2)
    return ja.align_corpus(tone_model, "data", "out").details


def correct(
    source, target, edit=lambda name, entries: entries, form="short_textgrid", coding="utf-16-be"
):
    """Save as Praat may: with the tiers in another order, notes added and no confidence."""
    old, new = textgrid.openTextgrid(source, False), textgrid.Textgrid()
    for tier in reversed(old.tiers):
        if "confidence" not in tier.name:
            moved = [(a + LATER, b + LATER, label) for a, b, label in tier.entries]
            new.addTier(tier.new(entries=edit(tier.name, moved)))
    new.addTier(textgrid.PointTier("notes", [(0.5, "cre\u0251ky")], 0, old.maxTimestamp))
    (path := Path(target)).parent.mkdir(parents=True, exist_ok=True)
    new.save(target, form, True)
    path.write_bytes(("\ufeff" + path.read_text("utf-8").replace("\n", "\r\n")).encode(coding))
    return path.read_bytes()


def times(tier):
    return np.array([x[:2] for x in tier])


def rows(path, recording):
    table = csv.DictReader(Path(path).read_text("utf-8").splitlines())
    return [row for row in table if row["recording"] == recording]


def test_corrections_are_kept_in_every_format_and_the_rest_follow(first, tone_model):
    def edit(name, entries):
        """The first word or phone is relabelled, the third split in two, and the last deleted."""
        a, b, label = entries[2]
        split = [(a, (a + b) / 2, label), ((a + b) / 2, b, "u m")]
        return [(*entries[0][:2], "\u0259"), entries[1], *split, *entries[3:-1]]

    saved = correct("out/s1_1.TextGrid", "fixed/s1/1.TextGrid", edit)
    correct("out/s2_1.TextGrid", "fixed/monday/S2_1.textgrid", form="long_textgrid", coding="utf-8")
    shutil.copy("out/s1_2.TextGrid", "fixed")  # as it was written, so no correction
    shutil.copy("out/s1_2.TextGrid", "fixed/s3_1.TextGrid")
    with pytest.warns(ja.Notice, match="s3_1.TextGrid: matches no recording"):
        result = ja.align_corpus(tone_model, "data", "new", corrected="fixed", formats=["json"])
    assert result.corrected == ["s1/1", "s2/1"]
    assert Path("new/s1_1.TextGrid").read_bytes() == saved

    for tier in "words", "phones":
        moved = [(a + LATER, b + LATER, x) for a, b, x in getattr(first["s1/1"], tier)]
        expected = edit(tier, moved)
        table = rows(f"new/{tier}.csv", "s1/1")
        lines = [x.split() for x in Path(f"new/{tier}.ctm").read_text("utf-8").splitlines()]
        lines = [x for x in lines if x[0] == "s1/1"]
        labels = [x[2].replace(" ", "_") for x in expected]
        assert [row["label"] for row in table] == [x[4] for x in lines] == labels
        assert_allclose(times(getattr(result.utterances["s1/1"], tier)), times(expected))
        starts = np.float64([[row["start"] for row in table], [x[2] for x in lines]])
        assert_allclose(starts, [times(expected)[:, 0]] * 2, atol=6e-4)
        for name in "s1/2", "s2/2":
            gaps = times(getattr(result.details[name], tier)) - times(getattr(first[name], tier))
            assert_allclose(gaps, LATER, atol=0.008)
    assert [row["written"] for row in rows("new/words.csv", "s1/1")][:5] == [
        "Bad",
        "ab,",
        "dc",
        "",
        "cad",
    ]
    for name in "s1/1", "s2/2":
        segments = json.loads(Path(f"new/{name.replace('/', '_')}.json").read_text())["segments"]
        assert segments[0]["start"] == pytest.approx(result.details[name].words[0].start, abs=6e-4)
    grid = textgrid.openTextgrid("new/s2_2.TextGrid", False)
    assert_allclose(times(grid.getTier("phones").entries), times(result.details["s2/2"].phones))
    assert result.shifts.before == pytest.approx(LATER, abs=0.002) and result.shifts.after < 0.006


def test_correcting_in_out_itself_round_after_round(first, tone_model, capsys):
    ja.save(tone_model, "model")
    command = ["align", "model", "data", "out", "--corrected", "out"]
    saved = {"s1_1": correct("out/s1_1.TextGrid", "out/s1_1.TextGrid")}
    assert run(command) != 0 and "--force" in capsys.readouterr().err
    assert run([*command, "--force"]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "kept in 1 recording." in said and "is 20.0 ms" in said and "are shifted" in said
    # The files that were shifted are not taken for the user's, and are not shifted twice.
    shifted = Path("out/s2_2.TextGrid").read_bytes()
    assert ja.align_corpus(tone_model, "data", "out", corrected="out", force=True).corrected == [
        "s1/1"
    ]
    assert Path("out/s2_2.TextGrid").read_bytes() == shifted

    assert run(["align", "model", "data", "other", "--corrected", "out/shifts"]) == 0
    assert Path("other/s2_2.TextGrid").read_bytes() == shifted
    shifts = ja.load("out/shifts", ja.Shifts)
    found = ja.align_corpus(tone_model, "data", corrected=shifts).details["s2/2"]
    assert [found] == shifts.apply([first["s2/2"]]) != [first["s2/2"]]

    saved["s2_1"] = correct("out/s2_1.TextGrid", "out/mine/s2_1.TextGrid")
    for _ in range(2):
        assert run([*command, "--force"]) == 0
        assert all(Path(f"out/{x}.TextGrid").read_bytes() == data for x, data in saved.items())
    assert Path("out/mine/s2_1.TextGrid").read_bytes() == saved["s2_1"]


def test_shifted_files_stay_ours_after_a_run_on_some_of_the_recordings(first, tone_model):
    correct("out/s1_1.TextGrid", "out/s1_1.TextGrid")
    options = {"corrected": "out", "force": True}
    ja.align_corpus(tone_model, "data", "out", **options)
    listed = Path("out/uncorrected.sha256").read_text().splitlines()
    some = [u for u in ja.read_corpus("data") if u.speaker == "s1"]
    with pytest.warns(ja.Notice, match="left alone"):
        ja.align_corpus(tone_model, some, "out", **options)
    assert sorted(Path("out/uncorrected.sha256").read_text().splitlines()) == sorted(listed)
    assert ja.align_corpus(tone_model, "data", "out", **options).corrected == ["s1/1"]


def test_several_speakers_and_their_cues(tone_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, text = np.random.default_rng(0), "bad ab dc cad b"
    parts = [synthetic.say(rng, text)[0] for _ in range(3)]
    edges = np.cumsum([0, *map(len, parts)]) / 16000
    Path("data").mkdir()
    soundfile.write("data/talk.v2.wav", np.concatenate(parts), 16000)
    cues = zip(["ann", "bob", "ann"], edges, edges[1:], strict=False)
    table = "".join(f"{who}\t{who}\t{start}\t{end}\t{text}\n" for who, start, end in cues)
    Path("data/talk.v2.tsv").write_text(table)
    first = ja.align_corpus(tone_model, "data", "out").details
    correct("out/talk.v2.TextGrid", "fixed/talk_v2.TextGrid")  # the name that Praat offers
    result = ja.align_corpus(tone_model, "data", corrected="fixed").details
    assert len(first) == 3
    for name, old in first.items():
        assert result[name].written == old.written
        assert_allclose(times(result[name].phones), times(old.phones) + LATER)


def test_bad_files_are_named_and_nothing_is_written(first, tone_model):
    good = Path("out/s1_1.TextGrid").read_text().replace('"D"', '"T"')
    Path("fixed/again").mkdir(parents=True)

    def refused(why):
        with pytest.raises(ja.InputError, match=why):
            ja.align_corpus(tone_model, "data", "new", corrected="fixed")
        assert not Path("new").exists()

    refused("fixed: is not a folder of TextGrids")
    for text, why in [
        (good[:2000], "s1_1.TextGrid: line .* cut short"),
        (good.replace('"phones"', '"segments"'), "s1_1.TextGrid: needs .*'phones'"),
        (good.replace('"confidence"', '"phones"'), "s1_1.TextGrid: has two tiers called 'phones'"),
    ]:
        Path("fixed/s1_1.TextGrid").write_text(text)
        refused(why)
    Path("fixed/s1_1.TextGrid").write_text(good)
    Path("fixed/again/s1_1.TextGrid").write_text(good.replace('"T"', '"K"'))
    refused("s1_1.TextGrid: differs from fixed/again/s1_1.TextGrid")
