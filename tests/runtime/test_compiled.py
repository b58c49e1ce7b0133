"""Traces that are kept between runs."""

import jax
import numpy as np
from numpy.testing import assert_array_equal

import jaxadapt as ja
from jaxadapt.runtime.compiled import VARIABLE, stored


def test_a_later_run_traces_only_what_is_new_or_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, str(tmp_path))
    traced = []

    def run(x, rule, times):
        """As a new process would: with nothing in memory."""

        @jax.jit(static_argnames="times")
        def scaled(x, rule, times):
            traced.append(times)
            return ja.Subtraction(noise=times * rule.step * x + rule.penalty)

        traced.clear()
        found = stored(scaled)(x, rule, times=times)
        assert_array_equal(found.noise, times * rule.step * x + rule.penalty)
        return bool(traced)

    x = np.float32([1, 2])
    assert run(x, ja.WarpRule(1, penalty=0.5), 2)
    assert not run(3 * x, ja.WarpRule(1, penalty=1.5), 2)
    assert run(x[:1], ja.WarpRule(1), 2) and run(x, ja.WarpRule(2), 2) and run(x, ja.WarpRule(1), 3)
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    assert run(x, ja.WarpRule(1), 2) and not run(x, ja.WarpRule(1), 2)
    monkeypatch.setenv(VARIABLE, str(next(tmp_path.iterdir()) / "not a folder"))
    assert run(x, ja.WarpRule(1), 2)
