import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

import jaxadapt as ja
from jaxadapt.hmm.graph import Arcs, Graph
from jaxadapt.language.arcs import Shape, arrange, pad_graph

from .. import reference


def random_graph(rng, states=4, junctions=2):
    """Sparse, with junctions, in tables so narrow that more junctions are added."""
    nodes = states + junctions
    allowed = (rng.random((nodes, nodes)) < 0.5) & ~np.eye(nodes, dtype=bool)
    allowed[states:, states:] = np.triu(allowed[states:, states:])
    sources, targets = np.nonzero(allowed)
    weights = np.float32(rng.normal(size=len(sources)))
    *layers, arcs = arrange(sources, targets, weights, states, 2, 2)
    ends = np.float32(
        np.where(rng.random((3, states)) < 0.7, rng.normal(size=(3, states)), -np.inf)
    )
    graph = Graph(rng.integers(3, size=states), *ends, arcs, tuple(layers))
    return pad_graph(graph, Shape(states, 2, ((2, 12),) * 7))  # one shape, one compilation


def chain(states):
    matrix = 0.6 * np.eye(states) + 0.4 * np.eye(states, k=1)
    return ja.make_graph(matrix, np.eye(states)[0], np.eye(states)[-1])


@pytest.mark.parametrize("seed", range(40))
def test_searches_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    graph, scores = random_graph(rng), np.float32(rng.normal(-5, 3, (5, 3)))
    paths, totals = reference.enumerate_paths(graph, scores)
    found, best = ja.forward_backward(graph, scores), ja.viterbi(graph, scores)
    assert_allclose(found.log_likelihood, logsumexp(totals), rtol=1e-5)
    if totals.max() == -np.inf:
        assert best.log_likelihood == -np.inf
        assert not found.occupancy.any() and np.all(best.states == -1)
        return
    occupancy = np.einsum("p,pts->ts", np.exp(totals - logsumexp(totals)), np.eye(4)[paths])
    assert_allclose(found.occupancy, occupancy, atol=1e-5)
    gradient = jax.grad(ja.forward, 1)(graph, scores)
    assert_allclose(gradient, occupancy @ np.eye(3)[graph.emissions], atol=1e-5)

    _, totals = reference.enumerate_paths(graph, scores, np.maximum)
    assert_allclose(best.log_likelihood, totals.max(), rtol=1e-5)
    assert_allclose(totals[(paths == np.asarray(best.states)).all(1)], totals.max(), rtol=1e-5)


