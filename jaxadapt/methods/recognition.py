"""Speech with no transcripts: recognising it, and taking the hypothesis for a transcript."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .. import _staged
from .._arrays import arange
from .._jit import jitted
from ..hmm.alignment import align_speech
from ..hmm.graph import Arcs, Graph
from ..hmm.mixtures import Mixtures
from ..hmm.speech import Speech, by_utterance, places
from ..hmm.survey import Sketch, survey
from ..model import Model
from .auto import held_out_models
from .base import Adapted, Method
from .batch import Batch
from .screening import Reference
from .speaker import FOLDS, Speaker, force_align


class Hypothesis(NamedTuple):
    """What was recognised in one batch: for each frame, the state of the best path."""

    emissions: Int[Array, " frames"]
    loops: Float[Array, " frames"]
    entered: Bool[Array, " frames"]
    weights: Float[Array, " frames"]  # the confidence


Recognize = Callable[[Speaker, Mixtures], list[Hypothesis]]


def hypothesis(batch: Batch) -> Hypothesis:
    """From a batch that has a best path and weights."""
    graph = batch.speech.graph
    path: Any = batch.alignment.path
    emissions, loops = (jnp.take(x, path, mode="clip") for x in (graph.emissions, graph.loops))
    return Hypothesis(emissions, loops, batch.alignment.entered, batch.weights)  # type: ignore[arg-type]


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
    speaker: Speaker,
    mixtures: Mixtures,
    weigh: bool,
) -> list[Batch]:
    """Given a grammar's whole `graph`, its sketch and its states' `phones`, this is a `Search`."""

    def one(part: Batch) -> Batch:
        speech = part.speech.with_graph(graph)
        found = align_speech(mixtures, speech, best=True, pruning=speaker.pruning)
        weights = None
        if weigh:
            weights = confidence(survey(mixtures, speech, sketch).phones, phones, found.path)
        return part._replace(speech=speech, alignment=found, weights=weights)

    return list(speaker.map(one, speaker.parts))


@jitted()
def _along(speech: Speech, found: Hypothesis, silence: Int[Array, " states"]) -> Speech:
    """The speech with a graph of just the states that a hypothesis goes through, in their order.

    An utterance in which no speech was recognised gets a length of 0.
    """
    frames = len(found.entered)
    _, position = places(speech)
    index = arange(frames)
    numbers = jnp.where(found.entered, jnp.cumsum(found.entered, dtype=jnp.int32) - 1, frames)
    emissions, loops, first = (
        jnp.zeros_like(x).at[numbers].set(x, mode="drop")
        for x in (found.emissions, found.loops, position == 0)
    )
    counts, spoken = (
        by_utterance(speech, x.astype(jnp.int32))
        for x in (found.entered, found.entered & ~jnp.isin(found.emissions, silence))
    )
    stops = counts.cumsum(dtype=jnp.int32)
    real = index < stops[-1]
    last = jnp.roll(first, -1) | (index + 1 == stops[-1])
    loops = jnp.where(real, loops, -jnp.inf)
    leave = jnp.log1p(-jnp.exp(loops))
    onward = jnp.where(real & ~first, jnp.roll(leave, 1), -jnp.inf)
    initial = jnp.where(real & first, 0 * leave, -jnp.inf)
    final = jnp.where(real & last, leave, -jnp.inf)
    return dataclasses.replace(
        speech,
        lengths=jnp.where(spoken > 0, speech.lengths, 0),
        graph=Graph(emissions, initial, final, loops, Arcs(jnp.roll(index, 1)[None], onward[None])),
        spans=jnp.stack([stops - counts, stops], 1),
        most_states=min(speech.most_frames, frames),
        phone_states=1,
        shared=False,
        most_arcs=0,
    )


def _transcribed(model: Model, speaker: Speaker, found: list[Hypothesis]) -> Speaker:
    silence = Reference.of(model).silence
    parts = [
        Batch(_along(part.speech, x, silence), weights=x.weights, utterances=part.utterances)
        for part, x in zip(speaker.parts, found, strict=True)
    ]
    return dataclasses.replace(speaker, parts=parts, search=force_align).aligned(speaker.mixtures)


@jitted()
def _own_fold(speech: Speech, fold: Int[Array, " utterances"], found: Hypothesis) -> Hypothesis:
    """From each fold's hypothesis, the frames of that fold's utterances."""
    index = fold[places(speech)[0]], np.arange(len(speech.features))
    return jax.tree.map(lambda x: x[index], found)


class Hypotheses(Method):
    """Recognise the speech, and pass it on as if its best paths were its transcripts.

    Attributes:
        recognize: A recogniser's `hypotheses`. Each frame counts by its confidence.
        twice: Recognise it again with models that `Auto` adapts. Each fold has a model that was
            adapted on the others, since one that has learned an utterance's mistakes repeats them.
    """

    recognize: Recognize = eqx.field(static=True)
    twice: bool = eqx.field(static=True, default=False)
    takes_alignment = False

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        heard = _transcribed(model, speaker, self.recognize(speaker, speaker.mixtures))
        if self.twice:
            models = held_out_models(model, heard)
            folds = list(heard.folds)

            def held_out(fold: Array) -> list[Hypothesis]:
                return self.recognize(speaker.only(x == fold for x in folds), models(fold))

            again = _staged.map(held_out, FOLDS)
            speech = (part.speech for part in speaker.parts)
            heard = _transcribed(model, speaker, list(map(_own_fold, speech, folds, again)))
        return Adapted(heard.mixtures, heard, before=heard.log_likelihood)
