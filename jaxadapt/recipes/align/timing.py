"""One speaker's utterances: adapting to them, timing them, and saying how sure that is."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float, Int

from ...adapt.tree import ClassTree
from ...corpus.packing import Batch, batches, end_to_end
from ...corpus.transcripts import Transcribed
from ...errors import Skipped
from ...hmm.lattice import MARGINAL, PARTS, Lattice, room
from ...hmm.speech import TILE, Speech
from ...io.corpus import Utterance
from ...language.segments import TimedText, Visits, chain, in_seconds, labelled, visits
from ...model import Model
from ...runtime.threads import parallel_map
from .. import passes
from ..adapt.speaker import Speaker, through
from ..screening import Judge, measure
from .confidence import confidences

_FEWEST, _MOST = 1500, 16000  # frames that are adapted on
_ROUNDS = 2
_STRAY = 2  # phones by which posteriors may lead or lag a best path
SCALE = 0.3  # of the posteriors whose means are the boundaries


def _adapted(speaker: Speaker, tree: ClassTree) -> Model:
    """By transforms alone, which cannot learn a wrong word as MAP would."""
    model, mixtures = speaker.model, speaker.model.mixtures
    for _ in range(_ROUNDS):
        statistics = speaker.statistics(mixtures)
        mixtures = passes.sized_mllr(model.mixtures, statistics, tree, speaker.trust)
    return model.with_mixtures(mixtures)


def lattice_along(speech: Speech, path: Int[np.ndarray, " frames"]) -> Lattice:
    """For graphs that are chains of phones, given a phone for each frame and 0 in padding.

    One more phone on each side is marginal, so a path that strays further is retried.
    """
    parts, listed = path.reshape(-1, PARTS, TILE // PARTS), room(speech, passes.pruning().phones)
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
    each = [np.arange(*span).repeat(own) for span, own in zip(spans, best, strict=True)]
    path = end_to_end(each, speech.starts, len(speech.features)).astype(np.int32)
    lattice = lattice_along(speech, path)
    found = passes.align(model.mixtures, chains, SCALE, lattice).alignment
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
        Transcribed(u, x, chain(network, own.nodes))
        for u, x, network, own in rows
        if len(own.nodes)
    )
    best = (np.diff(own.edges) for own in paths if len(own.nodes))
    means = itertools.chain.from_iterable(
        _durations(model, own, [*itertools.islice(best, len(own.utterances))])
        for own in batches(items, model.topology)
    )
    return [np.append(0, next(means).cumsum() if len(own.nodes) else []) for own in paths]


def _timed(model: Model, judge: Judge, batch: Batch) -> dict[Utterance, TimedText]:
    batch, topology = passes.align(model.mixtures, batch, best=True), model.topology
    fit = measure(model, batch.speech, batch.alignment)
    judge.hear(batch, fit)
    paths = [
        visits(n, topology, path) for n, path in zip(batch.networks, batch.paths(), strict=True)
    ]
    rows = zip(
        batch.utterances,
        batch.networks,
        paths,
        batch.split(fit.gaps),
        _mean_edges(model, batch, paths),
        strict=True,
    )
    timed = {}
    for utterance, network, path, gaps, edges in rows:
        found = labelled(network, topology, path.nodes)
        sure = confidences(found, path.edges, gaps)
        timed[utterance] = TimedText(
            *in_seconds(found, edges, model.frontend, utterance.start), *sure
        )
    return timed


def time_speaker(
    model: Model, speech: Iterable[Transcribed], tree: ClassTree | None
) -> tuple[dict[Utterance, TimedText], Skipped]:
    """The timings, and the utterances in doubt. With a `tree`, the first speech is adapted on."""
    speech, first, frames = iter(speech), list[Transcribed](), 0
    while tree and frames < _MOST and (item := next(speech, None)):
        first, frames = [*first, item], frames + len(item.features)
    speech = itertools.chain(first, speech)
    if tree and frames >= _FEWEST and (speaker := Speaker(model, first, {})).frames >= _FEWEST:
        if model.normalized:
            speech = through(speaker.normalizing(model.normalized), speech)
            model = model.adapted(model.normalized)
        else:
            model = _adapted(speaker, tree)
    judge, packed = Judge(model), batches(speech, model.topology)
    found = parallel_map(lambda batch: _timed(model, judge, batch), packed, 1)
    return {u: timed for own in found for u, timed in own.items()}, judge.doubts()