@pytest.mark.parametrize("states", [3, 40])
@pytest.mark.parametrize("rule", [None, ja.WarpRule()])
def test_full_matrices_give_what_any_table_gives(states, rule):
    rng = np.random.default_rng(0)
    matrix = np.float32(10 ** rng.uniform(-12, 0, (states, states)))
    graph = ja.make_graph(matrix, np.eye(states)[0])
    assert graph.arcs.pattern == "full"
    plain = dataclasses.replace(graph, arcs=dataclasses.replace(graph.arcs, pattern=None))
    # Scores this far apart underflow as probabilities.
    scores = np.float32(rng.normal(0, 60, (9, states, 2) if rule else (9, states)))
    for search in ja.viterbi, ja.forward_backward:
        results = (jax.tree.leaves(search(g, scores, 8, rule=rule)) for g in (graph, plain))
        for ours, theirs in zip(*results, strict=True):
            assert_allclose(ours, theirs, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_make_graph_keeps_the_probabilities(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.random((6, 6)) * (rng.random((6, 6)) < 0.5)
    assert_allclose(np.exp(reference.dense(ja.make_graph(matrix, np.ones(6)))), matrix)


@pytest.mark.parametrize("seed", range(10))
def test_narrow_tables_keep_every_arc(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.random((12, 12)) * (rng.random((12, 12)) < 0.7)
    sources, targets = np.nonzero(matrix)
    *layers, arcs = arrange(sources, targets, np.log(matrix[sources, targets]), 12, 1, 3)
    assert len(arcs.sources) == 1 and all(len(layer.sources) <= 3 for layer in layers)
    graph = Graph(None, None, None, np.full(12, -np.inf), arcs, tuple(layers))
    assert_allclose(np.exp(reference.dense(graph)), matrix)


def test_loop_counts_and_entries_agree_with_enumeration():
    graph, scores = chain(3), np.float32(np.random.default_rng(0).normal(size=(6, 3)))
    paths, totals = reference.enumerate_paths(graph, scores)
    stays = np.einsum("pt,pts->ps", paths[:, 1:] == paths[:, :-1], np.eye(3)[paths[:, 1:]])
    expected = np.exp(totals - logsumexp(totals)) @ stays
    assert_allclose(ja.forward_backward(graph, scores).loops, expected, rtol=1e-5)
    assert_array_equal(
        ja.viterbi(graph, scores).entered, np.diff(paths[totals.argmax()], prepend=-1)
    )


@pytest.mark.parametrize("filler", [0, 1e30, np.nan])
def test_padded_batch_equals_single_runs(filler):
    rng, lengths = np.random.default_rng(0), np.array([3, 7, 50])
    graphs = [chain(n) for n in (2, 5, 4)]
    scores = np.float32(rng.normal(-100, 10, (3, 50, 5)))
    padded = np.where((np.arange(50) < lengths[:, None])[..., None], scores, np.float32(filler))
    batch = ja.stack_graphs(graphs), padded, lengths
    found, best = jax.vmap(ja.forward_backward)(*batch), jax.vmap(ja.viterbi)(*batch)
    gradients = jax.vmap(jax.grad(ja.forward, 1))(*batch)
    for i, (graph, n) in enumerate(zip(graphs, lengths, strict=True)):
        alone, path = ja.forward_backward(graph, scores[i, :n]), ja.viterbi(graph, scores[i, :n])
        occupancy = np.pad(alone.occupancy, [(0, 50 - n), (0, 5 - len(graph.loops))])
        assert_allclose(found.log_likelihood[i], alone.log_likelihood, rtol=1e-6)
        assert_allclose(best.log_likelihood[i], path.log_likelihood, rtol=1e-6)
        assert_allclose(found.occupancy[i], occupancy, atol=1e-5)
        assert_allclose(gradients[i], occupancy, atol=1e-5)
        assert_array_equal(best.states[i], np.pad(path.states, (0, 50 - n), constant_values=-1))


def test_forbidden_states_have_exactly_no_posterior():
    graph, scores = chain(5), np.float32(np.random.default_rng(0).normal(size=(7, 5)))
    frame, state = np.indices(scores.shape)
    forbidden = (state > frame) | (4 - state > 6 - frame)
    assert_array_equal(ja.forward_backward(graph, scores).occupancy == 0, forbidden)
    gradient = jax.grad(ja.forward, (0, 1), allow_int=True)(graph, scores)
    assert all(
        np.isfinite(x).all() for x in (gradient[0].loops, gradient[0].arcs.weights, gradient[1])
    )


def test_second_derivatives_match_finite_differences(float64):
    from jax.test_util import check_grads

    scores = jnp.asarray(np.random.default_rng(0).normal(size=(5, 3)))
    check_grads(lambda s: ja.forward(chain(3), s), [scores], order=2)


def test_one_frame_one_state_and_no_frames():
    graph, scores = chain(1), np.float32([[-2], [-3]])
    assert ja.forward(graph, scores[:1]) == ja.viterbi(graph, scores[:1]).log_likelihood == -2
    assert_allclose(ja.forward(graph, scores), -5 + np.log(0.6), rtol=1e-6)
    for empty in (scores[:0], None), (scores, 0):
        found = ja.forward_backward(chain(1), *empty)
        assert found.log_likelihood == 0 == ja.viterbi(graph, *empty).log_likelihood
        assert not found.occupancy.any()


def test_too_few_frames_have_no_path_and_a_finite_gradient():
    value, gradient = jax.value_and_grad(ja.forward, 1)(chain(5), jnp.zeros((3, 5)))
    assert value == -np.inf and not gradient.any()


def test_100000_frames_in_float32_match_float64():
    rng = np.random.default_rng(0)
    graph = ja.make_graph(np.float32(rng.dirichlet(np.ones(5), 5)), np.ones(5) / 5)
    scores = np.float32(rng.normal(-150, 3, (100_000, 5)))
    single = ja.forward_backward(graph, scores)
    with jax.enable_x64(True):
        wide = dataclasses.replace(graph, loops=np.float64(graph.loops))
        double = jax.tree.map(np.asarray, ja.forward_backward(wide, np.float64(scores)))
    assert (single.occupancy.dtype, double.occupancy.dtype) == (np.float32, np.float64)
    assert_allclose(single.occupancy.sum(1), 1, atol=1e-6)
    assert_allclose(single.occupancy, double.occupancy, atol=5e-5)
    assert_allclose(single.log_likelihood, double.log_likelihood, rtol=1e-6)


def test_nothing_grows_in_the_gradient_where_no_path_goes():
    """The second state is out of reach, and all of a junction's arcs lead from it and back."""
    never = np.float32(-np.inf)
    junction = Arcs(np.ones((8, 1), np.int32), np.zeros((8, 1), np.float32))
    arcs = Arcs(np.int32([[0, 2]]), np.float32([[never, 0]]))
    first, zeros = np.float32([0, never]), np.zeros(2, np.float32)
    graph = ja.Graph(np.arange(2), first, zeros, zeros, arcs, (junction,))

    def total(scores):
        return ja.forward_backward(graph, scores).occupancy[:, 1].sum()

    assert np.all(jax.grad(total)(np.zeros((200, 2), np.float32)) == 0)
