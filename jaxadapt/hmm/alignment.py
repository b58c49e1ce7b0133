"""Aligning a speaker's speech, with pruning that checks itself.

A coarse pass, with one Gaussian a state and softened scores, finds the corridor of states that
could matter in each tile. The mixtures are scored there alone. An utterance whose path leans on
states that only just got in is searched again with all the windows' states around there.
One whose path meets a window's edge is searched in wider windows, up to its whole graph.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import divide, einsum, like
from .._checks import (
    jitted,
    positive,
)
from .._loops import in_turn, repeat, when
from .blocks import collapse, score_wanted
from .corridor import ADMITTED, MARGINAL, WIDTH, Corridor, fitted, no_corridor
from .graph import WarpRule, scaled
from .mixtures import Mixtures, Natural, natural, powers
from .recursion import IMPOSSIBLE
from .speech import TILE, Speech, fits_mixtures, places, tile_features
from .sweep import Place, Sweep, steps
from .window import leaps

T = TypeVar("T")

_WIDER = 6  # how many times more states the second window has than the first
_SOFTENING = 0.1  # multiplies the coarse scores
_SUSPICIOUS = 0.01  # frames of a tile's posterior that may lie on marginal states or at an edge
_AROUND = 8  # tiles on each side of a doubted one, in which all states are then scored
_KEPT, _KEPT_SHARED = 96, 512  # the most states that a tile keeps: of a transcript, of any graph
_NEGLIGIBLE = 1e-4  # the fewest frames for a state to be kept


class Alignment(eqx.Module):
    """Which states explain which frames of a `Speech`. Each tile of 64 frames lists its own few.

    Attributes:
        log_likelihoods: Each utterance's; `-inf` if it has no path, and 0 if it has no frames.
        ceilings: What they would be with each frame in the best of the states that were scored.
        widened: How many times each utterance was searched again, with less pruning.
        states: The states of `speech.graph` that each tile lists: its likeliest, 96 at most.
            A shared graph has 512, and one state stands for all that emit alike.
        occupancy: Their posteriors at the tile's frames; 0 in padding or with no path.
        loops: How often their loops are taken in the tile.
        corridor: What a later pass reuses.
        path: For a best path, the state of `speech.graph` at each frame; -1 where there is none.
        entered: With it, whether the path came into the state there.
        warps: And in the 3-D search, the number of each frame's warp.
    """

    log_likelihoods: Float[Array, " utterances"]
    ceilings: Float[Array, " utterances"]
    widened: Int[Array, " utterances"]
    states: Int[Array, "tiles listed"]
    occupancy: Float[Array, "tiles listed 64 *warps"]
    loops: Float[Array, "tiles listed"]
    corridor: Corridor
    path: Int[Array, " frames"] | None = None
    entered: Bool[Array, " frames"] | None = None
    warps: Int[Array, " frames"] | None = None


class _Tile(NamedTuple):
    """One tile of an `Alignment`, or all of them."""

    states: Array
    occupancy: Array
    loops: Array
    path: Array | None = None
    entered: Array | None = None
    warps: Array | None = None


def _from_posteriors(
    posteriors: Float[Array, "tile width *warps"], loops: Array, speech: Speech, count: int
) -> _Tile:
    """`count` is the number of the model's states."""
    posteriors, names = posteriors.swapaxes(0, 1), None
    if speech.shared and len(loops) > _KEPT_SHARED:
        own, numbers = speech.graph.emissions, jnp.arange(len(loops), dtype=jnp.int32)
        posteriors, loops = (jax.ops.segment_sum(x, own, count) for x in (posteriors, loops))
        names = jnp.zeros(count, jnp.int32).at[own].max(numbers)
    mass = posteriors.reshape(len(loops), -1).sum(1)
    mass, states = jax.lax.top_k(mass, min(_KEPT_SHARED if speech.shared else _KEPT, len(loops)))
    kept = jax.vmap(jnp.multiply)(posteriors[states], (mass > _NEGLIGIBLE).astype(mass.dtype))
    kept = divide(kept, kept.sum([0, *range(2, kept.ndim)], keepdims=True))
    loops = loops[states] * divide(kept.reshape(len(kept), -1).sum(1), mass)
    return _Tile(states if names is None else names[states], kept, loops)


