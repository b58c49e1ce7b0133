"""One speaker's utterances: adapting to them, timing them, and saying how sure that is."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from ...adapt.evidence import move_means
from ...adapt.tree import ClassTree
from ...corpus.packing import Batch, batches
from ...corpus.transcripts import Transcribed
from ...errors import Skipped
from ...hmm.mixtures import replace
from ...io.corpus import Utterance
from ...language.segments import TimedText, Visits, chain, in_seconds, labelled, visits
from ...model import Model
from ...runtime.compiled import stored
from ...runtime.threads import parallel_map
from .. import passes
from ..adapt.speaker import Speaker, through
from ..screening import Judge, measure
from .confidence import confidences

_FEWEST, _MOST = 1500, 16000  # frames that are adapted on
_ROUNDS = 2
SCALE = 0.3  # of the posteriors whose means are the boundaries
_move_means = stored(move_means)


def _adapted(speaker: Speaker, tree: ClassTree) -> Model:
    """By transforms alone, which cannot learn a wrong word as MAP would."""
    model, mixtures = speaker.model, speaker.model.mixtures
    trust = max(model.coverage(*(batch.speech for batch in speaker.aligned(mixtures))) ** 3, 1e-6)
    for _ in range(_ROUNDS):
        means, _ = _move_means(model.mixtures, speaker.statistics(mixtures), tree, trust)
        mixtures = replace(mixtures, means=means)
    return model.with_mixtures(mixtures)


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
    run, edges = model.topology.states.shape[1], []
    for own in passes.aligned(model.mixtures, batches(items, model.topology), scale=SCALE):
        states, frames = (
            np.asarray(own.alignment.states),
            np.einsum("tmf->tm", own.alignment.occupancy),
        )
        durations = np.bincount(
            states.ravel() // run, frames.ravel(), len(own.speech.graph.loops) // run
        )
        spans = np.asarray(own.speech.spans)[: len(own.utterances)] // run
        edges += [np.append(0, durations[a:b].cumsum()) for a, b in spans]
    found = iter(edges)
    return [next(found) if len(own.nodes) else np.zeros(1) for own in paths]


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
