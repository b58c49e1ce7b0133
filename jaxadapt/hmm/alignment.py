"""Aligning a speaker's speech, with pruning that checks itself.

A coarse search picks a lattice, and the mixtures are scored on it alone. An utterance whose path
leans on phones that only just got in goes through the same program again: with more of its lattice
scored, and last with a lattice from an exact search.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .. import _staged
from .._arrays import varying
from .._batched import Batched
from .._checks import positive
from .._device import is_wide
from .._jit import jitted
from .._loops import batch_max, one_by_one, precomputed
from .blocks import coarse_model
from .constants import ATTEMPTS, LOOSENED_TILES, LOOSENING
from .given import Scorer, accepts_functions
from .graph import WarpRule
from .lattice import Lattice, Pruning, no_lattice
from .mixtures import Mixtures
from .passes import (
    AlignedTiles,
    LatticeResult,
    Passes,
    ScoreTable,
    coarse_search,
    exact_search,
    on_whole_graphs,
)
from .speech import Speech, fits_mixtures, tile_places
from .wide import fits_wide


class Alignment(Batched):
    """Which states explain which frames of a `Speech`. Each tile of 64 frames lists its own few.

    Attributes:
        log_likelihoods: Each utterance's score: `-inf` with no path, and 0 with no frames.
        ceilings: What they would be with each frame in the best of the states that were scored;
            in the wide layout, of those near the path.
        widened: How many times each utterance was searched again, with less pruning.
        states: The states of `speech.graph` that each tile lists: its likeliest, 96 at most.
            A shared graph has 512, and one state stands for all that emit alike.
        occupancy: Their posteriors at the tile's frames; 0 in padding or with no path.
        loops: How often their loops are taken in the tile.
        lattice: What a later pass starts from, with `near=`; None if nothing was pruned.
        path: For a best path, the state of `speech.graph` at each frame; -1 where there is none.
        entered: For a best path, whether the path came into the state there.
        warps: For a best path of the 3-D search, the number of each frame's warp.
        doubtful: The utterances that pruning may still have harmed after the last retry, and
            those in which it found no path.
        parallel: Whether sums over the alignment take the wide layout.
    """

    _single_rank = "log_likelihoods", 1

    log_likelihoods: Float[Array, " utterances"]
    ceilings: Float[Array, " utterances"]
    widened: Int[Array, " utterances"]
    states: Int[Array, "tiles listed"]
    occupancy: Float[Array, "tiles listed 64 *warps"]
    loops: Float[Array, "tiles listed"]
    lattice: Lattice | None
    path: Int[Array, " frames"] | None = None
    entered: Bool[Array, " frames"] | None = None
    warps: Int[Array, " frames"] | None = None
    doubtful: Bool[Array, " utterances"] | None = None
    parallel: bool = eqx.field(static=True, default=False)


class _Attempt(NamedTuple):
    """What one turn of the loop hands to the next."""

    number: Int[Array, ""]
    lattice: Lattice
    found: LatticeResult
    totals: Float[Array, "utterances 2"]  # the log-likelihood and the ceiling
    widened: Int[Array, " utterances"]
    pending: Bool[Array, " utterances"]
    unfinished: Bool[Array, ""]  # whether any is pending; under `vmap`, for any speaker


def _for_any_model(passes: Passes) -> Passes:
    """Leave out the mixtures, so a stage that needs none is compiled once for all models."""
    return dataclasses.replace(passes, mixtures=None)  # type: ignore[arg-type]


def _first_lattice(passes: Passes) -> Lattice:
    mixtures = passes.mixtures
    states = passes.speech.graph.emissions
    gaussians = coarse_model(mixtures, states) if isinstance(mixtures, Mixtures) else mixtures
    return coarse_search(_for_any_model(passes), gaussians)


@jitted()
def _blank_attempt(passes: Passes, lattice: Lattice) -> _Attempt:
    lengths = passes.speech.lengths
    totals = jnp.zeros((len(lengths), 2), passes.speech.features.dtype)
    start = lattice, passes.blank_result(lattice), totals, 0 * lengths, lengths > 0
    return _Attempt(jnp.int32(0), *varying(start, passes.speech), jnp.bool(True))


@jitted(scans=True)
def _loosen_and_score(
    passes: Passes, number: Array, lattice: Lattice, doubted: Array, chosen: Array
) -> tuple[Lattice, ScoreTable]:
    """The lattice of attempt `number`, which is looser than the last, and its scores."""
    owners = tile_places(passes.speech)[0]
    turn = number % ATTEMPTS  # on one search's lattice
    around = 2 * LOOSENED_TILES + 1
    loose = jax.lax.reduce_window(doubted, False, jax.lax.bitwise_or, [around], [1], "SAME")
    loose = ((loose | (turn > 1)) & chosen[owners] & (turn > 0))[:, None, None]
    lattice = lattice._replace(margins=lattice.margins + LOOSENING * loose.astype(jnp.int16))
    return lattice, passes.score_lattice(lattice, chosen)


@jitted(scans=True)
def _run_recursion(passes: Passes, old: _Attempt, scores: ScoreTable) -> _Attempt:
    number, lattice, found, totals, widened, chosen, _ = old
    new, found = passes.on_lattice(lattice, chosen, scores, found)
    totals = jnp.where(chosen[:, None], new, totals)
    widened = jnp.where(chosen, number, widened)
    pending = jnp.zeros_like(chosen).at[tile_places(passes.speech)[0]].max(found.doubted)
    return _Attempt(number + 1, lattice, found, totals, widened, pending, batch_max(pending.any()))


def _with_retries(passes: Passes, lattice: Lattice | None, fallback: bool) -> _Attempt:
    """The loop of retries. With `fallback`, the last retry's lattice is from an exact search."""
    searches = dataclasses.replace(passes, best=False)  # so that both kinds share their programs

    def step(old: _Attempt) -> _Attempt:
        lattice = old.lattice
        if fallback:
            again = functools.partial(exact_search, searches, old.pending, old.lattice)
            lattice = _staged.cond(old.number == ATTEMPTS, again, lambda: old.lattice)
        lattice, scores = _loosen_and_score(
            searches, old.number, lattice, old.found.doubted, old.pending
        )
        return _run_recursion(_for_any_model(passes), old._replace(lattice=lattice), scores)

    start = _blank_attempt(_for_any_model(passes), lattice or _first_lattice(searches))
    return _staged.while_loop(
        lambda old: old.unfinished & (old.number < ATTEMPTS + fallback), step, start
    )