def _from_path(
    cells: Int[Array, " tile"], entered: Array, like: Array, offset: ArrayLike = 0
) -> _Tile:
    path, warps = divmod(cells, like.shape[1] if like.ndim == 3 else 1)
    slots = jnp.where(cells < 0, TILE, jnp.cumsum(entered.at[0].set(False), dtype=cells.dtype))
    occupancy = jax.nn.one_hot(slots, TILE, dtype=like.dtype, axis=0)
    states = jnp.zeros_like(path).at[slots].set(path, mode="drop")
    loops, path = occupancy.sum(1, where=~entered[None]), jnp.where(cells < 0, -1, path + offset)
    tile = _Tile(states, occupancy, loops, path, entered)
    if like.ndim == 2:
        return tile
    occupancy = occupancy[..., None] * jax.nn.one_hot(warps, like.shape[1], dtype=like.dtype)[None]
    return tile._replace(occupancy=occupancy, warps=jnp.where(cells < 0, -1, warps))


class _Found(NamedTuple):
    totals: Float[Array, "utterances 2"]  # the log-likelihood and the ceiling
    searches: Int[Array, " utterances"]
    pending: Bool[Array, " utterances"]  # those that need a wider window
    tiles: _Tile


def _put(all_: T, place: Place, one: T) -> T:
    return jax.tree.map(lambda table, row: table.at[place.tile].set(row), all_, one)


