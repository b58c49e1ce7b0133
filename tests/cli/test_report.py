"""The report that `adapt` prints."""

import shutil
from pathlib import Path

import pytest

from jaxadapt.cli.main import run

pytestmark = pytest.mark.usefixtures("in_scratch")


@pytest.mark.optimised
def test_the_report_fits_80_columns_and_the_folder_needs_no_flag(trouble, data, capsys):
    shutil.copytree(trouble / "two-swapped/data/me", "data/a-speaker-with-a-long-name")
    Path("data/a-speaker-with-a-long-name/8.txt").write_text("anyway thanx for your help")
    lexicon = str(data / "ocean/lexicon.dic")
    assert run(["adapt", "en-us", "data", "o", "--method", "mllr+map", "--lexicon", lexicon]) == 0
    shown = "".join(capsys.readouterr())
    assert all(part in shown for part in ("8/10", "Next", "do not match", "thanx", "--add-words"))
    assert "A folder is taken for one speaker" in " ".join(shown.split())
    assert max(len(line) for line in shown.splitlines() if "Decoder(" not in line) <= 80
    assert run(["align", "o/a-speaker-with-a-long-name", "data", "timings"]) == 0
