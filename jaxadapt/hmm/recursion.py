"""The one recursion behind every search, for any stretch of an utterance.

`advance` runs forward, summing or maximising over arcs. `backward` and `backtrace` walk back over
its history. Each takes and returns its carry, so a long utterance can go through in pieces.
With a `WarpRule`, scores and states have a last axis of warps: that is the 3-D search.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import UNCHECKED, einsum, take, varying
from .constants import UNROLLED_ARCS
from .graph import Arcs, Graph, WarpRule, junction_layers

# Stands in for log 0, because differences of infinities would put NaN into gradients.
IMPOSSIBLE = -1e30


class Backpointers(NamedTuple):
    """How the best path reached each node at one frame."""

    moved: Bool[Array, "states *warps"]
    slots: tuple[Array | None, ...]  # `_over_arcs`'s winners for each layer, the states' last
    changes: Int[Array, "states warps"] | None


class _MatrixStep(NamedTuple):
    """A step that was one product with the transition matrix: what went in, and what came out."""

    shares: Float[Array, " states"]
    sums: Float[Array, " states"]


def _floored(log_probability: Array) -> Array:
    return jnp.maximum(log_probability, IMPOSSIBLE)


@jax.custom_jvp
def _log_add(a: Array, b: Array) -> Array:
    return jnp.maximum(a, b) + jnp.log(1 + jnp.exp(-jnp.abs(a - b)))


@_log_add.defjvp
def _log_add_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Unlike logaddexp's, these two shares sum to 1 however large the arguments are.
    a, b = primals
    da, db = tangents
    return _log_add(a, b), db + jax.nn.sigmoid(a - b) * (da - db)


def with_axes_of(values: Array, like: Array) -> Array:
    """Append axes of size 1 to `values` until it has the rank of `like`, which may have warps."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def finite_or_zero(top: Array) -> Array:
    """What to subtract from scores whose best is `top`: 0 if they are all impossible."""
    return jnp.where(top > IMPOSSIBLE / 2, top, 0)


def _scan(step: Callable, carry: Any, xs: Any, unroll: int, reverse: bool = False) -> Any:
    """Unrolled steps are kept apart, or XLA would fuse them and repeat their work."""

    def apart(carry: Any, x: Any) -> tuple[Any, Any]:
        carry, y = step(carry, x)
        return lax.optimization_barrier(carry), y

    return lax.scan(apart if unroll > 1 else step, carry, xs, reverse=reverse, unroll=unroll)


def _combine(
    candidates: Float[Array, "candidates *rest"] | list[Float[Array, "*rest"]], best: bool
) -> tuple[Float[Array, "*rest"], Int[Array, "*rest"] | None]:
    """Sum the candidates' probabilities; or with `best`, take the best and say which it was."""
    if len(candidates) == 1:
        return candidates[0], None
    if best and len(candidates) <= (UNROLLED_ARCS if isinstance(candidates, list) else 8):
        # These comparisons vectorise, and an argmax does not.
        top = candidates[0]
        winner = jnp.zeros(candidates[0].shape, jnp.uint8)
        for index in range(1, len(candidates)):
            winner = jnp.where(candidates[index] > top, index, winner)
            top = jnp.maximum(top, candidates[index])
        return top, winner
    if not best and isinstance(candidates, list):
        top = lax.stop_gradient(functools.reduce(jnp.maximum, candidates))
        return top + jnp.log(sum(jnp.exp(candidate - top) for candidate in candidates)), None
    stacked = jnp.asarray(candidates)
    top = stacked.max(0)
    if best:
        return top, lax.argmax(stacked, 0, jnp.uint8 if len(candidates) <= 256 else jnp.int32)
    top = lax.stop_gradient(top)
    return top + jnp.log(jnp.exp(stacked - top[None]).sum(0)), None


def _over_arcs(arcs: Arcs, values: Float[Array, "earlier *warps"], best: bool) -> Any:
    """`_combine` what each node of a layer receives along its arcs, from the earlier nodes."""
    weights = _floored(arcs.weights)
    if arcs.pattern == "full" and best:
        # Only one winner will be asked for, so `backtrace` finds it from the values.
        if len(values) <= UNROLLED_ARCS:
            each = (x[None] + with_axes_of(w, values) for x, w in zip(values, weights, strict=True))
            return functools.reduce(lambda a, b: jnp.where(a > b, a, b), each), values
        return (values[:, None] + with_axes_of(weights, values[:, None])).max(0), values
    candidates = take(values, arcs.sources)
    candidates += with_axes_of(weights, candidates)
    return _combine(list(candidates) if arcs.pattern == "narrow" else candidates, best)


