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
from ..corpus.extraction import Features
from ..corpus.packing import Batch
from ..features.dynamics import feature_dim
from ..features.frontend import Frontend
from ..hmm.mixtures import Mixtures, replace
from ..hmm.speech import TILE
from ..io.cache import page_out, spill
from ..language.lexicon import Lexicon
from ..language.segments import frame_contexts
from ..language.topology import Topology
from ..language.tying import tie_states
from ..methods.speaker import Speaker
from ..model import Model
from ..options.train import TrainOptions
from ..runtime.cluster import Cluster
from .sums import Batches, accumulated, frame_mean, mean_and_variance

_STATES_PER_PHONE = 3
_VARIANCE_FLOOR = 0.01  # of the data's variance
_TRANSITION_FLOOR = 0.01
_WEIGHT_FLOOR = 1e-5  # for tied mixtures, where a state sees few of its codebook's Gaussians
_QUIETEST = 0.15  # the share of the frames that silence starts from
_EDGE = 10  # or so many frames at each end of an utterance
_UPDATES = 3  # of the mixtures for each alignment, since an update costs far less
_FRAMES_PER_GAUSSIAN = 30.0
_FRAMES_PER_STATE = 100.0
_STATES_PER_ROOT_FRAME = 0.8


def _codebooks(topology: Topology, options: TrainOptions) -> Int[np.ndarray, " states"]:
    states = int(topology.states.max()) + 1
    if options.mixtures == "tied":
        return topology.state_phones(states)
    return np.arange(states, dtype=np.int32)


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
    mixtures = single_gaussians(0 * ones, ones, options.size, codebooks)
    return Model(frontend, mixtures, topology, lexicon)


def variance_floor(cluster: Cluster, batches: Batches) -> Float[np.ndarray, " dim"]:
    return _VARIANCE_FLOOR * mean_and_variance(cluster, batches)[1]


def flat_start(
    cluster: Cluster, batches: Batches, topology: Topology, options: TrainOptions
) -> Mixtures:
    """Every phone gets the frames' mean and variance, but silence gets the quiet frames' mean."""

    def quietest(x: Features) -> Features:
        if options.frame_rate:  # No stored feature need be the loudness.
            return np.concatenate([x[:_EDGE], x[-_EDGE:]])
        return x[x[:, 0] <= np.quantile(x[:, 0], _QUIETEST)]

    codebooks = _codebooks(topology, options)
    means, variances = mean_and_variance(cluster, batches)[:, None].repeat(codebooks.max() + 1, 1)
    means[codebooks[topology.states[topology.silence]]] = frame_mean(cluster, batches, quietest)
    return single_gaussians(means, variances, options.size, codebooks)


def discriminants(
    cluster: Cluster, batches: Batches, states: int, dim: int
) -> Float[np.ndarray, "dim wide"]:
    """LDA: the `dim` directions that best tell the states apart, at unit variance within them."""
    wide = batches[0].speech.features.shape[1]
    counts = np.zeros(states)
    sums = np.zeros((states, wide))
    second = np.zeros((wide, wide))
    for batch in batches:
        rows = np.asarray(batch.speech.features, float)
        occupancy = np.asarray(batch.alignment.occupancy, float)
        seen = occupancy.any(2)
        emissions = batch.speech.graph.emissions[batch.alignment.states][seen]
        np.add.at(counts, emissions, occupancy.sum(2)[seen])
        np.add.at(sums, emissions, (occupancy @ rows.reshape(-1, TILE, wide))[seen])
        second += rows.T @ (occupancy.sum(1).reshape(-1, 1) * rows)
        page_out()
    counts, sums, second = map(cluster.add, (counts, sums, second))
    explained = sums.T @ (sums / np.maximum(counts, 1e-10)[:, None])
    mean = sums.sum(0) / counts.sum()
    within = (second - explained) / counts.sum()
    ridge = 1e-6 * np.eye(wide) * (1 + within.diagonal().mean())
    whiten = np.linalg.inv(np.linalg.cholesky(within + ridge))
    between = explained / counts.sum() - np.outer(mean, mean)
    # With fewer states than directions, many tie at zero. This orders them, or rounding would.
    order = 1e-6 * np.diag(np.linspace(1, 0, wide))
    directions = np.linalg.eigh(whiten @ between @ whiten.T + order).eigenvectors[:, ::-1]
    return signed(directions[:, :dim].T @ whiten)


def signed(rows: Float[np.ndarray, "dim wide"]) -> Float[np.ndarray, "dim wide"]:
    """An eigenvector's sign is left to rounding, and splitting Gaussians depends on it."""
    largest = np.take_along_axis(rows, np.abs(rows).argmax(1)[:, None], 1)
    return (rows * np.sign(largest)).astype(np.float32)


def decorrelate(cluster: Cluster, batches: Batches, model: Model) -> Model:
    """One step of MLLT, folded into the projection. The variances then need fitting again."""
    mixtures = model.mixtures
    statistics = accumulated(cluster, batches, mixtures, Speaker.statistics)
    moments = accumulated(cluster, batches, mixtures, Speaker.feature_statistics)
    matrix = np.asarray(mllt(mixtures, statistics, moments))
    old = model.frontend.projection
    projection = matrix if old is None else matrix @ old
    frontend = dataclasses.replace(model.frontend, projection=projection)
    return dataclasses.replace(model, frontend=frontend, mixtures=apply_matrix(mixtures, matrix))


