"""One speaker's utterances and their graphs, laid end to end."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._batched import Batched
from .._checks import Verdict, check_shape, is_traced, require, warp_factor
from .._jit import jitted
from ..features.extract import extract_packed
from ..features.frontend import Frontend
from .constants import TILE
from .graph import Graph
from .mixtures import own_graph
from .recursion import with_axes_of


class Audio(eqx.Module):
    """What features are made from. Each utterance's samples start at the hop of its first frame."""

    frontend: Frontend
    samples: Float[Array, " samples"]
    lengths: Int[Array, " utterances"]


class Speech(Batched):
    """One speaker's transcribed speech, from `batch_speakers`.

    Time is cut into tiles of 64 frames, and each utterance starts a new tile. Padding, there and at
    the end, may hold anything and takes almost no time.

    Attributes:
        features: The utterances' frames, end to end. `dataclasses.replace` puts others in.
        starts: Each utterance's first frame among them.
        lengths: Its number of frames. A length of 0 leaves an utterance out, at no cost.
        graph: The utterances' graphs, side by side.
        spans: Each utterance's first state in `graph`, and the one after its last.
        most_frames: No utterance is longer.
        most_states: No utterance's graph is larger.
        phone_states: The graph is made of runs of so many states, each entered at its first.
        audio: The samples, if they were kept.
        shared: Whether every utterance has the whole graph, as after `with_graph`.
        most_arcs: No state has more ways in, through any junctions; or 0 if there is no such bound.
        packed_frames: How many frames `features` had when the speech was packed; or 0 if that is
            not known. It shows features that were subsampled since.

    Example:
        ```python
        first = speakers[0]  # a batch indexes, and has a `len`
        rest = dataclasses.replace(first, lengths=jnp.asarray(first.lengths).at[0].set(0))
        ```
    """

    _single_rank = "lengths", 1

    features: Float[Array, "frames *warps dim"]
    starts: Int[Array, " utterances"]
    lengths: Int[Array, " utterances"]
    graph: Graph
    spans: Int[Array, "utterances 2"]
    most_frames: int = eqx.field(static=True)
    most_states: int = eqx.field(static=True)
    phone_states: int = eqx.field(static=True, default=1)
    audio: Audio | None = None
    shared: bool = eqx.field(static=True, default=False)
    most_arcs: int = eqx.field(static=True, default=0)
    packed_frames: int = eqx.field(static=True, default=0)

    def warped(self, alpha: Float[ArrayLike, " *warps"]) -> "Speech":
        """The speech with its features made anew at `alpha`. Several give an axis of warps."""
        return dataclasses.replace(self, features=_extract(self, alpha))

    def with_graph(self, graph: Graph) -> "Speech":
        """The speech with one graph, such as a `Grammar`'s, in place of every transcript.

        Its arcs may lead anywhere, so searches in it are exact.
        """
        check_shape("speech.lengths", self.lengths, "utterances")
        check_shape("graph.loops", graph.loops, "states")
        states = len(graph.loops)
        spans: Any = np.tile(np.array([0, states], np.int32), (len(self.lengths), 1))
        return dataclasses.replace(
            self,
            graph=graph,
            spans=spans,
            most_states=states,
            phone_states=1,
            shared=True,
            most_arcs=0,
        )


def at_warp(speech: Speech, alpha: Float[ArrayLike, ""] | None) -> Speech:
    if alpha is None:
        return speech
    check_shape("alpha", alpha)
    return speech.warped(alpha)


def check_speech(speech: Speech, dim: int | None = None) -> Verdict:
    """Check that this is one speaker's speech, and that its features hold all its utterances."""
    shape = speech.features.shape
    if speech.lengths.ndim != 1:
        raise ValueError(
            f"speech holds a batch, with lengths of shape {speech.lengths.shape}: use jax.vmap"
        )
    if len(shape) not in (2, 3) or shape[0] % TILE or dim not in (None, shape[-1]):
        raise ValueError(
            f"speech.features has shape {shape}, not (a multiple of {TILE}, {dim or 'dim'})"
        )
    if 0 < shape[0] < speech.packed_frames and speech.packed_frames % shape[0] == 0:
        raise ValueError(
            f"speech.features has {shape[0]} frames in place of {speech.packed_frames}. Repeat the "
            "rows of subsampled features; or if you only cut off padding, set packed_frames=0"
        )

    def fit(layout: Any) -> Any:
        starts, lengths = layout
        stops = starts + lengths
        inside = (lengths == 0) | ((lengths > 0) & (stops <= shape[0]) & (starts % TILE == 0))
        return inside.all() & (stops[:-1] <= starts[1:]).all()

    return require(
        fit,
        (speech.starts, speech.lengths),
        lambda layout: (
            f"speech.features has {shape[0]} frames, and speech.starts and speech.lengths reach "
            f"{layout.sum(0).max()}: each utterance must start at a multiple of {TILE}, and end "
            "within the features and before the next one. Repeat the rows of subsampled features"
        ),
    )


