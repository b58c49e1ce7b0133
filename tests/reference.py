"""Slow, plain NumPy versions to test against."""

import itertools

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm


def components(mixtures, features):
    """log w N(x), as [frames, states, streams, components]."""
    means, variances = (
        np.float64(x)[np.asarray(mixtures.codebooks)] for x in (mixtures.means, mixtures.variances)
    )
    each = norm.logpdf(np.float64(features)[:, None, None], means, np.sqrt(variances))
    return np.stack([each[..., p].sum(-1) for p in mixtures.parts], 2) + np.log(
        np.asarray(mixtures.weights)
    )


def score(mixtures, features):
    return logsumexp(components(mixtures, features), -1).sum(-1)


def statistics(mixtures, features, occupancy):
    each = components(mixtures, features)
    gamma = occupancy[..., None, None] * np.exp(each - logsumexp(each, -1, keepdims=True))
    tying = np.eye(len(mixtures.means))[np.asarray(mixtures.codebooks)]
    by_dimension = np.repeat(np.einsum("tsfk,sc->tckf", gamma, tying), mixtures.streams, -1)
    moments = (np.einsum("tckd,td->ckd", by_dimension, np.float64(features) ** p) for p in (1, 2))
    return [np.einsum("tsfk,sc->ckf", gamma, tying), *moments, gamma.sum(0)]


def dense(graph, combine=np.logaddexp):
    """A graph's log transition matrix, with junctions eliminated."""
    states = len(graph.loops)
    reach = list(np.where(np.eye(states), 0, -np.inf))
    for layer in (*graph.junctions, graph.arcs):
        reach += [
            combine.reduce([reach[s] + w for s, w in zip(sources, weights, strict=True)])
            for sources, weights in zip(layer.sources.T, layer.weights.T, strict=True)
        ]
    return combine(np.array(reach[-states:]).T, np.where(np.eye(states), graph.loops, -np.inf))


def forward(graph, scores):
    """The log probability summed over all paths."""
    moves = np.exp(dense(graph))
    alpha, total = np.exp(np.float64(graph.initial)), 0
    for frame, row in enumerate(np.float64(scores)[:, graph.emissions]):
        alpha = (alpha @ moves if frame else alpha) * np.exp(row)
        total += np.log(alpha.sum())
        alpha /= alpha.sum()
    return total + np.log(alpha @ np.exp(graph.final))


def enumerate_paths(graph, scores, combine=np.logaddexp):
    """Every sequence of states, and its log probability."""
    paths = np.array(list(itertools.product(range(len(graph.loops)), repeat=len(scores))))
    emitted = np.float64(scores)[np.arange(len(scores)), graph.emissions[paths]].sum(1)
    moves = dense(graph, combine)[paths[:, :-1], paths[:, 1:]].sum(1)
    return paths, graph.initial[paths[:, 0]] + moves + emitted + graph.final[paths[:, -1]]


def mllr(mixtures, statistics, mask, members=None):
    """`[offset, matrix]` by weighted least squares on each row's free entries, in float64."""
    dim = mixtures.dim
    mean, variance, first = (
        np.float64(x).reshape(-1, dim)
        for x in (mixtures.means, mixtures.variances, statistics.first)
    )
    counts = np.float64(statistics.occupancy).reshape(len(mean), -1)
    extended, result = np.column_stack([np.ones(len(mean)), mean]), np.eye(dim, dim + 1, 1)
    for stream, part in enumerate(mixtures.parts):
        seen = counts[:, stream] > 0
        if members is not None:
            seen &= members[..., stream].ravel()
        inside = np.isin(np.arange(dim + 1), [0, *range(part.start + 1, part.stop + 1)])
        for row in range(dim)[part]:
            free, n = mask[row] & inside, counts[seen, stream]
            root = np.sqrt(n / variance[seen, row])
            wanted = first[seen, row] / n - extended[seen][:, ~free] @ result[row, ~free]
            result[row, free] = np.linalg.lstsq(
                root[:, None] * extended[seen][:, free], root * wanted
            )[0]
    return result


def unit_sequence(topology, words):
    """The units of pronunciations in a row, looked up one phone at a time."""
    phones = [topology.silence, *itertools.chain(*words), topology.silence]
    places = [2 * (i == len(word) - 1) + (i == 0) for word in words for i in range(len(word))]
    return [
        topology.units[p, phones[i + 1], phones[i], phones[i + 2]] for i, p in enumerate(places)
    ]


def chain_score(topology, units, scores, combine=logsumexp):
    size = 3 * len(units)
    moves = np.zeros((size, size + 1))
    for i, unit in enumerate(units):
        moves[3 * i : 3 * i + 3, 3 * i : 3 * i + 4] = topology.transitions[topology.matrices[unit]]
    with np.errstate(divide="ignore"):
        moves, alpha = np.log(moves), np.log(np.eye(size + 1)[0])
    for row in scores[:, topology.states[units].ravel()]:
        alpha = combine((alpha[:-1] + row)[:, None] + moves, 0)
    return alpha[-1]


def readings(topology, lexicon, words):
    """The units and log probability of each choice of pronunciations and pauses."""
    choices = [lexicon.phones(word, topology) for word in words]
    for said in itertools.product(*choices):
        for pauses in itertools.product([(), (4,)], repeat=len(words) + 1):
            row = [x for pair in zip(pauses, [*said, ()], strict=True) for x in pair if x]
            yield unit_sequence(topology, row), -sum(np.log(len(c)) for c in choices)
