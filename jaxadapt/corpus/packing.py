"""The one packer, of utterances into `Speech`. Its shapes are few, so that little is compiled."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from .._arrays import round_up, round_up_finely
from .._device import is_wide
from ..features.frontend import Frontend
from ..hmm.graph import Graph
from ..hmm.speech import TILE, Audio, Speech
from ..hmm.subgraph import STATES_PER_JUNCTION
from ..language.arcs import (
    JUNCTION_WIDTH,
    common_shape,
    graph_shape,
    most_arcs,
    pad_graph,
    standard_shape,
)
from ..language.network import Network, expand
from ..language.topology import Topology
from ..methods.batch import Batch, OnHost, end_to_end
from ..runtime.budget import sizes
from ..runtime.threads import bundles
from .extraction import UNNAMED, Features
from .transcripts import Transcribed

SMALL = 2048  # frames in a batch for recognition: so one speaker keeps several cores busy
_USUAL = 4096  # the states that a batch allows one utterance, unless it needs more
_SHORT = 512  # the least that a tight shape allows one utterance, in frames and in states
_FOLDED = 32  # the most arcs that a state is given in place of its junctions


def _room(features: Features, spare: int = 0) -> int:
    """The frames that an utterance takes up, with at least `spare` after it."""
    frames = len(features) + spare * bool(len(features))
    return frames + -frames % TILE


def _spare(frontend: Frontend | None) -> int:
    """The frames to leave free after an utterance, for the samples beyond its last hop."""
    return -(-frontend.window // frontend.hop) if frontend else 0


def _states_needed(network: Network, topology: Topology) -> int:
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


def _padded(values: Iterable[int], slots: int) -> Int[np.ndarray, " slots"]:
    return np.fromiter(itertools.chain(values, itertools.repeat(0)), np.int32, slots)


def pack(
    groups: Sequence[Sequence[Transcribed]],
    graphs: Topology | Graph,
    least: int,
    *,
    slots: int | None = None,
    frontend: Frontend | None = None,
) -> Iterator[Batch]:
    """A batch for each group, all of one shape.

    Args:
        groups: Of utterances.
        graphs: What expands each utterance's network; or one graph that they all share.
        least: The frames are this times a power of two.
        slots: For utterances. If they are given, the shape is tight, as the wide layout needs,
            since it pays for all its padding. If not, it holds whatever fits in the frames.
        frontend: If given, each utterance's `audio` is kept for it.
    """
    spare = _spare(frontend)
    needed = max(sum(_room(x.features, spare) for x in group) for group in groups)
    frames = round_up_finely(needed, least) if slots else round_up(needed, least)
    items = list(itertools.chain(*groups))
    longest = max(len(item.features) for item in items)
    if is_wide():
        slots = slots or round_up(max(map(len, groups)), 4)
    count = slots or round_up(max(map(len, groups)), frames // TILE)

    def lay_out(
        group: Sequence[Transcribed], graph: Graph, states: np.ndarray, **bounds: Any
    ) -> Batch:
        utterances, features, networks, samples = zip(*group, strict=True)
        room, lengths = (
            _padded(x, count) for x in ((_room(x, spare) for x in features), map(len, features))
        )
        starts = room.cumsum(dtype=np.int32) - room
        stops = states.cumsum(dtype=np.int32)
        arrays: Any = starts, lengths, graph, np.stack([stops - states, stops], 1)
        rows = end_to_end(features, starts, frames)
        speech = Speech(rows, *arrays, **bounds, packed_frames=frames)  # type: ignore[arg-type, misc]
        if frontend:
            joined = end_to_end(samples, frontend.hop * starts.astype(int), frontend.hop * frames)
            audio = Audio(frontend, joined, _padded(map(len, samples), count))  # type: ignore[arg-type]
            speech = dataclasses.replace(speech, audio=audio)
        return Batch(speech, utterances=OnHost(utterances), networks=OnHost(networks))

    if isinstance(graphs, Graph):
        most_frames = round_up_finely(longest, _SHORT) if slots else frames
        none = _padded((), count)
        plain = (lay_out(x, graphs, none, most_frames=most_frames, most_states=0) for x in groups)
        return (batch._replace(speech=batch.speech.with_graph(graphs)) for batch in plain)
    run = graphs.states.shape[1]
    joined = [expand([item.network for item in group], graphs) for group in groups]
    shape = common_shape(list(map(graph_shape, joined)))
    states = round_up(shape.states, frames // 2 if slots else frames)
    shape = standard_shape(shape, states)._replace(states=states + -states % run)
    largest = max(_states_needed(item.network, graphs) for item in items)
    # The limits on an utterance's frames and states grow together, so that they are few.
    most = round_up(max(-(-longest // 2), largest), min(least, _USUAL))
    bounds = {"most_frames": 2 * most, "most_states": most, "phone_states": run}
    if slots and most <= _USUAL:
        arcs = round_up_finely(max(map(most_arcs, joined)), 8)
        bounds["most_frames"] = round_up_finely(longest, _SHORT)
        bounds["most_states"] = round_up_finely(largest, _SHORT)
        bounds["most_arcs"] = arcs if arcs <= _FOLDED else 0
    spans = (run * _padded((len(x.network.units) for x in group), count) for group in groups)
    rows = zip(groups, (pad_graph(graph, shape) for graph in joined), spans, strict=True)
    return (lay_out(*row, **bounds) for row in rows)


def batches(
    items: Iterable[Transcribed], graphs: Topology | Graph, frontend: Frontend | None = None
) -> Iterator[Batch]:
    """Stream the utterances in order. On a CPU all batches have one shape, but very long ones'."""

    def size(item: Transcribed) -> int:
        states = 0 if isinstance(graphs, Graph) else _states_needed(item.network, graphs)
        return max(_room(item.features, _spare(frontend)), states, TILE)

    frames = SMALL if isinstance(graphs, Graph) else sizes().frames
    least = min(frames, SMALL) if is_wide() else frames
    groups = bundles(items, size, frames)
    return (next(pack([group], graphs, least, frontend=frontend)) for group in groups)


def shared_batches(
    features: Iterable[Features], graph: Graph, network: Any = None
) -> Iterator[Batch]:
    """Of utterances with no transcripts, all in the one graph of `network`."""
    return batches((Transcribed(UNNAMED, x, network) for x in features), graph)