def _warp_changes(rule: WarpRule) -> list[int]:
    """The changes of warp that a rule allows. The smallest come first, so that they win ties."""
    return sorted(range(-rule.step, rule.step + 1), key=abs)


def _change_warp(
    values: Float[Array, "states warps"], onsets: Array | None, rule: WarpRule, best: bool
) -> Any:
    padded = jnp.pad(values, [(0, 0), (rule.step, rule.step)], constant_values=IMPOSSIBLE)
    free = True if onsets is None else onsets[:, None]
    candidates = [values]
    for step in _warp_changes(rule)[1:]:
        cost = _floored(jnp.where(free, -abs(step) * rule.penalty, -jnp.inf)).astype(values.dtype)
        candidates.append(padded[:, rule.step + step :][:, : values.shape[1]] + cost)
    return _combine(candidates, best)


class _Nodes(NamedTuple):
    """One frame's log probabilities at the states and junctions, and `_over_arcs`'s winners."""

    values: Float[Array, "nodes *warps"]
    slots: tuple[Array | None, ...]


def _through_junctions(graph: Graph, alpha: Float[Array, "states *warps"], best: bool) -> _Nodes:
    values = alpha
    slots = []
    for layer in graph.junctions:
        value, slot = _over_arcs(layer, values, best)
        # Without the extra axis, XLA fuses the whole step into each layer, which doubles the time.
        values = jnp.concatenate([values[None], value[None]], 1)[0]
        slots.append(slot)
    return _Nodes(values, tuple(slots))


def _matrix(
    graph: Graph, best: bool, rule: WarpRule | None
) -> Float[Array, "states states"] | None:
    """The transition probabilities, if a step can be a product with them."""
    if graph.arcs.pattern != "full" or best or rule:
        return None
    return jnp.exp(graph.arcs.weights) + jnp.diag(jnp.exp(graph.loops))


def _arrive(
    graph: Graph, matrix: Array | None, nodes: _Nodes, best: bool, rule: WarpRule | None
) -> tuple[Float[Array, "states *warps"], Backpointers | _MatrixStep | None]:
    """Carry one frame's log probabilities along the arcs to the next frame's states.

    Arcs and changes of warp are combined one after the other, so the cost is linear in the warps.
    """
    alpha = nodes.values[: len(graph.loops)]
    if matrix is not None:
        # No arc is very unlikely, so what underflows beside the largest value does not matter.
        top = lax.stop_gradient(alpha.max())
        shares = jnp.exp(alpha - top)
        sums = einsum("i,ij->j", shares, matrix)
        return top + jnp.log(sums), _MatrixStep(shares, sums)
    move, slot = _over_arcs(graph.arcs, nodes.values, best)
    change = None
    if rule and not rule.everywhere:
        move, change = _change_warp(move, graph.onsets, rule, best)
    stay = alpha + with_axes_of(_floored(graph.loops), alpha)
    arrival = jnp.maximum(move, stay) if best else _log_add(move, stay)
    if rule and rule.everywhere:
        arrival, change = _change_warp(arrival, None, rule, best)
    return arrival, Backpointers(move > stay, (*nodes.slots, slot), change) if best else None