def _on_lattice(given: tuple[Passes, Lattice]) -> tuple[Float[Array, "utterances 2"], AlignedTiles]:
    """The last attempt's results for every utterance, as plain JAX."""
    passes, lattice = given
    every = passes.speech.lengths > 0
    scores = passes.score_lattice(lattice, every)
    totals, found = passes.on_lattice(lattice, every, scores, passes.blank_result(lattice))
    return totals, found.aligned


@jitted()
def _unpacked(totals: Float[Array, "utterances 2"], paths: tuple) -> tuple:
    """An `Alignment`'s scores, and its fields that have a value for each frame."""
    return tuple(totals.T), jax.tree.map(jnp.ravel, paths)


def _passes(
    mixtures: Any,
    speech: Speech,
    rule: WarpRule | None,
    log_jacobians: Float[ArrayLike, " warps"] | None,
    scale: Float[ArrayLike, ""] | None,
    best: bool,
    pruning: Pruning,
) -> Passes:
    warps = speech.features.shape[1:-1]
    wrong_jacobians = log_jacobians is not None and jnp.shape(log_jacobians) != warps
    if bool(warps) != bool(rule) or wrong_jacobians:
        raise ValueError(
            f"speech.features has shape {speech.features.shape}: an axis of warps goes with a "
            "rule, and any log_jacobians has one for each warp"
        )
    arrays = (x for x in jax.tree.leaves(mixtures) if x.dtype.kind == "f")
    dtype = jnp.result_type(speech.features, speech.graph.loops, *arrays)
    speech = dataclasses.replace(speech, features=speech.features.astype(dtype), audio=None)
    # With 1 in place of None, and the retries left out, all callers share the same programs.
    scale = jnp.asarray(1 if scale is None else scale, dtype)
    sizes = dataclasses.replace(pruning, fallback=True, parallel=None)
    parallel = is_wide() if pruning.parallel is None else pruning.parallel
    jacobians = None if log_jacobians is None else jnp.asarray(log_jacobians, dtype)
    return Passes(mixtures, speech, rule, jacobians, scale, best, sizes, parallel)


