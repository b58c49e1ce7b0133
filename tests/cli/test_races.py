"""Each of the benchmark's races, once."""

import random
import sys

import pytest

from benchmarks import races


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    races.prepare(root := tmp_path_factory.mktemp("races"))
    return root


@pytest.mark.slow
@pytest.mark.xdist_group("tones")  # the first bank is made in this process
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("trial", races.TRIED)
def test_nothing_is_lost_and_nothing_is_left(trial, root):
    assert trial(root, random.Random(1))