def whole_speech(name: str, speech: Speech, _: object) -> Verdict:
    return check_speech(speech)


def fits_mixtures(name: str, speech: Speech, given: Mapping[str, Any]) -> Verdict:
    if callable(given["mixtures"]):
        raise TypeError("mixtures must be Mixtures here; align_speech and mmi also take a function")
    laid_out = check_speech(speech, given["mixtures"].dim)
    return laid_out & own_graph(f"{name}.graph", speech.graph, given)


def places(speech: Speech) -> tuple[Int[Array, " frames"], Int[Array, " frames"]]:
    """Each frame's utterance, and its position there. Padding lies past an utterance's length."""
    frames = jnp.arange(len(speech.features), dtype=speech.lengths.dtype)
    starts = speech.starts
    owners = jnp.searchsorted(starts, frames[::TILE], "right", method="compare_all") - 1
    return owners.repeat(TILE), frames - jnp.asarray(starts)[owners].repeat(TILE)


def tile_places(speech: Speech) -> tuple[Int[Array, " tiles"], Int[Array, " tiles"]]:
    """`places` for the first frame of each tile."""
    owners, position = places(speech)
    return owners[::TILE], position[::TILE]


def real_frames(speech: Speech) -> Bool[Array, " frames"]:
    owners, position = places(speech)
    return position < speech.lengths[owners]


def busy_tiles(speech: Speech, chosen: Bool[Array, " utterances"]) -> Bool[Array, " tiles"]:
    """Which tiles have frames of the chosen utterances."""
    owners, position = tile_places(speech)
    return chosen[owners] & (position < speech.lengths[owners])


def by_utterance(speech: Speech, values: Array) -> Array:
    """Sum values that have a row for each frame, for each tile, or for each part of a tile."""
    owners = places(speech)[0][:: len(speech.features) // len(values)]
    return jax.ops.segment_sum(values, owners, len(speech.lengths))


def states_used(speech: Speech, count: int) -> Any:
    """Which of a model's `count` states occur in the graphs of the utterances that have frames.

    The result is concrete, even under `jit`, unless the graph or the lengths are traced.
    """
    check_speech(speech)
    arrays = speech.graph.emissions, speech.spans, speech.lengths
    if is_traced(arrays):
        return _traced_states_used(*arrays, count)
    emissions, spans, lengths = map(np.asarray, arrays)
    used = np.zeros(count, bool)
    for first, stop in spans[lengths > 0]:
        used[emissions[first:stop]] = True
    return used


@jitted("count")
def _traced_states_used(emissions: Array, spans: Array, lengths: Array, count: int) -> Array:
    present = (lengths > 0).astype(jnp.int32)
    edges = jnp.zeros(len(emissions) + 1, jnp.int32).at[spans.T].add(jnp.stack([present, -present]))
    return jnp.zeros(count, bool).at[emissions].max(edges.cumsum()[:-1] > 0)


def clean_features(speech: Speech) -> Float[Array, "frames *warps dim"]:
    """The features, with 0 in padding: a NaN that was masked any later would reach gradients."""
    return jnp.where(with_axes_of(real_frames(speech), speech.features), speech.features, 0)


def in_rows(speech: Speech, frames: int = TILE) -> Float[Array, "rows frames*warps dim"]:
    features = clean_features(speech)
    return features.reshape(len(features) // frames, -1, features.shape[-1])


@jitted(speech=whole_speech, alpha=warp_factor)
def _extract(speech: Speech, alpha: Float[Array, " *warps"]) -> Float[Array, "frames *warps dim"]:
    audio = speech.audio
    if audio is None:
        raise ValueError("alpha needs the samples: call batch_speakers with keep_audio=True")
    owners, position = places(speech)
    given = audio.frontend, audio.samples, position, audio.lengths[owners]
    # Spectra are large, and a gradient would otherwise keep them through all that follows.
    extract = jax.checkpoint(functools.partial(extract_packed, *given, one_speaker=True))
    return jax.vmap(extract, out_axes=1)(alpha) if jnp.ndim(alpha) else extract(alpha)
