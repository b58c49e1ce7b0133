"""The commands give the same results in an accelerator's layout as in a CPU's."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.cli.main import run

from .. import synthetic

pytestmark = pytest.mark.slow


@pytest.fixture
def in_both_layouts(tone_model, tmp_path, monkeypatch):
    """Runs a command into `lattice` and `wide`. One of the three speakers has a wrong text."""
    monkeypatch.chdir(tmp_path)
    ja.export_sphinx(tone_model, "model")
    synthetic.write_corpus(Path("data"), {"high": 1.08, "low": 0.93, "plain": 1.0}, 5)
    Path("data/low/low2.txt").write_text("dc " * 9)

    def both(command, *options):
        assert run([command, "model", "data", "lattice", *options]) == 0
        # A process chooses its layout once, as it traces.
        wide = [sys.executable, "-m", "jaxadapt", command, "model", "data", "wide", *options]
        subprocess.run(wide, env=os.environ | {"JAXADAPT_LAYOUT": "wide"}, check=True)
        return Path("lattice"), Path("wide")

    return both


def test_adapt(in_both_layouts):
    folders = in_both_layouts("adapt", "--method", "mllr+map")
    reports = [json.loads((x / "report.json").read_text())["speakers"] for x in folders]
    for name, used in {"high": 5, "low": 4, "plain": 5}.items():
        assert [report[name]["used"] for report in reports] == [used, used]
        assert_allclose(*(ja.load_model(x / name).mixtures.means for x in folders), atol=0.01)


def test_align(in_both_layouts):
    tables = [(x / "words.csv").read_text().splitlines() for x in in_both_layouts("align")]
    times = [np.float32([(row["start"], row["end"]) for row in csv.DictReader(x)]) for x in tables]
    assert len(times[0]) >= 70
    assert_allclose(*times)
