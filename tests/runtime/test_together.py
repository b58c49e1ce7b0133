"""Several speakers in one call, and several processes on one host's cards."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxadapt.cli.processes import share_cards
from jaxadapt.runtime.together import together


@pytest.mark.parametrize("count", [0, 1, 3])
def test_one_call_gives_what_map_gives(count):
    traces = []

    def scale(shared, own):
        traces.append(own.shape)
        return shared * own

    shared, rows = np.float32([2, 3]), list(np.arange(2.0 * count).reshape(count, 2))
    assert_array_equal(together(scale)([shared] * count, rows), [shared * x for x in rows])
    assert traces == [(2,)] * min(count, 1)


@pytest.mark.parametrize(
    ("cards", "hosts", "expected"),
    [
        (4, "aa", [[0, 2], [1, 3]]),
        (2, "ab", [[0, 1], [0, 1]]),
        (3, "aba", [[0, 2], [0, 1, 2], [1]]),
        (1, "aa", [[0], [0]]),
        (0, "aa", [[], []]),
    ],
)
def test_processes_on_one_host_share_out_its_cards(cards, hosts, expected):
    assert [share_cards(cards, hosts, rank) for rank in range(len(hosts))] == expected
