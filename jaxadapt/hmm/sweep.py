"""The recursion in a window that slides along each utterance's graph, a tile of frames at a time.

The window has a fixed size, so time and memory follow the frames alone. One that is as large as the
graph makes the search exact.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._loops import each_chosen, repeat
from .graph import WarpRule
from .recursion import IMPOSSIBLE, advance, finish, retreat, trace
from .speech import TILE, Speech
from .window import EDGE, Window, cut_window, merge_runs

T = TypeVar("T")

_TRAIL_BYTES = 2**28  # kept for the walk back; what does not fit is worked out again
_BEAM = 0.25  # for each state of a window that follows the search: it keeps those so near the best,
_BEHIND = 1 / 8, 2 / 5  # but the share of it that lies behind the best stays within these
_LONGEST_STEP = 3  # frames; a phone may take no more, whatever its number of states


class Place(NamedTuple):
    """Where a search is."""

    utterance: Int[Array, ""]
    tile: Int[Array, ""]
    real: Bool[Array, " tile"]  # which frames are not padding
    window: Window


def steps(run: int) -> Int[np.ndarray, " tile"]:
    """The step that each frame of a tile falls in, when `run` states count as one."""
    count = -(-TILE // min(run, _LONGEST_STEP))
    return np.arange(TILE, dtype=np.int32) * count // TILE


def _slid(values: Float[Array, "width *warps"], shift: Array, fill: float) -> Array:
    padding = [(len(values), len(values)), (0, 0)][: values.ndim]
    padded = jnp.pad(values, padding, constant_values=fill)
    return jax.lax.dynamic_slice_in_dim(padded, len(values) + shift, len(values))


def _move(alpha: Float[Array, "width *warps"], run: int) -> Int[Array, ""]:
    """By how many states a window should move on, given scores whose best is 0."""
    alpha = alpha.reshape(len(alpha), -1).max(1)
    least, most = (int(share * len(alpha)) for share in _BEHIND)
    best, last = alpha.argmax(), (alpha > -_BEAM * len(alpha)).argmax() - EDGE // run - 1
    return run * jnp.clip(last, best - most, best - least).clip(0).astype(jnp.int32)


class _Forward(NamedTuple):
    alpha: Float[Array, "width *warps"]
    offsets: Int[Array, " most_tiles+1"]
    taken: Float[Array, "most_tiles 2"]  # out of each tile's scores, and then out of alpha
    trails: Any


@dataclasses.dataclass(frozen=True)
class Sweep:
    """One kind of search through some speech.

    Attributes:
        speech: What is searched.
        width: The window's number of states.
        offsets: The window's place at each tile. Without them it follows the best state.
        score: Gives a tile's scores, and each state's row among them unless they are in order.
        best: Whether to find the best path, or posteriors.
        rule: For the 3-D search.
        leaps: The graph's, if `collect` looks at the window's edge.
        run: How many states count as one. Time and the scores then go by in `steps`.
    """

    speech: Speech
    width: int
    offsets: Int[Array, " tiles"] | None
    score: Callable[[Place], tuple[Float[Array, "rows steps*warps"], Int[Array, " width"] | None]]
    best: bool
    rule: WarpRule | None
    leaps: Int[Array, " states"] | None
    run: int = 1

    def _at(self, utterance: Array, start: Array, number: Array, offset: Array) -> tuple:
        """The place at an utterance's tile `number`, its steps' times, and how many are real."""
        speech, step = self.speech, jnp.asarray(steps(self.run))
        frames, count = speech.lengths[utterance], int(steps(self.run)[-1]) + 1
        window = cut_window(speech.graph, speech.spans[utterance], offset, self.width, self.leaps)
        if self.run > 1:
            window = window._replace(graph=merge_runs(window.graph, self.run))
        real = number * TILE + jnp.arange(TILE, dtype=number.dtype) < frames
        times = number * count + jnp.arange(count, dtype=number.dtype)
        length = (frames - 1) // TILE * count + step[(frames - 1) % TILE] + 1
        return Place(utterance, start + number, real, window), times, length

    def _advance(self, alpha: Array, *where: Array) -> tuple[Array, Float[Array, "2"], Any]:
        place, times, length = self._at(*where)
        table, rows = self.score(place)
        table = table.reshape(len(table), len(times), -1)
        tops = table.max((0, 2)).clip(IMPOSSIBLE / 2)
        scores = (table - tops[None, :, None]).swapaxes(0, 1)
        scores = scores.reshape(*scores.shape[:2], *alpha.shape[1:])
        graph = dataclasses.replace(place.window.graph, emissions=rows)
        alpha, _, trail = advance(graph, alpha, scores, times, length, self.best, self.rule, False)
        top = alpha.max().clip(IMPOSSIBLE / 2)
        return alpha - top, jnp.stack([tops.sum(where=times < length), top]), trail

    def __call__(
        self,
        chosen: Bool[Array, " utterances"],
        collect: Callable[[Place, Array, Array, T], T],
        result: T,
    ) -> tuple[Float[Array, "utterances 2"], T]:
        """Search the chosen utterances, and fold `collect` over their tiles on the way back.

        It takes the place, the last two results of `retreat` or `trace`, and `result`.

        Returns:
            Each one's score and what that would be with every frame in its best state; the result.
        """
        speech, run, advanced = self.speech, self.run, jax.jit(self._advance)
        starts, most_tiles = speech.starts // TILE, -(-speech.most_frames // TILE)
        blank = jnp.zeros((self.width // run, *speech.features.shape[1:-1]), speech.features.dtype)
        trail = jax.eval_shape(advanced, blank, *[jnp.int32(0)] * 4)[2]
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(trail))
        room = min(most_tiles, max(_TRAIL_BYTES // size, 1))

        def search(utterance: Array, carry: tuple) -> tuple:
            (totals, trails, result), (start, stop) = carry, speech.spans[utterance]
            tiles, where = -(-speech.lengths[utterance] // TILE), (utterance, starts[utterance])
            lowest = jnp.minimum(start, len(speech.graph.loops) - self.width)
            highest, stretches = jnp.maximum(stop - self.width, lowest), -(-tiles // room)

            def turn(index: Array, carry: tuple) -> tuple:
                """Go on through each stretch of `room` tiles; then on and back through each."""
                state, checkpoints, total, back, result = carry
                stretch = jnp.minimum(index, 2 * stretches - 2 - index)
                end = tiles - room * (stretches - 1 - stretch)
                count = jnp.minimum(end, room)

                def forward(slot: Array, state: _Forward) -> _Forward:
                    number, offsets = end - count + slot, state.offsets
                    alpha, taken, trail = advanced(state.alpha, *where, number, offsets[number])
                    if self.offsets is None:
                        moved = offsets[number] + jnp.where(
                            number + 1 < tiles, _move(alpha, run), 0
                        )
                        offsets = offsets.at[number + 1].set(jnp.minimum(moved, highest))
                    return _Forward(
                        _slid(alpha, (offsets[number + 1] - offsets[number]) // run, IMPOSSIBLE),
                        offsets,
                        state.taken.at[number].set(taken),
                        jax.tree.map(lambda all_, x: all_.at[slot].set(x), state.trails, trail),
                    )

                def backward(step: Array, carry: tuple[Array, T]) -> tuple[Array, T]:
                    (back, result), number = carry, end - 1 - step
                    place, times, length = self._at(*where, number, state.offsets[number])
                    shift = (state.offsets[number + 1] - state.offsets[number]) // run
                    if self.best:
                        back = jnp.where(back < 0, back, back + shift * blank[0].size)
                    else:
                        back = _slid(back, -shift, 0)
                    trail = jax.tree.map(lambda all_: all_[count - 1 - step], state.trails)
                    walk = trace if self.best else retreat
                    back, first, second = walk(
                        place.window.graph, back, trail, times, length, self.rule
                    )
                    return back, collect(place, first, second, result)

                state = repeat(count, forward, state._replace(alpha=checkpoints[stretch]))
                checkpoints = checkpoints.at[stretch + 1].set(state.alpha, mode="drop")
                final = jax.lax.dynamic_slice(
                    speech.graph.final, [state.offsets[tiles]], [self.width]
                )
                final = final.reshape(-1, run).max(1)
                ending = finish(final, state.alpha, state.taken.sum(), tiles, self.best)
                total, back = jax.tree.map(
                    lambda x, old: jnp.where(index == stretches - 1, x, old), ending, (total, back)
                )
                back, result = repeat(
                    jnp.where(index >= stretches - 1, count, 0), backward, (back, result)
                )
                return state, checkpoints, total, back, result

            numbers = jnp.minimum(jnp.arange(most_tiles + 1, dtype=jnp.int32), tiles - 1)
            offsets = 0 * numbers if self.offsets is None else self.offsets[where[1] + numbers]
            taken = jnp.zeros((most_tiles, 2), blank.dtype)
            state = _Forward(blank, offsets.clip(lowest, highest), taken, trails)
            checkpoints = jnp.zeros((-(-most_tiles // room), *blank.shape), blank.dtype)
            carry = state, checkpoints, taken[0, 0], jnp.int32(-1) if self.best else blank, result
            state, _, total, _, result = repeat(2 * stretches - 1, turn, carry)
            totals = totals.at[utterance].set(jnp.stack([total, state.taken[:, 0].sum()]))
            return totals, state.trails, result

        def search_all(_: Array, carry: tuple) -> tuple:
            trails = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), trail)
            return each_chosen(chosen, search, (carry[0], trails, carry[1]))[::2]

        # With nothing to search, the trails' memory is not touched. A cond would copy the result.
        totals = jnp.zeros((len(chosen), 2), blank.dtype)
        return repeat(chosen.any().astype(jnp.int32), search_all, (totals, result))