def fit_mixtures(
    cluster: Cluster, batches: Batches, model: Model, sizes: Sequence[int] = ()
) -> Model:
    """EM with the states' posteriors held fixed, after splitting up to each of `sizes` in turn."""
    mixtures = model.mixtures
    floor = variance_floor(cluster, batches)
    # Each split is followed by an update that splits nothing, which a size of 0 stands for.
    steps = [step for size in sizes for step in (size, 0)] + [0] * _UPDATES
    for size in steps:
        statistics = accumulated(cluster, batches, mixtures, Speaker.statistics)
        mixtures = ml_estimate(mixtures, statistics, variance_floor=floor)
        if size:
            mixtures = split_gaussians(mixtures, statistics, size, _FRAMES_PER_GAUSSIAN)
    if len(mixtures.means) < len(mixtures.codebooks):
        seen = np.asarray(statistics.occupancy).mT > 0.5
        weights = np.maximum(mixtures.weights, _WEIGHT_FLOOR * seen[mixtures.codebooks])
        mixtures = replace(mixtures, weights=jnp.asarray(weights / weights.sum(-1, keepdims=True)))
    return model.with_mixtures(mixtures)


def fit_transitions(cluster: Cluster, batches: Batches, topology: Topology) -> Topology:
    """The probability of a state's loop is the share of the state's frames that take it."""
    count, length, _ = topology.transitions.shape
    occupied, stayed = np.zeros((2, count * length))
    for batch in batches:
        alignment = batch.alignment
        units = np.concatenate([network.units for network in batch.networks])
        rows = (length * topology.matrices[units, None] + np.arange(length)).ravel()
        frames = np.einsum("tmf->tm", alignment.occupancy)
        seen = frames > 0
        states = rows[alignment.states[seen]]
        occupied += np.bincount(states, frames[seen], len(occupied))
        stayed += np.bincount(states, alignment.loops[seen], len(stayed))
    occupied, stayed = cluster.add([occupied, stayed])
    old = topology.transitions.diagonal(0, 1, 2).ravel()
    stay = np.where(occupied > 1.5, stayed / np.maximum(occupied, 1), old)
    stay = stay.clip(_TRANSITION_FLOOR, 1 - _TRANSITION_FLOOR).reshape(count, length, 1)
    transitions = stay * np.eye(length, length + 1) + (1 - stay) * np.eye(length, length + 1, 1)
    return topology.with_transitions(transitions.astype(np.float32))


def tie_triphones(
    cluster: Cluster, batches: Batches, model: Model, options: TrainOptions
) -> tuple[Topology, Batches]:
    """Tie triphones by the monophones' best paths, and move those paths to the tied states."""
    # A frame's context is its phone's place in the word, that phone, its neighbours and its state.
    sizes = (4, *[len(model.topology.phones)] * 3, _STATES_PER_PHONE)

    def frame_keys(batch: Batch) -> Int[np.ndarray, " aligned_frames"]:
        pairs = zip(batch.networks, batch.paths(), strict=True)
        contexts = [frame_contexts(network, model.topology, path) for network, path in pairs]
        return np.ravel_multi_index(tuple(np.concatenate(contexts).T), sizes)

    keys = list(map(frame_keys, batches))
    seen = np.unique(cluster.concatenate(np.unique(np.concatenate(keys))))
    moments = np.zeros((len(seen), 1 + 2 * model.mixtures.dim))
    for batch, own in zip(batches, keys, strict=True):
        aligned = np.asarray(batch.alignment.path) >= 0
        x = batch.speech.features[aligned].astype(float)
        counts = batch.alignment.occupancy.sum(1).reshape(-1, 1)[aligned]  # 0 in OOV words
        rows = counts * np.column_stack([np.ones(len(x)), x, x**2])
        np.add.at(moments, np.searchsorted(seen, own), rows)
    contexts = np.column_stack(np.unravel_index(seen, sizes))
    moments = cluster.add(moments)
    states = options.states or round(_STATES_PER_ROOT_FRAME * moments[:, 0].sum() ** 0.5)
    floor = variance_floor(cluster, batches)
    topology = tie_states(model.topology, contexts, moments, floor, states, _FRAMES_PER_STATE)

    def in_tied_states(batch: Batch, own: Int[np.ndarray, " aligned_frames"]) -> Batch:
        """A path meets each state of a transcript's graph once, and so in one context."""
        path = np.asarray(batch.alignment.path)
        *triphone, state = np.unravel_index(own, sizes)
        emissions = np.zeros_like(batch.speech.graph.emissions)
        emissions[path[path >= 0]] = topology.states[topology.units[*triphone], state]
        return _with_emissions(batch, emissions)

    return topology, list(map(in_tied_states, batches, keys))


def _with_emissions(batch: Batch, emissions: Int[np.ndarray, " states"]) -> Batch:
    return batch.changed(graph=dataclasses.replace(batch.speech.graph, emissions=emissions))


def fit_plain_states(
    cluster: Cluster, batches: Batches, model: Model, options: TrainOptions
) -> Model:
    """Fit a triphone model's context-free states, which only PocketSphinx's look-ahead uses."""
    plain = model.topology.plain_states()

    def in_plain_states(batch: Batch) -> Batch:
        emissions = batch.speech.graph.emissions
        alignment = batch.alignment
        moved = (plain[emissions] != emissions)[alignment.states]
        alignment = dataclasses.replace(alignment, occupancy=alignment.occupancy * moved[..., None])
        return _with_emissions(batch, plain[emissions])._replace(alignment=alignment)

    batches = spill(map(in_plain_states, batches))
    if options.mixtures == "tied":
        weights = fit_mixtures(cluster, batches, model).mixtures.weights
        return model.with_mixtures(replace(model.mixtures, weights=weights))
    return fit_mixtures(cluster, batches, model, [options.size] * (options.size - 1).bit_length())
