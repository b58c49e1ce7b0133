"""The 3-D search."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxadapt as ja

from .. import reference
from .test_search import chain, random_graph


def every_path(graph, scores, rule, combine):
    """The states, warps and log probability of each path."""
    frames, _, count = scores.shape
    states = np.array(list(itertools.product(range(len(graph.loops)), repeat=frames)))[:, None]
    warps = np.array(list(itertools.product(range(count), repeat=frames)))[None]
    before, after, jumps = states[..., :-1], states[..., 1:], np.abs(np.diff(warps))
    unlooped = dataclasses.replace(graph, loops=np.full_like(graph.loops, -np.inf))
    cost = np.where(jumps <= rule.step, -rule.penalty * jumps, -np.inf)
    barred = np.where(rule.everywhere | (jumps == 0), 0, -np.inf)
    move = reference.dense(unlooped, combine)[before, after] + np.where(
        graph.onsets[after], 0, barred
    )
    stay = np.where(before == after, graph.loops[after], -np.inf) + barred
    totals = (combine(move, stay) + cost).sum(-1) + scores[
        np.arange(frames), graph.emissions[states], warps
    ].sum(-1)
    totals += graph.initial[states[..., 0]] + graph.final[states[..., -1]]
    return *(x.reshape(-1, frames) for x in np.broadcast_arrays(states, warps)), totals.ravel()


@pytest.mark.parametrize(
    "rule", [ja.WarpRule(1, False, 0.5), ja.WarpRule(2, True, 0.3)], ids=["phones", "frames"]
)
def test_the_search_and_its_sum_form_agree_with_enumeration(rule):
    changed = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        graph = dataclasses.replace(random_graph(rng), onsets=rng.random(4) < 0.6)
        scores = np.float32(rng.normal(-5, 3, (4, 3, 4)))
        padded = np.concatenate([scores, np.full((2, 3, 4), np.nan, np.float32)])
        best, found = (f(graph, padded, 4, rule=rule) for f in (ja.viterbi, ja.forward_backward))
        states, warps, totals = every_path(graph, scores, rule, np.maximum)
        assert_allclose(best.log_likelihood, totals.max(), 1e-5)
        if totals.max() == -np.inf:
            continue
        assert best.states.tolist() == [*states[totals.argmax()], -1, -1]
        assert best.warps.tolist() == [*warps[totals.argmax()], -1, -1]
        changed += np.ptp(warps[totals.argmax()]) > 0

        totals = every_path(graph, scores, rule, np.logaddexp)[2]
        assert_allclose(found.log_likelihood, logsumexp(totals), atol=1e-4)
        expected = np.zeros((6, 4, 4))
        np.add.at(
            expected, (np.arange(4), states, warps), np.exp(totals - logsumexp(totals))[:, None]
        )
        assert_allclose(found.occupancy, expected, atol=1e-5)
    assert changed > 8


@pytest.mark.parametrize("warps", [1, 9])
def test_step_0_is_the_best_constant_warp_and_step_1_is_never_worse(warps):
    graph = chain(6)
    for scores in np.float32(np.random.default_rng(0).normal(size=(10, 30, 6, warps))):
        separate = jax.vmap(ja.viterbi, (None, 2))(graph, scores).log_likelihood
        constant, variable = (ja.viterbi(graph, scores, rule=ja.WarpRule(w)) for w in (0, 1))
        assert_allclose(constant.log_likelihood, separate.max(), atol=1e-4)
        assert np.all(constant.warps == separate.argmax())
        assert variable.log_likelihood >= constant.log_likelihood


def test_warp_posteriors_are_differentiable(float64):
    graph, scores = chain(3), np.random.default_rng(0).normal(size=(6, 3, 4))

    def mean_warp(scores, penalty):
        found = ja.forward_backward(graph, scores, rule=ja.WarpRule(1, penalty=penalty))
        return found.occupancy.sum(1) @ np.arange(4.0)

    check_grads(mean_warp, [scores, 0.5], 1, ["rev"])
