"""One speaker's utterances: adapting to them, timing them, and saying how sure that is."""

import itertools
from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from ..errors import Skipped
from ..hmm.lattice import MARGINAL, PARTS, Lattice, Pruning, search_sizes
from ..hmm.misfit import misfit
from ..hmm.speech import TILE, Speech
from ..io.corpus import Utterance
from ..language.segments import TimedText, Visits, chain, in_seconds, labelled, visits
from ..methods.speaker import Method
from ..model import Model
from ..runtime.threads import parallel_map
from ..segment.confidence import confidences
from .packing import Batch, batches, end_to_end
from .passes import as_speaker, on_all_cores
from .screening import Tested, tested, verdicts
from .transcripts import Transcribed

_FEWEST, _MOST = 1500, 16000  # frames that are adapted on
# By frame and dimension, how far a path may score below the best states that were scored. Any
# closer, and adaptation moves boundaries by 2 to 5 ms, in no better direction.
_CLOSE = 0.032
_STRAY = 2  # phones by which posteriors may lead or lag a best path
SCALE = 0.3  # of the posteriors whose means are the boundaries


def lattice_along(speech: Speech, path: Int[np.ndarray, " frames"]) -> Lattice:
    """For graphs that are chains of phones, given a phone for each frame and 0 in padding.

    One more phone on each side is marginal, so a path that strays further is retried.
    """
    parts, listed = path.reshape(-1, PARTS, TILE // PARTS), search_sizes(speech, Pruning())[0]
    first, last = parts[..., :1], parts.max(2, keepdims=True)
    owners = np.searchsorted(speech.starts, TILE * np.arange(len(parts)), "right") - 1
    start, stop = np.asarray(speech.spans)[owners].T[..., None] // speech.phone_states
    phones = np.maximum(parts[:, :1, 0] - 2 * _STRAY, start) + np.arange(listed)
    away = np.maximum(first - phones[:, None], phones[:, None] - last)
    margins = np.select([away <= _STRAY, away == _STRAY + 1], [2 * MARGINAL, 0], -1)
    edges = (phones == phones[:, -1:]) & (phones + 1 < stop)
    phones = np.where(phones < stop, phones, len(speech.graph.loops))
    return Lattice(phones.astype(np.int32), margins.astype(np.int16), edges)  # type: ignore[arg-type]


def _durations(
    model: Model, chains: Batch, best: Sequence[Int[np.ndarray, " phones"]]
) -> list[Float[np.ndarray, " phones"]]:
    """The posterior means of the phones' frames, which lie near the best path's."""
    speech, run = chains.speech, model.topology.states.shape[1]
    spans = np.asarray(speech.spans)[: len(best)] // run
    each = [np.arange(*span).repeat(counts) for span, counts in zip(spans, best, strict=True)]
    path = end_to_end(each, speech.starts, len(speech.features)).astype(np.int32)
    lattice = lattice_along(speech, path)
    found = chains.aligned(model.mixtures, scale=SCALE, near=lattice).alignment
    phones, frames = np.asarray(found.states) // run, np.einsum("tmf->tm", found.occupancy)
    means = np.bincount(phones.ravel(), frames.ravel(), len(speech.graph.loops) // run)
    return [means[first:stop] for first, stop in spans]


def _mean_edges(
    model: Model, batch: Batch, paths: Sequence[Visits]
) -> list[Float[np.ndarray, " edges"]]:
    """Each boundary's posterior mean, given the best path's phones: a sum of mean durations."""
    rows = zip(
        batch.utterances, batch.split(batch.speech.features), batch.networks, paths, strict=True
    )
    items = (
        Transcribed(u, x, chain(network, path.nodes))
        for u, x, network, path in rows
        if len(path.nodes)
    )
    best = (np.diff(path.edges) for path in paths if len(path.nodes))
    means = itertools.chain.from_iterable(
        _durations(model, chains, [*itertools.islice(best, len(chains.utterances))])
        for chains in batches(items, model.topology)
    )
    return [np.append(0, next(means).cumsum() if len(path.nodes) else []) for path in paths]


def _timed(model: Model, batch: Batch) -> tuple[dict[Utterance, TimedText], Tested]:
    batch = batch if batch.alignment else batch.aligned(model.mixtures, best=True)
    topology, timed = model.topology, {}
    fit = misfit(model.mixtures, batch.speech, batch.alignment, model.free_loop)
    paths = [visits(x, topology, y) for x, y in zip(batch.networks, batch.paths(), strict=True)]
    rows = batch.networks, paths, batch.split(fit.gaps), _mean_edges(model, batch, paths)
    for utterance, network, path, gaps, edges in zip(batch.utterances, *rows, strict=True):
        found = labelled(network, topology, path.nodes)
        times = in_seconds(found, edges, model.frontend, utterance.start)
        timed[utterance] = TimedText(*times, *confidences(found, path.edges, gaps))
    return timed, tested(model, batch, fit)


def _may_gain(model: Model, aligned: Sequence[Batch]) -> bool:
    """Whether there is speech enough, and it fits its transcripts poorly enough, to adapt on."""
    gap = frames = 0.0
    for batch in aligned:
        ceilings, totals = jax.device_get(
            (batch.alignment.ceilings, batch.alignment.log_likelihoods)
        )
        found = np.isfinite(totals)
        gap += np.sum(ceilings[found] - totals[found])
        frames += int(batch.speech.lengths[found].sum())
    return frames >= _FEWEST and gap > _CLOSE * frames * model.mixtures.dim


def time_speaker(
    model: Model, speech: Iterable[Transcribed], method: Method | None
) -> tuple[dict[Utterance, TimedText], Skipped]:
    """The timings, and the utterances in doubt. A `method` may adapt on the first of the speech."""
    rest, first, frames = batches(speech, model.topology), list[Batch](), 0
    while method and frames < _MOST and (batch := next(rest, None)):
        first, frames = [*first, batch], frames + int(batch.speech.lengths.sum())
    first = list(on_all_cores(lambda x: x.aligned(model.mixtures, best=True), first))
    packed: Iterable[Batch] = itertools.chain(first, rest)
    if method and _may_gain(model, first):
        doubts = verdicts(on_all_cores(lambda x: tested(model, x), first))
        sure = (x.only([u.id not in doubts for u in x.utterances]) for x in first)
        if (speaker := as_speaker(model.mixtures, sure)).frames >= _FEWEST:
            result = method(speaker)
            model, move = model.adapted(result.mixtures), result.feature_transform
            packed = (Batch(*x[:3]) for x in packed)  # to be searched anew
            if move:
                packed = (x.changed(features=np.asarray(move(x.speech.features))) for x in packed)
    found = list(parallel_map(lambda x: _timed(model, x), packed, 1))
    return {u: x for timed, _ in found for u, x in timed.items()}, verdicts(x for _, x in found)