def advance(
    graph: Graph,
    alpha: Float[Array, "states *warps"],
    scores: Float[Array, "frames columns *warps"],
    times: Int[Array, " frames"],
    length: Int[Array, "*states"],
    best: bool,
    rule: WarpRule | None = None,
    rescale: bool = True,
    unroll: int = 1,
) -> tuple[Float[Array, "states *warps"], Float[Array, ""], Any]:
    """Run over the frames numbered `times`. Those from `length` on are padding.

    `alpha` is ignored at time 0. `rescale` keeps it near zero, and so keeps float32 exact enough
    over any number of frames; a caller that goes piece by piece can do that between them. If the
    graph has no `emissions`, the scores are in the order of its states. Without `rescale`, each
    state may have a `length` of its own, so that the graph can hold several utterances.

    Returns:
        - the new `alpha`;
        - the total that was taken out of it;
        - the history for `backward` or `backtrace`.
    """
    states = len(alpha)
    matrix = _matrix(graph, best, rule)

    # Junctions end a step. At its start XLA would fuse them into a gather, and not vectorise.
    def step(nodes: _Nodes, frame: tuple[Array, Array]) -> tuple[_Nodes, tuple[Array | None, Any]]:
        row, time = frame
        alpha = nodes.values[:states]
        shift = None
        arrival, backpointers = _arrive(graph, matrix, nodes, best, rule)
        if rescale:
            shift = jnp.where((time > 0) & (time < length), lax.stop_gradient(alpha.max()), 0)
            arrival -= shift
        arrival = jnp.where(time == 0, with_axes_of(graph.initial, alpha), arrival)
        row = row if graph.emissions is None else take(row, graph.emissions)
        real = with_axes_of(time < length, alpha)
        updated = _floored(arrival + jnp.where(real, row, 0))
        after = _through_junctions(graph, jnp.where(real, updated, alpha), best)
        return after, (shift, nodes.values if backpointers is None else backpointers)

    # Recomputing a step is cheaper than storing its intermediates for the gradient.
    step = jax.checkpoint(step, prevent_cse=False)
    start = _through_junctions(graph, alpha, best)
    nodes, (shifts, history) = _scan(step, varying(start, (graph, scores)), (scores, times), unroll)
    return nodes.values[:states], shifts.sum() if rescale else jnp.zeros((), alpha.dtype), history


def finish(
    final: Float[Array, " states"],
    alpha: Float[Array, "states *warps"],
    shift: Float[Array, ""],
    length: Int[Array, ""],
    best: bool,
) -> tuple[Float[Array, ""], Array]:
    """The utterance's score, and where the walk back starts.

    That is the best path's last cell of `alpha`, or the posteriors of the last frame. With no path
    the score is `-inf`, with no frames 0, and in both cases the cell is -1 or the posteriors are 0.
    """
    endings = (alpha + with_axes_of(_floored(final), alpha)).ravel()
    total = shift + (endings.max() if best else jax.nn.logsumexp(endings))
    found = (total > IMPOSSIBLE / 2) & (length > 0)
    total = jnp.where(found, total, jnp.where(length > 0, -jnp.inf, 0))
    if best:
        return total, jnp.where(found, lax.argmax(endings, 0, jnp.int32), -1)
    return total, jnp.where(found, jax.nn.softmax(endings), 0).reshape(alpha.shape)


def _arc_shares(
    layer: Arcs, history: Any, nodes: slice
) -> Float[Array, "frames width nodes *warps"]:
    """Each arc's share of its junction. With frames last, whole vectors are gathered."""
    values = jnp.moveaxis(history, 0, -1)
    candidates = take(values, layer.sources)
    total = values[None, nodes]
    lead = candidates + with_axes_of(_floored(layer.weights), candidates) - total
    # Shares of an impossible junction must be 0, or a gradient would grow through them to infinity.
    return jnp.moveaxis(jnp.exp(jnp.where(total > IMPOSSIBLE / 2, lead, IMPOSSIBLE)), -1, 0)


def backward(
    graph: Graph,
    occupancy: Float[Array, "states *warps"],
    history: Float[Array, "frames nodes *warps"] | _MatrixStep,
    times: Int[Array, " frames"],
    length: Int[Array, "*states"],
    rule: WarpRule | None = None,
    unroll: int = 1,
) -> tuple[Array, Float[Array, "frames states *warps"], Float[Array, " states"]]:
    """The backward pass: hand each frame's posteriors to the frame before.

    A state's posterior divides among its arcs by their shares of the forward sum. That is the
    transpose of the forward step, so no backward variables or scores are needed.

    Returns:
        - the posteriors before the first frame;
        - the posteriors of every frame;
        - how often each state's loop was taken.
    """
    states = len(occupancy)
    junctions = junction_layers(graph)
    arc_shares = [_arc_shares(layer, history, nodes) for layer, nodes in junctions][::-1]

    def arrival(values: Array, loops: Array) -> Array:
        with_loops = dataclasses.replace(graph, loops=loops)
        return _arrive(with_loops, None, _Nodes(values, ()), False, rule)[0]

    def share_out(values: Array | None, frame: Array, occupancy: Array) -> tuple[Array, Array]:
        if not isinstance(history, _MatrixStep):
            return jax.vjp(arrival, values, graph.loops.astype(history.dtype))[1](occupancy)
        shares = history.shares[frame]
        ratio = occupancy / history.sums[frame]
        return shares * einsum("j,ji->i", ratio, transposed), shares * ratio * jnp.exp(graph.loops)

    def row(frame: Array | int) -> Any:
        if isinstance(history, _MatrixStep):
            return None
        return lax.dynamic_index_in_dim(history, frame, 0, False)

    matrix = _matrix(graph, False, rule)
    transposed = None if matrix is None else lax.optimization_barrier(matrix.T)

    # Each step fetches the next one's row, since a gather from a slice does not vectorise.
    def step(carry: tuple[Array, Array, Array], given: tuple) -> tuple[Any, Array]:
        occupancy, stays, values = carry
        frame, frame_shares = given
        time = times[0] + frame
        earlier, stayed = share_out(values, frame, occupancy)
        for (layer, nodes), shares in zip(junctions[::-1], frame_shares, strict=True):
            earlier = earlier.at[layer.sources].add(shares * earlier[None, nodes], **UNCHECKED)
        inside = (time > 0) & (time < length)
        earlier = jnp.where(with_axes_of(inside, occupancy), earlier[:states], occupancy)
        stayed = jnp.where(inside, stayed, 0)
        carry = earlier, stays + stayed, row(frame - 1)
        return carry, jnp.where(with_axes_of(time < length, occupancy), occupancy, 0)

    stays = jnp.zeros_like(occupancy, shape=states)
    if len(times) == 0:
        return occupancy, occupancy[None][:0], stays
    start = (occupancy, stays, row(len(times) - 1))
    frames = jnp.arange(len(times), dtype=times.dtype)
    (occupancy, stays, _), posteriors = lax.scan(
        step, start, (frames, arc_shares), reverse=True, unroll=unroll
    )
    return occupancy, posteriors, stays


