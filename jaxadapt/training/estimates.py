"""The steps of training. Each takes a model and aligned speech, and returns a better model."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..adapt.fmllr import mllt
from ..adapt.grow import single_gaussians, split_gaussians
from ..adapt.map import ml_estimate
from ..adapt.transform import apply_matrix
from ..corpus.packing import Batch
from ..features.dynamics import feature_dim
from ..features.frontend import Frontend
from ..hmm.mixtures import Mixtures, replace
from ..hmm.speech import TILE
from ..io.cache import spill
from ..language.lexicon import Lexicon
from ..language.segments import frame_contexts
from ..language.topology import Topology
from ..language.tying import tie_states
from ..model import Model
from ..options.train import TrainOptions
from .shard import Shard

_STATES_PER_PHONE = 3
_VARIANCE_FLOOR = 0.01  # of the data's variance
_TRANSITION_FLOOR = 0.01
_WEIGHT_FLOOR = 1e-5  # for tied mixtures, where a state sees few of its codebook's Gaussians
_QUIET = 0.15  # the share of the frames that silence starts from
_UPDATES = 3  # of the mixtures per alignment: they are far cheaper than it is
_FRAMES_PER_GAUSSIAN = 30.0
_FRAMES_PER_STATE = 100.0
_STATES_PER_ROOT_FRAME = 0.8


def _codebooks(topology: Topology, options: TrainOptions) -> Int[np.ndarray, " states"]:
    states = int(topology.states.max()) + 1
    return (
        topology.state_phones(states)
        if options.mixtures == "tied"
        else np.arange(states, dtype=np.int32)
    )


def blank_model(frontend: Frontend, lexicon: Lexicon, options: TrainOptions) -> Model:
    """A monophone for each phone of the lexicon and for silence, all alike."""
    names = {phone for ways in lexicon.entries.values() for way in ways for phone in way}
    # Sphinx needs its phones sorted, and names its noises +LIKE+ this.
    phones = tuple(sorted(names | {"SIL"}))
    fillers = frozenset(
        i for i, name in enumerate(phones) if name == "SIL" or name[0] == name[-1] == "+"
    )
    count = len(phones)
    shape = (_STATES_PER_PHONE, _STATES_PER_PHONE + 1)
    topology = Topology(
        phones,
        fillers,
        phones.index("SIL"),
        np.zeros((0, 4), np.int32),
        np.arange(count * _STATES_PER_PHONE, dtype=np.int32).reshape(count, -1),
        np.arange(count, dtype=np.int32),
        np.tile(np.float32(0.7 * np.eye(*shape) + 0.3 * np.eye(*shape, 1)), (count, 1, 1)),
    )
    codebooks = _codebooks(topology, options)
    ones = np.ones((codebooks.max() + 1, feature_dim(frontend)), np.float32)
    return Model(
        frontend, single_gaussians(0 * ones, ones, options.size, codebooks), topology, lexicon
    )


def _variance_floor(shard: Shard) -> Float[np.ndarray, " dim"]:
    return _VARIANCE_FLOOR * shard.spread[1]


def flat_start(topology: Topology, shard: Shard, options: TrainOptions) -> Mixtures:
    """Every phone gets the mean and variance of all the frames, and silence the quietest's mean."""
    codebooks = _codebooks(topology, options)
    means, variances = (np.tile(x, (codebooks.max() + 1, 1)) for x in shard.spread)
    quiet = shard.mean(lambda x: x[x[:, 0] <= np.quantile(x[:, 0], _QUIET)])
    means[codebooks[topology.states[topology.silence]]] = quiet
    return single_gaussians(means, variances, options.size, codebooks)


def discriminants(shard: Shard, states: int, dim: int) -> Float[np.ndarray, "dim wide"]:
    """LDA: the `dim` directions that best tell the states apart, at unit variance within them."""
    wide = shard.batches[0].speech.features.shape[1]
    counts = np.zeros(states)
    sums = np.zeros((states, wide))
    second = np.zeros((wide, wide))
    for _, _, speech, alignment, _ in shard.batches:
        rows = np.asarray(speech.features, float)
        occupancy = np.asarray(alignment.occupancy, float)
        emissions = speech.graph.emissions[alignment.states]
        seen = occupancy.any(2)
        np.add.at(counts, emissions[seen], occupancy.sum(2)[seen])
        np.add.at(sums, emissions[seen], (occupancy @ rows.reshape(-1, TILE, wide))[seen])
        second += rows.T @ (occupancy.sum(1).reshape(-1, 1) * rows)
    counts, sums, second = map(shard.cluster.add, (counts, sums, second))
    explained = sums.T @ (sums / np.maximum(counts, 1e-10)[:, None])
    mean = sums.sum(0) / counts.sum()
    within = (second - explained) / counts.sum()
    ridge = 1e-6 * np.eye(wide) * (1 + within.diagonal().mean())
    whiten = np.linalg.inv(np.linalg.cholesky(within + ridge))
    between = explained / counts.sum() - np.outer(mean, mean)
    # With fewer states than directions, many tie at zero. This orders them, or rounding would.
    order = 1e-6 * np.diag(np.linspace(1, 0, wide))
    directions = np.linalg.eigh(whiten @ between @ whiten.T + order).eigenvectors[:, ::-1]
    rows = directions[:, :dim].T @ whiten
    # An eigenvector's sign is left to rounding, and splitting Gaussians depends on it.
    largest = np.take_along_axis(rows, np.abs(rows).argmax(1)[:, None], 1)
    return (rows * np.sign(largest)).astype(np.float32)


