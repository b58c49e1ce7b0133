"""Traces that are kept between runs."""

import json
import os

import chex
import jax
import numpy as np
import pytest

import jaxadapt as ja
from jaxadapt._jit import jitted
from jaxadapt.cli.compilations import trim
from jaxadapt.runtime.compiled import VARIABLE, keep_traces

pytestmark = pytest.mark.newest

X = np.float32([1, 2])


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Calls a function as a new process would, and says whether it was traced."""
    monkeypatch.setenv(VARIABLE, str(tmp_path))

    def result(x, rule, times):
        mixtures = ja.Mixtures(times * x[:, None, None], x[:, None, None], x[:, None] ** 0)
        return ja.Lattice(rule, None, [mixtures, (rule.step * x + rule.penalty,)])

    def run(x, rule, times):
        traced = []
        keep_traces()
        found = jitted("times")(lambda x, rule, times: traced.append(1) or result(x, rule, times))
        chex.assert_trees_all_equal(found(x, rule, times), result(x, rule, times))
        return bool(traced)

    yield run
    monkeypatch.delenv(VARIABLE)
    keep_traces()


def test_a_later_run_traces_only_what_is_new_or_damaged(run, tmp_path, monkeypatch):
    assert run(X, ja.WarpRule(1, penalty=0.5), 2)
    assert not run(3 * X, ja.WarpRule(1, penalty=1.5), 2)
    assert run(X[:1], ja.WarpRule(1), 2) and run(X, ja.WarpRule(2), 2) and run(X, ja.WarpRule(1), 3)
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    assert run(X, ja.WarpRule(1), 2) and not run(X, ja.WarpRule(1), 2)
    monkeypatch.setenv(VARIABLE, str(next(tmp_path.iterdir()) / "not a folder"))
    assert run(X, ja.WarpRule(1), 2)


def test_an_entry_is_json_and_what_jax_exports(run, tmp_path):
    run(X, ja.WarpRule(1), 2)
    (path,) = tmp_path.iterdir()
    outline, _, program = path.read_bytes()[:-32].partition(b"\n")
    assert "Lattice" in json.loads(outline)
    assert jax.export.deserialize(bytearray(program)).in_avals[-1].shape == X.shape


def test_the_cache_loses_what_has_gone_unused_the_longest(tmp_path):
    for name, times in {"old": (1, 1), "read": (9, 0), "new": (5, 5)}.items():
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, times)
    trim(tmp_path, 30)
    assert len(list(tmp_path.iterdir())) == 3
    trim(tmp_path, 25)
    assert {path.name for path in tmp_path.iterdir()} == {"read", "new"}
    (tmp_path / ("a" * 40)).write_bytes(bytes(10))
    trim(tmp_path, 0, "[0-9a-f]" * 40)
    assert {path.name for path in tmp_path.iterdir()} == {"read", "new"}
