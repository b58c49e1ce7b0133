"""Utterances packed into `Speech`. Its shapes are few, so that little is compiled."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._checks import check_shape
from ..hmm.alignment import Alignment
from ..hmm.graph import Graph
from ..hmm.search import BestPath
from ..hmm.speech import TILE, Speech, check_speech
from ..hmm.subgraph import STATES_PER_JUNCTION
from ..io.corpus import Utterance
from ..language.arcs import Shape, graph_shape, pad_graph
from ..language.network import JUNCTION_WIDTH, Network, expand
from ..language.topology import Topology
from ..runtime.budget import sizes
from ..runtime.threads import bundles, round_up
from .extraction import UNNAMED, Features
from .transcripts import Transcribed

_SMALL = 2048  # frames in a batch for recognition: so one speaker keeps several cores busy
_USUAL = 4096  # the states that a batch allows one utterance, unless it needs more
_LAYERS = 2  # of junctions; unknown words need a second, and all graphs get it to share a shape


def room_for(features: Features, spare: int = 0) -> int:
    """The frames that an utterance takes up, with at least `spare` after it."""
    frames = len(features) + spare * bool(len(features))
    return frames + -frames % TILE


def end_to_end(
    arrays: Sequence[np.ndarray], starts: Int[ArrayLike, " arrays"], size: int
) -> np.ndarray:
    joined = np.zeros((size, *arrays[0].shape[1:]), np.float32)
    for values, start in zip(arrays, np.asarray(starts), strict=False):
        joined[start : start + len(values)] = values
    return joined


def pack(
    features: Sequence[Features],
    frames: int,
    graph: Graph,
    spans: Int[np.ndarray, "utterances 2"],
    *static: int,
    spare: int = 0,
) -> Speech:
    """With room for `frames`, and for as many utterances as have `spans`."""
    lengths, room = np.zeros((2, len(spans)), np.int32)
    lengths[: len(features)] = list(map(len, features))
    room[: len(features)] = [room_for(x, spare) for x in features]
    starts = room.cumsum(dtype=np.int32) - room
    arrays: Any = (
        end_to_end(features, starts, frames),
        starts,
        lengths,
        graph,
        spans.astype(np.int32),
    )
    return Speech(*arrays, *static)


def states_needed(network: Network, topology: Topology) -> int:
    """The width of a window that holds all of a network's graph, with its junctions."""
    ways = np.bincount(network.arcs[:, 1].astype(np.intp) + network.junctions)
    ways *= topology.exits
    first = np.sum(-(-ways[ways > 1] // JUNCTION_WIDTH)) + network.junctions
    if topology.allowed.sum() > topology.spoken_arcs.sum():  # arcs within silence need some too
        quiet = np.isin(topology.unit_phones[network.units], list(topology.fillers))
        first += quiet.sum() * topology.states.shape[1]
    later = np.sum(ways[ways > JUNCTION_WIDTH] // JUNCTION_WIDTH) + network.junctions
    states = len(network.units) * topology.states.shape[1]
    return max(states, *np.multiply((first, later), STATES_PER_JUNCTION).tolist())


def limits(frames: int, states: int, topology: Topology, least: int) -> tuple[int, int, int]:
    """`Speech`'s static sizes, from its largest utterance's. They grow together, so are few."""
    most = round_up(max(-(-frames // 2), states), least)
    return 2 * most, most, topology.states.shape[1]


def joined_graph(
    networks: Sequence[Network], topology: Topology, slots: int
) -> tuple[Graph, Int[np.ndarray, "slots 2"]]:
    """The networks' graphs side by side, and their spans."""
    counts = [len(network.units) for network in networks] + [0] * (slots - len(networks))
    edges = topology.states.shape[1] * np.cumsum([0, *counts])
    return expand(networks, topology), np.stack([edges[:-1], edges[1:]], 1)


def standard_shape(own: Shape, states: int, topology: Topology) -> Shape:
    """Room for `states`, in whole phones, and for the junctions that so many may have."""
    first, later = STATES_PER_JUNCTION
    shares = itertools.chain([first], itertools.repeat(later))
    layers = zip([*own.junctions, *[(0, 0)] * (_LAYERS - len(own.junctions))], shares, strict=False)
    junctions = ((JUNCTION_WIDTH, round_up(nodes, states // share)) for (_, nodes), share in layers)
    return Shape(states + -states % topology.states.shape[1], own.width, tuple(junctions))


def best_paths(speech: Speech, alignment: Alignment) -> list[BestPath]:
    """Each utterance's path, as `viterbi` gives it on the utterance's own graph. Not for `jit`.

    Args:
        speech: One speaker's.
        alignment: Of that speech, from `align_speech` or `e_step` with `best=True`.
    """
    check_speech(speech)
    if alignment.path is None:
        raise ValueError("the alignment has posteriors, not paths: pass best=True")
    check_shape("alignment.path", alignment.path, len(speech.features))
    path, entered, warps, totals, *places = jax.device_get(
        [
            alignment.path,
            alignment.entered,
            alignment.warps,
            alignment.log_likelihoods,
            speech.starts,
            speech.lengths,
            speech.spans,
        ]
    )
    paths = []
    for total, start, length, (first, _) in zip(totals, *places, strict=True):
        own = slice(start, start + length)
        states: Any = np.where(path[own] < 0, -1, path[own] - first)
        paths.append(BestPath(total, states, entered[own], None if warps is None else warps[own]))
    return paths


class Batch(NamedTuple):
    """Utterances as one `Speech`, with its alignment once it has one."""

    utterances: Sequence[Utterance]
    networks: Sequence[Network]
    speech: Speech
    alignment: Alignment = None  # type: ignore[assignment]
    weights: Float[np.ndarray, " frames"] | None = None

    def split(self, values: Array | np.ndarray | None) -> list[np.ndarray]:
        """Each utterance's own part of something that goes with the frames."""
        rows, lengths = np.asarray(values), self.speech.lengths[: len(self.utterances)]
        return [rows[s : s + n] for s, n in zip(self.speech.starts, lengths, strict=False)]

    def paths(self) -> list[BestPath]:
        return best_paths(self.speech, self.alignment)[: len(self.utterances)]

    def changed(self, **fields: Any) -> "Batch":
        """With other values for fields of the speech."""
        return self._replace(speech=dataclasses.replace(self.speech, **fields))

    def with_features(self, features: Iterator[Features]) -> "Batch":
        """Takes as many as it has utterances."""
        own = list(itertools.islice(features, len(self.utterances)))
        return self.changed(features=end_to_end(own, self.speech.starts, len(self.speech.features)))

    def with_weights(self, weights: Sequence[Float[np.ndarray, " frames"]]) -> "Batch":
        speech = self.speech
        return self._replace(weights=end_to_end(weights, speech.starts, len(speech.features)))


def batches(items: Iterable[Transcribed], topology: Topology) -> Iterator[Batch]:
    """Stream the utterances in order. All batches have one shape, but those of very long ones."""

    def size(pair: tuple[Transcribed, int]) -> int:
        return max(room_for(pair[0].features), pair[1], TILE)

    sized = ((item, states_needed(item.network, topology)) for item in items)
    for bundle in bundles(sized, size, usual := sizes().frames):
        utterances, features, networks, weights = zip(*(item for item, _ in bundle), strict=True)
        room = round_up(sum(map(size, bundle)), usual)
        graph, spans = joined_graph(networks, topology, usual // TILE)
        graph = pad_graph(graph, standard_shape(graph_shape(graph), room, topology))
        most = limits(
            max(map(len, features)), max(states for _, states in bundle), topology, _USUAL
        )
        batch = Batch(utterances, networks, pack(features, room, graph, spans, *most))
        if any(own is not None for own in weights):
            pairs = zip(features, weights, strict=True)
            batch = batch.with_weights([np.ones(len(x)) if w is None else w for x, w in pairs])
        yield batch


def small_bundles(features: Iterable[Features]) -> Iterator[list[Features]]:
    """For `shared_batch`."""
    return bundles(features, lambda x: max(room_for(x), TILE), _SMALL)


def shared_batch(features: list[Features], graph: Graph, network: Network | None = None) -> Batch:
    """Utterances with no transcripts, all in the one graph of `network`."""
    frames, states = round_up(sum(map(room_for, features)), _SMALL), len(graph.loops)
    spans = np.tile([0, states], (_SMALL // TILE, 1))
    speech = pack(features, frames, graph, spans, frames, states).with_graph(graph)
    return Batch([UNNAMED] * len(features), [network] * len(features) if network else [], speech)
