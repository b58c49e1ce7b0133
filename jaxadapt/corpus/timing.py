"""Speakers' utterances: adapting to them, timing them, and saying how sure that is."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from ..errors import Skipped
from ..hmm.alignment import Alignment, align_speech
from ..hmm.lattice import MARGINAL, PARTS, Lattice, Pruning, search_sizes
from ..hmm.misfit import Misfit, misfit
from ..hmm.mixtures import Mixtures
from ..hmm.speech import TILE, Speech
from ..io.corpus import Utterance
from ..language.segments import TimedText, Visits, chain, in_seconds, labelled, visits
from ..methods.base import Adapted, Evidence
from ..methods.batch import Batch, end_to_end
from ..methods.noise import noise_step
from ..methods.screening import Reference, evidence
from ..model import Model
from ..runtime.threads import parallel_map
from ..runtime.together import together
from ..segment.confidence import confidences
from ..segment.sounds import with_garbage, with_sounds
from .asides import set_aside, with_asides
from .groups import Adapt, Group, Row, grouped, with_best_paths
from .passes import as_speaker, on_all_cores
from .screening import doubts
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
    parts = path.reshape(-1, PARTS, TILE // PARTS)
    listed = search_sizes(speech, Pruning())[0]
    first = parts[..., :1]
    last = parts.max(2, keepdims=True)
    owners = np.searchsorted(speech.starts, TILE * np.arange(len(parts)), "right") - 1
    start, stop = np.asarray(speech.spans)[owners].T[..., None] // speech.phone_states
    phones = np.maximum(parts[:, :1, 0] - 2 * _STRAY, start) + np.arange(listed)
    away = np.maximum(first - phones[:, None], phones[:, None] - last)
    margins = np.select([away <= _STRAY, away == _STRAY + 1], [2 * MARGINAL, 0], -1)
    edges = (phones == phones[:, -1:]) & (phones + 1 < stop)
    phones = np.where(phones < stop, phones, len(speech.graph.loops))
    return Lattice(phones.astype(np.int32), margins.astype(np.int16), edges)  # type: ignore[arg-type]


@together
def _soft_alignments(mixtures: Mixtures, speech: Speech, near: Lattice) -> Alignment:
    return align_speech(mixtures, speech, scale=SCALE, near=near)


_misfits = together(misfit)
_evidence = together(evidence)


def _lattice(chains: Batch, paths: Iterator[Visits]) -> Lattice:
    """Along as many of the best paths as the batch has utterances."""
    speech = chains.speech
    spans = np.asarray(speech.spans)[: len(chains.utterances)] // speech.phone_states
    each = [np.arange(*span).repeat(np.diff(next(paths).edges)) for span in spans]
    phones = end_to_end(each, speech.starts, len(speech.features))
    return lattice_along(speech, phones.astype(np.int32))


def _durations(chains: Batch, found: Alignment) -> list[Float[np.ndarray, " phones"]]:
    """The posterior means of the phones' frames."""
    speech = chains.speech
    run = speech.phone_states
    phones = np.asarray(found.states) // run
    frames = np.einsum("tmf->tm", found.occupancy)
    means = np.bincount(phones.ravel(), frames.ravel(), len(speech.graph.loops) // run)
    spans = np.asarray(speech.spans)[: len(chains.utterances)] // run
    return [means[first:stop] for first, stop in spans]


def _mean_edges(
    model: Model, mixtures: Sequence[Mixtures], row: Row, paths: Sequence[Sequence[Visits]]
) -> dict[Utterance, Float[np.ndarray, " edges"]]:
    """Each boundary's posterior mean, given the best path's phones: a sum of mean durations."""

    def as_chains(batch: Batch, paths: Sequence[Visits]) -> Iterator[Transcribed]:
        columns = batch.utterances, batch.split(batch.speech.features), batch.networks, paths
        for utterance, features, network, path in zip(*columns, strict=True):
            if len(path.nodes):
                yield Transcribed(utterance, features, chain(network, path.nodes))

    edges = {}
    for keys, rows in grouped(dict(enumerate(map(as_chains, row, paths))), model.topology):
        best = [(path for path in paths[key] if len(path.nodes)) for key in keys]
        for chains in rows:
            speech = [x.speech for x in chains]
            lattices = list(map(_lattice, chains, best))
            found = _soft_alignments([mixtures[key] for key in keys], speech, lattices)
            for batch, durations in zip(chains, map(_durations, chains, found), strict=True):
                for utterance, own in zip(batch.utterances, durations, strict=True):
                    edges[utterance] = np.append(0, own.cumsum())
    return edges


def _searched(model: Model, mixtures: Sequence[Mixtures], noisy: Sequence[bool], row: Row) -> Row:
    pairs = zip(mixtures, noisy, strict=True)
    return with_best_paths([with_garbage(model, x) if loud else x for x, loud in pairs], row)


def _timings(
    model: Model, mixtures: Sequence[Mixtures], row: Row
) -> tuple[dict[Utterance, TimedText], Sequence[Misfit]]:
    """The timings of a row that has best paths, and each speaker's misfit."""
    topology = model.topology
    timed = {}
    speech = [x.speech for x in row]
    alignments = [x.alignment for x in row]
    fits = _misfits(mixtures, speech, alignments, [model.free_loop] * len(row))
    paths = [
        [visits(x, topology, y) for x, y in zip(batch.networks, batch.paths(), strict=True)]
        for batch in row
    ]
    edges = _mean_edges(model, mixtures, row, paths)
    for batch, fit, own in zip(row, fits, paths, strict=True):
        columns = batch.utterances, batch.networks, own, batch.split(fit.gaps)
        for utterance, network, path, gaps in zip(*columns, strict=True):
            found = labelled(network, topology, path.nodes)
            means = edges.get(utterance, np.zeros(1))
            times = in_seconds(found, means, model.frontend, utterance.start)
            numbers = (network.starts[path.nodes[int(word.start)]] for word in found.words)
            written = [network.written[number] for number in numbers]
            sure = confidences(found, path.edges, gaps)
            timed[utterance] = TimedText(*times, *sure, written=written)
    return timed, fits


def _timed(
    model: Model, mixtures: Sequence[Mixtures], noisy: Sequence[bool], row: Row
) -> tuple[dict[Utterance, TimedText], list[tuple[Sequence[Utterance], Evidence]]]:
    """The timings with other sounds marked, and each speaker's utterances with their evidence."""
    row = row if row[0].alignment else _searched(model, mixtures, noisy, row)
    timed, fits = _timings(model, mixtures, row)
    suspects = {i: with_asides(model, row[i], fit.gaps) for i, fit in enumerate(fits)}
    for keys, rows in grouped(suspects, model.topology):
        own = [mixtures[key] for key in keys]
        for again in rows:
            again = _searched(model, own, [noisy[key] for key in keys], again)
            timed.update(set_aside(_timings(model, own, again)[0], timed))
    for batch, in_noise in zip(row, noisy, strict=True):
        for u, features in zip(batch.utterances, batch.split(batch.speech.features), strict=True):
            timed[u] = with_sounds(model, timed[u], features, u.start, in_noise)
    speech = [x.speech for x in row]
    alignments = [x.alignment for x in row]
    tested = _evidence([Reference.of(model)] * len(row), mixtures, speech, alignments, fits)
    return timed, [(batch.utterances, x) for batch, x in zip(row, tested, strict=True)]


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


def _adapted(
    model: Model, rows: Sequence[Row], fitted: Sequence[Adapted], adapt: Callable[[bool], Adapt]
) -> dict[int, Adapted]:
    """By their places in the group, the results for the speakers who stand to gain."""
    poor = {i: own for i, own in enumerate(zip(*rows, strict=True)) if _may_gain(model, own)}
    results: dict[int, Adapted] = {}
    for noisy in False, True:
        starts = {i: fitted[i].mixtures for i in poor if bool(fitted[i].compensated) == noisy}
        found = adapt(noisy)([poor[i] for i in starts], starts.values())
        results.update(zip(starts, found, strict=True))
    return {i: result for i, result in results.items() if result.speaker.frames >= _FEWEST}


def time_group(
    model: Model, group: Group, adapt: Callable[[bool], Adapt] | None
) -> tuple[dict[Utterance, TimedText], Skipped]:
    """The timings, and the utterances in doubt. It may adapt on the first of the speech.

    `adapt` gives the method for speakers in noise, or for the others. It takes their batches, and
    the mixtures that were fitted to their noise.
    """
    first = list[Row]()
    frames = 0
    while frames < _MOST and (row := next(group.rows, None)):
        first.append(row)
        frames += int(row[0].speech.lengths.sum())
    fitted = [
        noise_step(model)(model, as_speaker(model.mixtures, own))
        for own in zip(*first, strict=True)
    ]
    mixtures = [x.mixtures for x in fitted]
    noisy = [bool(x.compensated) for x in fitted]
    first = list(on_all_cores(lambda row: _searched(model, mixtures, noisy, row), first))
    rows: Iterable[Row] = itertools.chain(first, group.rows)

    def anew(place: int, batch: Batch) -> Batch:
        batch = batch._replace(alignment=None)  # type: ignore[arg-type]
        move = results[place].feature_transform if place in results else None
        return batch.changed(features=move(batch.speech.features)) if move else batch

    if results := _adapted(model, first, fitted, adapt) if adapt else {}:
        mixtures = [results[i].mixtures if i in results else x for i, x in enumerate(mixtures)]
        rows = (list(itertools.starmap(anew, enumerate(row))) for row in rows)
    found = list(parallel_map(lambda row: _timed(model, mixtures, noisy, row), rows, 1))
    skipped = doubts(pair for _, tested in found for pair in tested)
    return {u: x for timed, _ in found for u, x in timed.items()}, skipped
