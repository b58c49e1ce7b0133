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

from .._arrays import like, varying
from .._checks import jitted, positive
from .._loops import batch_max, known
from .graph import WarpRule
from .lattice import LOOSENING, Lattice, Pruning, no_lattice
from .mixtures import Mixtures, natural
from .passes import Found, Passes, Rows, Scores
from .speech import TILE, Speech, fits_mixtures, places

_AROUND = 4  # tiles on each side of a doubted one, which the first retry loosens too
_LOOSER = 2  # retries before the exact search; the second loosens whole utterances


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
        corridor: The lattice that a later pass starts from; None if nothing was pruned.
        path: For a best path, the state of `speech.graph` at each frame; -1 where there is none.
        entered: With it, whether the path came into the state there.
        warps: And in the 3-D search, the number of each frame's warp.
        doubtful: The utterances that pruning may still have harmed after the last retry, and
            those in which it found no path.
        parallel: That of the `Pruning`, which sums over the alignment follow too.
    """

    log_likelihoods: Float[Array, " utterances"]
    ceilings: Float[Array, " utterances"]
    widened: Int[Array, " utterances"]
    states: Int[Array, "tiles listed"]
    occupancy: Float[Array, "tiles listed 64 *warps"]
    loops: Float[Array, "tiles listed"]
    corridor: Lattice | None
    path: Int[Array, " frames"] | None = None
    entered: Bool[Array, " frames"] | None = None
    warps: Int[Array, " frames"] | None = None
    doubtful: Bool[Array, " utterances"] | None = None
    parallel: bool = eqx.field(static=True, default=False)


class _Attempt(NamedTuple):
    """What one turn of the loop hands to the next."""

    number: Int[Array, ""]
    lattice: Lattice
    scores: Scores
    found: Found
    totals: Float[Array, "utterances 2"]  # the log-likelihood and the ceiling
    searches: Int[Array, " utterances"]
    pending: Bool[Array, " utterances"]


def _pruned(passes: Passes, lattice: Lattice) -> _Attempt:
    speech, fallback, model = passes.speech, passes.pruning.fallback, natural(passes.mixtures)
    owners, lengths = places(speech)[0][::TILE], speech.lengths

    def attempt(old: _Attempt) -> _Attempt:
        number, lattice, scores, found, totals, searches, chosen = old
        around = [2 * _AROUND + 1], [1], "SAME"
        loose = jax.lax.reduce_window(found.doubted, False, jax.lax.bitwise_or, *around)
        loose = ((loose | (number > 1)) & chosen[owners])[:, None, None]
        lattice = lattice._replace(margins=lattice.margins + LOOSENING * loose.astype(jnp.int16))
        if fallback:
            last, search = number > _LOOSER, functools.partial(passes.exact_search, chosen)
            lattice = jax.lax.cond(last, search, lambda same: same, lattice)
            scores = scores._replace(known=scores.known & ~last)
        new, scores, found = passes.on_lattice(model, lattice, chosen, scores, found)
        totals = jnp.where(chosen[:, None], new, totals)
        searches += chosen.astype(searches.dtype)
        pending = jnp.zeros_like(chosen).at[owners].max(found.doubted)
        return _Attempt(number + 1, lattice, scores, found, totals, searches, pending)

    def unfinished(old: _Attempt) -> Bool[Array, ""]:
        return (old.number <= _LOOSER + fallback) & batch_max(old.pending.any())

    totals = jnp.zeros((len(lengths), 2), speech.features.dtype)
    start = lattice, *passes.nothing_found(lattice), totals, 0 * lengths, lengths > 0
    return jax.lax.while_loop(unfinished, attempt, _Attempt(jnp.int32(0), *varying(start, speech)))


def _on_lattice(given: tuple[Passes, Lattice]) -> tuple[Float[Array, "utterances 2"], Rows]:
    """The last attempt's results for every utterance, as plain JAX."""
    passes, lattice = given
    model, every = natural(passes.mixtures), passes.speech.lengths > 0
    totals, _, found = passes.on_lattice(model, lattice, every, *passes.nothing_found(lattice))
    return totals, found.rows


def _passes(
    mixtures: Mixtures,
    speech: Speech,
    rule: WarpRule | None,
    log_jacobians: Float[ArrayLike, " warps"] | None,
    scale: Float[ArrayLike, ""] | None,
    best: bool,
    pruning: Pruning | None,
) -> Passes:
    warps = speech.features.shape[1:-1]
    if bool(warps) != bool(rule) or (
        log_jacobians is not None and jnp.shape(log_jacobians) != warps
    ):
        raise ValueError(
            f"speech.features has shape {speech.features.shape}: an axis of warps goes with a "
            "rule, and any log_jacobians has one for each warp"
        )
    arrays = mixtures.means, mixtures.variances, mixtures.weights, speech.graph.loops
    dtype = jnp.result_type(speech.features, *arrays)
    speech = dataclasses.replace(speech, features=speech.features.astype(dtype), audio=None)
    bonus, scale = (x if x is None else like(speech.features, x)[0] for x in (log_jacobians, scale))
    return Passes(mixtures, speech, rule, bonus, scale, best, pruning or Pruning())


@jitted("exact", speech=fits_mixtures, scale=positive)
def pick_lattice(
    mixtures: Mixtures,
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
    passes = _passes(mixtures, speech, rule, log_jacobians, scale, False, pruning)
    passes, blank = jax.lax.stop_gradient(passes), no_lattice(speech, passes.pruning)
    return passes.exact_search(speech.lengths > 0, blank) if exact else passes.coarse_search()


@jitted("best", "exact", speech=fits_mixtures, scale=positive)
def align_speech(
    mixtures: Mixtures,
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
        mixtures: The model.
        speech: One speaker's, from `batch_speakers`.
        best: Find the best path, and not posteriors.
        near: An earlier alignment of the same speech, whose posteriors give the lattice.
        exact: Prune nothing. Time then grows with the frames times the transcript's states.
        rule: Makes the search 3-D, for features that have an axis of warps from `Speech.warped`.
        log_jacobians: What each warp adds to a frame's score, in the 3-D search.
        scale: Multiplies the log probability of every path. Below 1, the posteriors spread.
        pruning: The sizes of the search, if not the usual ones.
    """
    passes = _passes(mixtures, speech, rule, log_jacobians, scale, best, pruning)
    lattice = near.corridor if isinstance(near, Alignment) else near
    shape = no_lattice(speech, passes.pruning).phones.shape
    if lattice and lattice.phones.shape != shape:
        raise ValueError(
            f"near is of other speech or pruning: its lattice has shape {lattice.phones.shape}, "
            f"and this speech's {shape}"
        )
    if exact or speech.shared:
        totals, rows = passes.on_whole_graphs()
        widened, doubtful = 0 * speech.lengths, speech.lengths < 0
    else:
        # A loop of unknown length has no gradient, so it only finds the lattice and the values.
        fixed = jax.lax.stop_gradient(passes)
        end = _pruned(fixed, lattice or fixed.coarse_search())
        values = end.totals, end.found.rows
        totals, rows = known(values, (passes, end.lattice), function=_on_lattice)
        lattice = end.lattice._replace(margins=end.found.margins)
        widened, doubtful = (end.searches - 1).clip(0), end.pending
    fields: list[Any] = [*totals.T, widened, *rows[:3], lattice, *jax.tree.map(jnp.ravel, rows[3:])]
    fields += doubtful, passes.pruning.parallel
    return Alignment(*fields)