@dataclasses.dataclass(frozen=True)
class _Passes:
    """The passes that one alignment may take."""

    mixtures: Mixtures
    model: Natural
    speech: Speech
    rule: WarpRule | None
    bonus: Float[Array, " warps"] | None
    scale: Float[Array, ""] | None
    leaps: Int[Array, " states"] | None
    best: bool

    def _terms(self, place: Place) -> Float[Array, "streams terms tile*warps"]:
        features = tile_features(self.speech, place.tile)
        real = place.real.repeat(len(features) // TILE)
        return powers(self.mixtures, jnp.where(real[:, None], features, 0))

    def coarse(self, chosen: Bool[Array, " utterances"], old: Corridor) -> Corridor:
        """A phone is one state, with the best score of its states' single Gaussians."""
        run, single = self.speech.phone_states, collapse(self.mixtures)

        def score(place: Place) -> tuple[Array, None]:
            # A score is linear in the terms, so those of a step's frames can be summed first.
            terms = jnp.concatenate(self._terms(place))
            pool = jax.nn.one_hot(steps(run), steps(run)[-1] + 1, dtype=terms.dtype)
            pool = jnp.where(place.real[:, None], pool, 0)
            terms = einsum("etw,tp->epw", terms.reshape(len(terms), TILE, -1), pool)
            table = einsum("ne,epw->npw", single[place.window.emissions], terms)
            table = functools.reduce(jnp.maximum, (table[i::run] for i in range(run)))
            if self.bonus is not None:
                table += jnp.outer(pool.sum(0), self.bonus)[None]
            table = (
                _SOFTENING
                * (1 if self.scale is None else self.scale)
                * table.reshape(len(table), -1)
            )
            return jnp.where(place.window.own[::run, None], table, IMPOSSIBLE), None

        def collect(place: Place, posteriors: Array, _: Array, corridor: Corridor) -> Corridor:
            closeness = posteriors.max([0, *range(2, posteriors.ndim)]).repeat(run)
            return _put(
                corridor, place, Corridor(place.window.offset, closeness.astype(jnp.float32))
            )

        sweep = Sweep(self.speech, old.closeness.shape[1], None, score, False, self.rule, None, run)
        return sweep(chosen, collect, old)[1]

    def fine(
        self, width: int, corridor: Corridor | None, chosen: Array, found: _Found
    ) -> tuple[_Found, Bool[Array, " utterances"], Bool[Array, " tiles"]]:
        """Search a corridor; or with none, all the states of a window that stays in place.

        Then come the utterances whose windows would do but whose corridor may not, and where.
        """
        count, tiles = len(self.mixtures.codebooks), len(found.tiles.states)

        def closeness(place: Place) -> Float[Array, " width"]:
            return corridor.closeness[place.tile] if corridor else jnp.ones(width, jnp.float32)

        def score(place: Place) -> tuple[Array, Array | None]:
            wanted = place.window.own & (closeness(place) > ADMITTED)
            states, rows = place.window.emissions, None
            if width > count:  # then score each of the model's states once, and add a row for none
                states, rows = jnp.arange(count + 1), jnp.where(wanted, states, count)
                wanted = jnp.zeros(count + 1, bool).at[rows].set(True).at[count].set(False)
            table = score_wanted(self.mixtures, self.model, states, wanted, self._terms(place))
            if self.bonus is not None:
                table += jnp.tile(self.bonus, TILE)[None]
            if self.scale is not None:
                table = jnp.where(wanted[:, None], self.scale * table, table)
            return table, rows

        def collect(place: Place, first: Array, second: Array, carry: tuple) -> tuple:
            window, near = place.window, closeness(place)
            if self.best:
                tile = _from_path(first, second, self.speech.features, window.offset)
            else:
                tile = _from_posteriors(first, second, self.speech, count)
            mass = tile.occupancy.reshape(len(tile.states), -1).sum(1)
            risks = jnp.stack([near < MARGINAL, window.edge])[:, tile.states]
            marginal, cramped = jnp.where(risks, mass[None], 0).sum(1) > _SUSPICIOUS
            cramped |= jnp.any(window.edge & (near > _SUSPICIOUS))
            tile = tile._replace(states=tile.states + window.offset)
            return _put(carry, place, (tile, jnp.stack([marginal, cramped])))

        offsets = corridor.offsets if corridor else jnp.zeros(tiles, jnp.int32)
        sweep = Sweep(
            self.speech,
            width,
            offsets,
            score,
            self.best,
            self.rule,
            self.leaps if corridor else None,
        )
        totals, (kept, doubts) = sweep(chosen, collect, (found.tiles, jnp.zeros((tiles, 2), bool)))
        lost, owners = totals[:, 0] == -jnp.inf, places(self.speech)[0][::TILE]
        marginal, cramped = jnp.zeros((len(chosen), 2), bool).at[owners].max(doubts).T
        found = _Found(
            jnp.where(chosen[:, None], totals, found.totals),
            found.searches + chosen.astype(found.searches.dtype),
            jnp.where(chosen, cramped | lost, found.pending),
            kept,
        )
        return found, (marginal | lost) & ~cramped, doubts[:, 0] | lost[owners]

    def pruned(self, corridor: Corridor, found: _Found) -> tuple[Corridor, _Found]:
        unknown = found.pending & (corridor.offsets[self.speech.starts // TILE] < 0)
        corridor = when(unknown.any(), functools.partial(self.coarse, unknown), corridor)

        def attempt(_: Array, carry: tuple[_Found, Array, Array]) -> tuple[_Found, Array, Array]:
            found, chosen, doubted = carry
            around = [2 * _AROUND + 1], [1], "SAME"
            opened = jax.lax.reduce_window(doubted, False, jax.lax.bitwise_or, *around)[:, None]
            closeness = jnp.maximum(corridor.closeness, jnp.where(opened, MARGINAL, 0))
            wider = corridor._replace(closeness=closeness)
            return self.fine(closeness.shape[1], wider, chosen, found)

        start = found, found.pending, jnp.zeros(len(corridor.offsets), bool)
        found, doubted, _ = repeat(2, attempt, start)
        return corridor, found._replace(pending=found.pending | doubted)


def _align(
    mixtures: Mixtures,
    speech: Speech,
    corridor: Corridor,
    rule: WarpRule | None,
    bonus: Array | None,
    scale: Array | None,
    *,
    best: bool,
    exact: bool,
) -> Alignment:
    if scale is not None:
        speech = dataclasses.replace(speech, graph=scaled(speech.graph, scale))
    passes = _Passes(
        mixtures,
        natural(mixtures),
        speech,
        rule,
        bonus,
        scale,
        None if exact else leaps(speech.graph),
        best,
    )
    features = speech.features
    widest, lengths = fitted(speech, speech.most_states), speech.lengths
    if best:
        blank = _from_path(jnp.full(TILE, -1, jnp.int32), jnp.zeros(TILE, bool), features)
    else:
        posteriors = jnp.zeros((TILE, widest, *features.shape[1:-1]), features.dtype)
        tile = functools.partial(_from_posteriors, speech=speech, count=len(mixtures.codebooks))
        shapes = jax.eval_shape(tile, posteriors, jnp.zeros(widest, features.dtype))
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    tiles = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(features) // TILE, *x.shape)), blank)
    found = _Found(jnp.zeros((len(lengths), 2), features.dtype), 0 * lengths, lengths > 0, tiles)

    if not exact:
        corridor, found = passes.pruned(corridor, found)
        wider = no_corridor(speech, WIDTH * _WIDER)
        if 2 * wider.closeness.shape[1] < widest:
            found = passes.pruned(jax.tree.map(jnp.asarray, wider), found)[1]
    totals, searches, _, tiles = passes.fine(widest, None, found.pending, found)[0]
    fields: list[Any] = [*totals.T, (searches - 1).clip(0), *tiles[:3], corridor]
    return Alignment(*fields, *jax.tree.map(jnp.ravel, tiles[3:]))


@jitted("best", "exact", speech=fits_mixtures, scale=positive)
def align_speech(
    mixtures: Mixtures,
    speech: Speech,
    *,
    best: bool = False,
    near: Alignment | Corridor | None = None,
    exact: bool = False,
    rule: WarpRule | None = None,
    log_jacobians: Float[ArrayLike, " warps"] | None = None,
    scale: Float[ArrayLike, ""] | None = None,
) -> Alignment:
    """Find which states explain which frames, in time and memory that follow the frames.

    This is the first half of `e_step`. Its results have no derivative, and `grad` gives NaN for
    them: pass the alignment to `aligned_log_likelihood`, which holds it fixed.

    Args:
        mixtures: The model.
        speech: One speaker's, from `batch_speakers`.
        best: Find the best path, and not posteriors.
        near: An earlier alignment of the same speech, which saves the coarse pass.
        exact: Prune nothing. Time then grows with the frames times the transcript's states.
        rule: Makes the search 3-D, for features that have an axis of warps from `Speech.warped`.
        log_jacobians: What each warp adds to a frame's score, in the 3-D search.
        scale: Multiplies the log probability of every path. Below 1, the posteriors spread.
    """
    warps, blank = speech.features.shape[1:-1], no_corridor(speech)
    if bool(warps) != bool(rule) or (
        log_jacobians is not None and jnp.shape(log_jacobians) != warps
    ):
        raise ValueError(
            f"speech.features has shape {speech.features.shape}: an axis of warps goes with a "
            "rule, and any log_jacobians has one for each warp"
        )
    corridor = near.corridor if isinstance(near, Alignment) else near or blank
    corridor = Corridor(*(x + jnp.zeros_like(x) for x in corridor))  # puts it on any mesh in use
    if corridor.closeness.shape != blank.closeness.shape:
        raise ValueError(
            f"near is of other speech: its corridor has shape {corridor.closeness.shape}, "
            f"and this speech's {blank.closeness.shape}"
        )
    arrays = mixtures.means, mixtures.variances, mixtures.weights, speech.graph.loops
    dtype = jnp.result_type(speech.features, *arrays)
    speech = dataclasses.replace(speech, features=speech.features.astype(dtype), audio=None)
    bonus, scale = (x if x is None else like(speech.features, x)[0] for x in (log_jacobians, scale))
    align = in_turn(functools.partial(_align, best=best, exact=exact or speech.shared))
    return align(mixtures, speech, corridor, rule, bonus, scale)