def backtrace(
    graph: Graph,
    cell: Int[Array, ""],
    history: Backpointers,
    times: Int[Array, " frames"],
    length: Int[Array, ""],
    rule: WarpRule | None = None,
    unroll: int = 1,
) -> tuple[Int[Array, ""], Int[Array, " frames"], Bool[Array, " frames"]]:
    """Follow the best path back from `cell`: a state, or `state * warps + warp`.

    Returns:
        - the cell before the first frame;
        - the cell at every frame, or -1 in padding;
        - whether the path entered its state at each frame.
    """
    warps = history.moved.shape[2] if rule else 1
    junctions = junction_layers(graph)

    def step(cell: Array, frame: Array) -> tuple[Array, Any]:
        state, warp = divmod(cell, warps) if rule else (cell, 0)

        def read(table: Array, node: Array | slice, warp: Array | int) -> Array:
            return table[frame, node, warp] if rule else table[frame, node]

        earlier = warp
        if rule and history.changes is not None:
            changes = jnp.array(_warp_changes(rule), cell.dtype)
            earlier += changes[read(history.changes, state, warp)]
        moved = read(history.moved, state, earlier if rule and rule.everywhere else warp)
        if graph.arcs.pattern == "full" and not rule and history.slots[-1] is not None:
            # The move is found here for one state, and not for all on the way forward.
            values = history.slots[-1][frame]
            move = (values + _floored(graph.arcs.weights).T[state]).max()
            moved = move > values[state] + _floored(graph.loops)[state]
        if rule and not rule.everywhere:
            earlier = jnp.where(moved, earlier, warp)

        def source(arcs: Arcs, slots: Array | None, node: Array) -> Array:
            if slots is not None and jnp.issubdtype(slots.dtype, jnp.floating):
                candidates = read(slots, slice(None), earlier) + _floored(arcs.weights).T[node]
                # This vectorises, and an argmax would not.
                numbers = jnp.arange(len(candidates), dtype=cell.dtype)
                return jnp.where(candidates >= candidates.max(), numbers, numbers[-1]).min()
            slot = 0 if slots is None else read(slots, node, earlier)
            return arcs.sources[slot, node].astype(cell.dtype)

        node = source(graph.arcs, history.slots[-1], state)
        for (layer, nodes), slots in zip(junctions[::-1], history.slots[-2::-1], strict=True):
            node = jnp.where(node >= nodes.start, source(layer, slots, node - nodes.start), node)
        real = (times[frame] < length) & (cell >= 0)
        before = jnp.where(real, jnp.where(moved, node, state) * warps + earlier, cell)
        return before, (jnp.where(real, cell, -1), real & (moved | (times[frame] == 0)))

    if len(times) == 0:
        return cell, jnp.zeros(0, cell.dtype), jnp.zeros(0, bool)
    cell, (cells, entered) = _scan(step, cell, jnp.arange(len(times)), unroll, True)
    return cell, cells, entered