def decorrelate(model: Model, shard: Shard) -> Model:
    """One step of MLLT, folded into the projection. The variances then need fitting again."""
    statistics = shard.statistics(model.mixtures), shard.feature_statistics(model.mixtures)
    matrix = np.asarray(mllt(model.mixtures, *statistics))
    old = model.frontend.projection
    frontend = dataclasses.replace(
        model.frontend, projection=matrix if old is None else matrix @ old
    )
    mixtures = apply_matrix(model.mixtures, matrix)
    return dataclasses.replace(model, frontend=frontend, mixtures=mixtures)


def fit_mixtures(mixtures: Mixtures, shard: Shard, sizes: Sequence[int] = ()) -> Mixtures:
    """EM with the states' posteriors held fixed, after splitting up to each of `sizes` in turn."""
    steps = [step for size in sizes for step in (size, 0)] + [0] * _UPDATES
    for size in steps:
        statistics = shard.statistics(mixtures)
        mixtures = ml_estimate(mixtures, statistics, variance_floor=_variance_floor(shard))
        if size:
            mixtures = split_gaussians(mixtures, statistics, size, _FRAMES_PER_GAUSSIAN)
    if len(mixtures.means) < len(mixtures.codebooks):
        weights = np.maximum(
            mixtures.weights,
            _WEIGHT_FLOOR * (np.asarray(statistics.occupancy).mT > 0.5)[mixtures.codebooks],
        )
        mixtures = replace(mixtures, weights=jnp.asarray(weights / weights.sum(-1, keepdims=True)))
    return mixtures


def fit_transitions(topology: Topology, shard: Shard) -> Topology:
    """A state is left as often as it is occupied and not stayed in."""
    count, length, _ = topology.transitions.shape
    occupied, stayed = np.zeros((2, count * length))
    for _, networks, _, alignment, _ in shard.batches:
        units = np.concatenate([network.units for network in networks])
        rows = (length * topology.matrices[units, None] + np.arange(length)).ravel()
        frames = np.einsum("tmf->tm", alignment.occupancy)
        states = rows[alignment.states[seen := frames > 0]]
        occupied += np.bincount(states, frames[seen], len(occupied))
        stayed += np.bincount(states, alignment.loops[seen], len(stayed))
    occupied, stayed = shard.cluster.add([occupied, stayed])
    old = topology.transitions.diagonal(0, 1, 2).ravel()
    stay = np.where(occupied > 1.5, stayed / np.maximum(occupied, 1), old)
    stay = stay.clip(_TRANSITION_FLOOR, 1 - _TRANSITION_FLOOR).reshape(count, length, 1)
    transitions = stay * np.eye(length, length + 1) + (1 - stay) * np.eye(length, length + 1, 1)
    return topology.with_transitions(transitions.astype(np.float32))


def tie_triphones(model: Model, shard: Shard, options: TrainOptions) -> tuple[Topology, Shard]:
    """From monophones and their best paths to tied triphones, and the paths in their states."""
    cluster = shard.cluster
    labels = [
        frame_contexts(network, model.topology, path)
        for batch in shard.batches
        for network, path in zip(batch.networks, batch.paths(), strict=True)
    ]
    sizes = (4, *[len(model.topology.phones)] * 3, _STATES_PER_PHONE)
    keys = [np.ravel_multi_index(tuple(contexts.T), sizes) for contexts in labels]
    seen = np.unique(cluster.concatenate(np.unique(np.concatenate(keys))))
    moments = np.zeros((len(seen), 1 + 2 * model.mixtures.dim))
    counted = (x for b in shard.batches for x in b.split(b.alignment.occupancy.sum(1).ravel()))
    for key, features, counts in zip(keys, shard.features, counted, strict=True):
        x = features[: len(key)].astype(float)
        known = counts[: len(key), None]
        rows = known * np.column_stack([np.ones(len(x)), x, x**2])
        np.add.at(moments, np.searchsorted(seen, key), rows)
    contexts = np.column_stack(np.unravel_index(seen, sizes))
    moments = cluster.add(moments)
    states = options.states or round(_STATES_PER_ROOT_FRAME * moments[:, 0].sum() ** 0.5)
    topology = tie_states(
        model.topology, contexts, moments, _variance_floor(shard), states, _FRAMES_PER_STATE
    )

    stream = iter(labels)

    def moved(batch: Batch) -> Batch:
        """A path meets each state of a transcript's graph once, and so in one context."""
        emissions = np.zeros_like(batch.speech.graph.emissions)
        for path, c in zip(batch.split(batch.alignment.path), stream, strict=False):
            emissions[path[: len(c)]] = topology.states[topology.units[tuple(c[:, :4].T)], c[:, 4]]
        return _emitting(batch, emissions)

    return topology, Shard(cluster, list(map(moved, shard.batches)))


def _emitting(batch: Batch, emissions: Int[np.ndarray, " states"]) -> Batch:
    return batch.changed(graph=dataclasses.replace(batch.speech.graph, emissions=emissions))


def fit_plain_states(model: Model, shard: Shard, options: TrainOptions) -> Model:
    """Fit a triphone model's context-free states, which only PocketSphinx's look-ahead uses."""
    topology = model.topology
    mixtures = model.mixtures
    origin = topology.plain_states()

    def plain(batch: Batch) -> Batch:
        emissions = batch.speech.graph.emissions
        alignment = batch.alignment
        moved = (origin[emissions] != emissions)[alignment.states]
        alignment = dataclasses.replace(alignment, occupancy=alignment.occupancy * moved[..., None])
        return _emitting(batch, origin[emissions])._replace(alignment=alignment)

    tied = options.mixtures == "tied"
    sizes = [] if tied else [options.size] * (options.size - 1).bit_length()
    fitted = fit_mixtures(mixtures, Shard(shard.cluster, spill(map(plain, shard.batches))), sizes)
    return model.with_mixtures(replace(mixtures, weights=fitted.weights) if tied else fitted)