@accepts_functions
@jitted("exact", staged=True, speech=fits_mixtures, scale=positive)
def pick_lattice(
    mixtures: Scorer,
    speech: Speech,
    *,
    exact: bool = False,
    rule: WarpRule | None = None,
    log_jacobians: Float[ArrayLike, " warps"] | None = None,
    scale: Float[ArrayLike, ""] | None = None,
    pruning: Pruning | None = None,
) -> Lattice:
    """The coarse search with which `align_speech` starts, unless it is given `near`.

    It takes a phone as one state, three frames as one step and a mixture as one Gaussian. With
    `exact` it is the last retry's search, which does none of that. The other arguments are those of
    `align_speech`.
    """
    if speech.shared:
        raise ValueError("speech has a shared graph, which is searched whole and needs no lattice")
    passes = _passes(mixtures, speech, rule, log_jacobians, scale, False, pruning or Pruning())
    passes = jax.lax.stop_gradient(passes)
    if exact:
        return exact_search(passes, speech.lengths > 0, no_lattice(speech, passes.pruning))
    return _first_lattice(passes)


@accepts_functions
@jitted("best", "exact", staged=True, speech=fits_mixtures, scale=positive)
def align_speech(
    mixtures: Scorer,
    speech: Speech,
    *,
    best: bool = False,
    near: Alignment | Lattice | None = None,
    exact: bool = False,
    rule: WarpRule | None = None,
    log_jacobians: Float[ArrayLike, " warps"] | None = None,
    scale: Float[ArrayLike, ""] | None = None,
    pruning: Pruning | None = None,
) -> Alignment:
    """Find which states explain which frames, in time and memory that follow the frames.

    This is the first half of `e_step`. Its likelihoods and posteriors have every derivative, with
    the lattice held fixed.

    Args:
        mixtures: The model; or any function from all the speech's frames to each state's score at
            each, such as an Equinox module.
        speech: One speaker's speech, from `batch_speakers`.
        best: Find the best path, and not posteriors.
        near: An earlier alignment of the same speech, whose posteriors give the lattice.
        exact: Prune nothing. Time then grows with the frames times the transcript's states.
        rule: Makes the search 3-D, for features that have an axis of warps from `Speech.warped`.
        log_jacobians: What each warp adds to a frame's score, in the 3-D search.
        scale: Multiplies the log probability of every path. Below 1, the posteriors spread.
        pruning: The sizes of the search, if not the usual ones.

    Example:
        ```python
        alignment = align_speech(mixtures, speech)
        again = align_speech(mixtures, speech, near=alignment)  # with no coarse search
        print(again.log_likelihoods, again.doubtful)
        ```
    """
    pruning = pruning or Pruning()
    passes = _passes(mixtures, speech, rule, log_jacobians, scale, best, pruning)
    lattice = near.lattice if isinstance(near, Alignment) else near
    shape = no_lattice(speech, passes.pruning).phones.shape
    if lattice and lattice.phones.shape != shape:
        raise ValueError(
            f"near is of other speech or pruning: its lattice has shape {lattice.phones.shape}, "
            f"and this speech's {shape}"
        )
    wide = pruning.parallel or (passes.parallel and fits_wide(passes.speech))
    if wide or exact or speech.shared:
        totals, tiles = on_whole_graphs(passes, wide)
        widened = jnp.zeros_like(speech.lengths)
        doubtful = widened > 0
    else:
        # A loop of unknown length has no gradient, so it only finds the lattice and the values.
        search = functools.partial(_with_retries, fallback=pruning.fallback)
        given = jax.lax.stop_gradient(passes), lattice
        end = search(*given) if passes.parallel else one_by_one(search, *given)
        values = end.totals, end.found.aligned
        totals, tiles = precomputed(values, (passes, end.lattice), function=_on_lattice)
        lattice = end.lattice._replace(margins=end.found.margins)
        widened = end.widened
        doubtful = end.pending
    scores, paths = _unpacked(totals, tiles[3:])
    fields: list[Any] = [*scores, widened, *tiles[:3], lattice, *paths, doubtful, passes.parallel]
    return Alignment(*fields)
