"""Forward, forward-backward and Viterbi for one utterance.

They take any log-likelihoods, so scores from a neural network work as well as `score`'s. For a
batch, pad the scores with anything, pass each `length`, and use `jax.vmap`.

Given a `rule`, each is the 3-D search of Sugimura and Fukada (1997), and `scores` has a last axis
of candidate warps. With a(d', d) from the rule:

    score(t, q, d) = max over q', d' [score(t-1, q', d') + log a(q', q) + log a(d', d)] + b(t, q, d)
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import divide, zero_padding
from .._batched import Batched
from .._checks import Verdict, check_shape, indices, whole
from .._jit import jitted
from .graph import Graph, WarpRule
from .mixtures import Mixtures, own_graph, score
from .recursion import advance, backtrace, backward, finish


class Posteriors(Batched):
    """What forward-backward finds.

    Attributes:
        log_likelihood: Summed over paths; `-inf` if there is none.
        occupancy: The probability of each graph state at each frame; 0 in padding or with no path.
            In the 3-D search, its sum over states is the posterior of the warps.
        loops: How often each state's loop is expected to be taken.
    """

    _single_rank = "log_likelihood", 0

    log_likelihood: Float[Array, ""]
    occupancy: Float[Array, "frames states *warps"]
    loops: Float[Array, " states"]


class BestPath(Batched):
    """What Viterbi finds.

    Attributes:
        log_likelihood: That of the best path; `-inf` if there is none.
        states: The graph state at each frame; -1 in padding or with no path.
        entered: True where the path came into its state by an arc other than the state's loop.
        warps: In the 3-D search, the number of the warp at each frame; -1 where `states` is.
    """

    _single_rank = "log_likelihood", 0

    log_likelihood: Float[Array, ""]
    states: Int[Array, " frames"]
    entered: Bool[Array, " frames"]
    warps: Int[Array, " frames"] | None = None


def _fits_scores(name: str, graph: Graph, given: Mapping[str, Any]) -> Verdict:
    scores = given["scores"]
    warps = ["warps"] if given.get("rule") else []
    check_shape("scores", scores, "frames", "columns", *warps)
    for field in "loops", "emissions", "initial", "final":
        check_shape(f"{name}.{field}", getattr(graph, field), graph.loops.shape[-1])
    return indices(f"{name}.emissions", graph.emissions, scores.shape[1], "columns in scores")


_checked_search = jitted(graph=_fits_scores, length=whole)


def _forward_pass(
    graph: Graph,
    scores: Float[Array, "frames columns *warps"],
    length: Int[ArrayLike, ""] | None,
    rule: WarpRule | None,
    best: bool,
) -> tuple[Float[Array, ""], tuple[Any, ...]]:
    """The utterance's score, and the arguments for `backward` or `backtrace`."""
    times = jnp.arange(len(scores))
    length = jnp.clip(len(scores), max=length)
    alpha = jnp.zeros((len(graph.loops), *scores.shape[2:]), jnp.result_type(scores, graph.loops))
    alpha, shift, history = advance(graph, alpha, scores, times, length, best, rule)
    total, last = finish(graph.final, alpha, shift, length, best)
    return total, (graph, last, history, times, length, rule)


@_checked_search
def forward(
    graph: Graph,
    scores: Float[Array, "frames columns *warps"],
    length: Int[ArrayLike, ""] | None = None,
    *,
    rule: WarpRule | None = None,
) -> Float[Array, ""]:
    """The log-likelihood summed over all paths. Its gradient in `scores` is the posteriors."""
    return _forward_pass(graph, scores, length, rule, best=False)[0]


@_checked_search
def forward_backward(
    graph: Graph,
    scores: Float[Array, "frames columns *warps"],
    length: Int[ArrayLike, ""] | None = None,
    *,
    rule: WarpRule | None = None,
) -> Posteriors:
    """The posterior probability of each of the graph's states at each frame.

    Example:
        ```python
        posteriors = forward_backward(graph, score(mixtures, features))
        frames_in_each_state = posteriors.occupancy.sum(0)
        ```
    """
    total, back = _forward_pass(graph, scores, length, rule, best=False)
    _, occupancy, loops = backward(*back)
    # Rounding lets the sum wander from 1 over very many frames.
    sums = occupancy.sum(range(1, occupancy.ndim), keepdims=True)
    return Posteriors(total, divide(occupancy, sums), loops)


@_checked_search
def viterbi(
    graph: Graph,
    scores: Float[Array, "frames columns *warps"],
    length: Int[ArrayLike, ""] | None = None,
    *,
    rule: WarpRule | None = None,
) -> BestPath:
    """The most likely path through the graph.

    Example:
        ```python
        path = viterbi(graph, score(mixtures, features))
        phones = model.state_phones[graph.emissions[path.states]]
        ```
    """
    total, back = _forward_pass(graph, scores, length, rule, best=True)
    _, cells, entered = backtrace(*back)
    if rule is None:
        return BestPath(total, cells, entered)
    states, warps = divmod(cells, scores.shape[2])
    return BestPath(total, states, entered, jnp.where(cells < 0, -1, warps))


@jitted(graph=own_graph, length=whole)
def log_likelihood(
    mixtures: Mixtures,
    graph: Graph,
    features: Float[Array, "frames dim"],
    length: Int[ArrayLike, ""] | None = None,
) -> Float[Array, ""]:
    """`forward` on the mixtures' scores, computing only those that the graph needs."""
    check_shape("features", features, "frames", mixtures.dim)
    features = zero_padding(features, length)
    if len(graph.emissions) >= len(mixtures.codebooks):
        return forward(graph, score(mixtures, features), length)
    in_order = dataclasses.replace(graph, emissions=jnp.arange(len(graph.emissions)))
    return forward(in_order, score(mixtures, features, graph.emissions), length)
