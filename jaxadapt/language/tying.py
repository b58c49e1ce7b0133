"""Tying triphone states by decision trees (Young, Odell and Woodland, 1994).

The questions are found by clustering the phones' own statistics, so no phonetics is needed.
"""

import dataclasses
import heapq
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .topology import Position, Topology

_POSITION, _PHONE, _LEFT, _RIGHT, _STATE = range(5)

Moments = Float[np.ndarray, "*rows terms"]  # the sums of [1, x, x^2]


class _Question(NamedTuple):
    column: int
    answers: Bool[np.ndarray, " values"]


def _log_likelihood(moments: Moments, floor: Float[np.ndarray, " dim"]) -> np.ndarray:
    """Return the frames' log-likelihood under their own Gaussian, up to a constant per frame."""
    mean, square = np.split(moments[..., 1:] / np.maximum(moments[..., :1], 1e-10), 2, -1)
    return -moments[..., 0] * np.log(np.maximum(square - mean**2, floor)).sum(-1) / 2


def _clusters(moments: Moments, floor: Float[np.ndarray, " dim"]) -> list[np.ndarray]:
    """Cluster the phones bottom-up, and return every set of phones that is met on the way."""
    # Equal weights, or rare phones would merge first whatever they sound like.
    moments = moments / np.maximum(moments[:, :1], 1e-10)
    members = np.eye(len(moments), dtype=bool)
    found = list(members.copy())
    while len(moments) > 2:
        alone = _log_likelihood(moments, floor)
        loss = alone[:, None] + alone - _log_likelihood(moments[:, None] + moments, floor)
        np.fill_diagonal(loss, np.inf)
        a, b = np.unravel_index(loss.argmin(), loss.shape)
        moments[a] += moments[b]
        members[a] |= members[b]
        found.append(members[a].copy())
        moments = np.delete(moments, b, 0)
        members = np.delete(members, b, 0)
    return found


def _questions(
    topology: Topology, contexts: Int[np.ndarray, "seen 5"], moments: Moments, floor: np.ndarray
) -> list[_Question]:
    by_state = np.zeros((len(topology.phones), topology.states.shape[1], moments.shape[1]))
    np.add.at(by_state, (contexts[:, _PHONE], contexts[:, _STATE]), moments)
    middle = by_state.shape[1] // 2
    # A left neighbour is heard by how it ends, and a right one by how it begins.
    questions = [
        _Question(column, answers)
        for column, states in ((_LEFT, (middle, -1)), (_RIGHT, (0, middle)))
        for answers in np.unique(
            [c for s in states for c in _clusters(by_state[:, s], floor)], axis=0
        )
    ]
    places: list = [*Position, [Position.BEGIN, Position.SINGLE], [Position.END, Position.SINGLE]]
    return questions + [_Question(_POSITION, np.isin(list(Position), place)) for place in places]


def tie_states(
    topology: Topology,
    contexts: Int[np.ndarray, "seen 5"],
    moments: Moments,
    floor: Float[np.ndarray, " dim"],
    states: int,
    min_frames: float,
) -> Topology:
    """Give a monophone topology a unit for every context, seen or not.

    The best split of any tree is made first. The monophones keep their states, and the tied
    states are numbered after them.

    Args:
        topology: The monophones.
        contexts: Position, phone, left and right neighbour, and state number of each row.
        moments: Each row's statistics.
        floor: The least variance.
        states: How many tied states to stop at.
        min_frames: No split leaves a state with fewer frames.
    """
    questions = _questions(topology, contexts, moments, floor)
    answers = np.stack([q.answers[contexts[:, q.column]] for q in questions])
    count, length = topology.states.shape
    speech = [phone for phone in range(count) if phone not in topology.fillers]
    neighbours = [*speech, topology.silence]
    grid = np.array(list(itertools.product(Position, neighbours, neighbours)))
    grid = np.insert(grid, _PHONE, 0, 1)  # every context of one phone, in the columns of `contexts`
    leaves = np.arange(len(speech) * length).reshape(-1, 1, length).repeat(len(grid), 1)

    queue: list[tuple[float, int, int, int, int, np.ndarray]] = []

    def consider(leaf: int, root: int, state: int, rows: Int[np.ndarray, " rows"]) -> None:
        total = moments[rows].sum(0)
        yes = answers[:, rows] @ moments[rows]
        halves = np.stack([yes, total - yes])
        gain = _log_likelihood(halves, floor).sum(0) - _log_likelihood(total, floor)
        gain[halves[..., 0].min(0) < min_frames] = 0
        if gain.max() > 0:
            # Questions often split the seen contexts alike. Rounding must not choose among them.
            first = int(np.argmax(gain >= gain.max() * (1 - 1e-8)))
            heapq.heappush(queue, (-gain.max(), leaf, root, state, first, rows))

    for root, state in np.ndindex(len(speech), length):
        members = (contexts[:, _PHONE] == speech[root]) & (contexts[:, _STATE] == state)
        consider(leaves[root, 0, state], root, state, np.flatnonzero(members))
    for new in range(len(speech) * length, states):
        if not queue:
            break
        _, leaf, root, state, best, rows = heapq.heappop(queue)
        question = questions[best]
        tree = leaves[root, :, state]
        tree[(tree == leaf) & question.answers[grid[:, question.column]]] = new
        consider(new, root, state, rows[answers[best, rows]])
        consider(leaf, root, state, rows[~answers[best, rows]])

    # A missing position backs off to the word-internal unit, so list only those that differ.
    internal = np.tile(leaves[:, : len(neighbours) ** 2], (1, len(Position), 1))
    roots, rows = np.nonzero(
        (leaves != internal).any(2) | (grid[:, _POSITION] == Position.INTERNAL)
    )
    listed = grid[rows]
    listed[:, _PHONE] = np.array(speech)[roots]
    return dataclasses.replace(
        topology,
        contexts=listed.astype(np.int32),
        states=np.concatenate(
            [topology.states, count * length + leaves[roots, rows]], dtype=np.int32
        ),
        matrices=np.concatenate([topology.matrices, topology.matrices[listed[:, _PHONE]]]),
    )
