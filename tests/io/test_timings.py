"""Odd names stay one cell and one line of data."""

import csv

import pytest

import jaxadapt as ja
from jaxadapt.io.timings import format_ctm, write_csv

from .test_corpus import write


@pytest.mark.parametrize(
    ("name", "written"),
    [("a\rb", "a%0Db"), ("a\nb", "a%0Ab"), ("a\u202eb", "a%E2%80%AEb"), ('é, "b"', 'é, "b"')],
)
def test_a_speakers_name_stays_one_cell(name, written, tmp_path):
    write_csv(["speaker", "end"], [(name, 1.0)], tmp_path / "a.csv")
    lines = (tmp_path / "a.csv").read_text("utf-8").splitlines()
    assert list(csv.reader(lines)) == [["speaker", "end"], [written, "1.000"]]
    write(tmp_path / "data", {f"{name}/1.wav": ""})
    assert ja.read_corpus(tmp_path / "data")[0].speaker == written


@pytest.mark.parametrize(("name", "written"), [(";;a", "%3B;a"), (" a\rb", "a_b"), ("a;;", "a;;")])
def test_a_recordings_name_stays_one_column_of_data(name, written):
    assert format_ctm(name, [ja.Interval(1, 1.5, "hi")]) == f"{written} 1 1.000 0.500 hi\n"
