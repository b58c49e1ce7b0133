"""Speech with no transcripts: recognising it, and taking the hypothesis for a transcript."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .. import _staged
from .._jit import jitted
from ..adapt.tree import ClassTree
from ..hmm.alignment import align_speech
from ..hmm.graph import Arcs, Graph
from ..hmm.mixtures import Mixtures
from ..hmm.speech import Speech, places
from ..hmm.survey import Sketch, survey
from ..model import Model
from .auto import held_out_models
from .folds import FOLDS, fold_speech
from .speaker import Part, Speaker, force_align


@jitted()
def confidence(
    posteriors: Float[Array, "frames phones"], phones: Int[Array, " states"], path: Array
) -> Float[Array, " frames"]:
    """The posterior, among all paths, of the phone that the best path has at each frame."""
    return jnp.take_along_axis(posteriors, phones[path, None], 1)[:, 0]


def recognize_exactly(
    graph: Graph,
    sketch: Sketch,
    phones: Int[ArrayLike, " states"],
    mixtures: Mixtures,
    parts: Sequence[Part],
    weigh: bool,
) -> list[Part]:
    """Given a grammar's whole `graph`, its sketch and its states' `phones`, this is a `Search`."""

    def one(speech: Speech) -> Part:
        found = align_speech(mixtures, speech, best=True)
        if not weigh:
            return Part(speech, found, jnp.ones_like(speech.features[:, 0]))
        posteriors = survey(mixtures, speech, sketch).phones
        return Part(speech, found, confidence(posteriors, phones, found.path))

    return [one(part.speech.with_graph(graph)) for part in parts]


@jitted()
def _along(speech: Speech, path: Int[Array, " frames"], entered: Array) -> Speech:
    """The speech with a graph of just the states that a best path goes through, in their order."""
    frames = len(path)
    graph = speech.graph
    owners, position = places(speech)
    numbers = jnp.where(entered, jnp.cumsum(entered, dtype=path.dtype) - 1, frames)
    states, first = (
        jnp.zeros_like(x).at[numbers].set(x, mode="drop") for x in (path, position == 0)
    )
    counts = jax.ops.segment_sum(entered.astype(path.dtype), owners, len(speech.lengths))
    stops = counts.cumsum(dtype=path.dtype)
    index = jnp.arange(frames, dtype=path.dtype)
    real = index < stops[-1]
    last = jnp.roll(first, -1) | (index + 1 == stops[-1])
    loops = jnp.where(real, graph.loops[states], -jnp.inf)
    leave = jnp.log1p(-jnp.exp(loops))
    onward = jnp.where(real & ~first, jnp.roll(leave, 1), -jnp.inf)
    initial, final = (
        jnp.where(real & x, y, -jnp.inf) for x, y in ((first, 0 * leave), (last, leave))
    )
    arcs = Arcs(jnp.roll(index, 1)[None], onward[None])
    return dataclasses.replace(
        speech,
        lengths=jnp.where(counts > 0, speech.lengths, 0),
        graph=Graph(graph.emissions[states], initial, final, loops, arcs),
        spans=jnp.stack([stops - counts, stops], 1),
        most_states=min(speech.most_frames, frames),
        shared=False,
        most_arcs=0,
    )


def _transcribed(speaker: Speaker, found: Sequence[tuple]) -> Speaker:
    """`found` has each part's path, where that entered a state, and the frames' weights."""
    pairs = zip(speaker.parts, found, strict=True)
    parts = [Part(_along(part.speech, *x[:2]), weights=x[2]) for part, x in pairs]
    return Speaker(speaker.mixtures, force_align(speaker.mixtures, parts))


def _paths(speaker: Speaker) -> list[tuple]:
    return [(x.alignment.path, x.alignment.entered, x.weights) for x in speaker.parts]


def hypotheses(model: Model, recognized: Speaker, tree: ClassTree | None) -> Speaker:
    """The speech as if its best paths were its transcripts. With a `tree`, it is recognised again.

    The second time, each fold has a model that was adapted on the others, since one that has
    learned an utterance's mistakes only repeats them.
    """
    speaker = _transcribed(recognized, _paths(recognized))
    if tree is None:
        return speaker
    models, folds = held_out_models(model, tree, speaker)
    again = _staged.map(
        lambda fold: _paths(fold_speech(recognized, folds, fold).aligned(models(fold))), FOLDS
    )

    def merged(part: Part, fold: Array, found: tuple) -> tuple:
        index = fold[places(part.speech)[0]], np.arange(len(part.speech.features))
        return tuple(x[index] for x in found)

    return _transcribed(recognized, list(map(merged, recognized.parts, folds, again)))
