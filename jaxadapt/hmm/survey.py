"""A quick search of a whole vocabulary, which says what a real search need look at."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import like
from .._batched import Batched
from .._checks import positive
from .._device import is_wide
from .._jit import jitted
from .blocks import StateScores
from .constants import TILE
from .graph import Graph, scaled
from .mixtures import Mixtures
from .speech import Speech, check_speech, in_rows, real_frames, tile_places, whole_speech
from .sweep import Sweep, Tile, frame_steps, middle_frames
from .wide import fits_wide, search_wide


class Sketch(eqx.Module):
    """A small graph of all that a grammar allows. `Grammar.sketch` makes one.

    Attributes:
        graph: Each of its nodes is a phone, with a run of states.
        phones: Each node's phone.
        words: Each node's word, or `sizes[1]` for a pause.
        sizes: The numbers of phones and of words.
    """

    graph: Graph
    phones: Int[Array, " nodes"]
    words: Int[Array, " nodes"]
    sizes: tuple[int, int] = eqx.field(static=True)


class Survey(Batched):
    """What `survey` finds.

    Attributes:
        words: The highest posterior that any phone of each word has in each utterance.
        phones: The posterior of each phone at each frame. That of the phone that was recognised
            there is the frame's confidence, for the `weights` of `accumulate_speech`.
    """

    _single_rank = "words", 2

    words: Float[Array, "utterances words"]
    phones: Float[Array, "frames phones"]


@jitted(scans=True, speech=whole_speech, scale=positive)
def survey(
    mixtures: Mixtures, speech: Speech, sketch: Sketch, scale: Float[ArrayLike, ""] = 0.07
) -> Survey:
    """Forward-backward over a sketch, with a phone as one state and three frames as one step.

    This is the recogniser's first pass: `Grammar.shortlist` keeps the words that it favours.

    Args:
        mixtures: The model.
        speech: One speaker's speech. Its own graph is not used.
        sketch: From `Grammar.sketch`.
        scale: As for `align_speech`.
    """
    check_speech(speech, mixtures.dim)
    features = speech.features.astype(jnp.result_type(speech.features, mixtures.means))
    (scale,) = like(features, scale)
    graph = sketch.graph
    speech = dataclasses.replace(speech.with_graph(scaled(graph, scale)), features=features)
    scores = StateScores(mixtures, is_wide())
    run = len(graph.loops) // len(sketch.phones)
    phones, words = sketch.sizes
    step = frame_steps(run)
    middles, sizes = middle_frames(step)
    real = real_frames(speech).reshape(-1, TILE)

    def score(given: tuple[Array, Array], _: Array) -> tuple[Array, None]:
        """A step's middle frame stands for it, and a phone has the score of its best state."""
        frames, present = given
        _, table = scores.of_phones(frames, graph.emissions.reshape(-1, run))
        return table * jnp.where(present, scale * sizes.astype(table.dtype), 0)[None], None

    def collect(tile: Tile) -> Survey:
        by_word = jax.ops.segment_max(tile.posteriors.max(0), sketch.words, words)
        by_phone = jax.ops.segment_sum(tile.posteriors.T, sketch.phones, phones)
        return Survey(by_word, by_phone.T[step])

    start = (jnp.zeros((len(real), *x), scale.dtype) for x in ((words,), (TILE, phones)))
    inputs = in_rows(speech)[:, middles], real[:, middles]
    sweep = Sweep(speech, len(sketch.phones), score, inputs, run=run)
    if scores.parallel and fits_wide(speech):
        _, found = search_wide(sweep, collect, Survey(*start))
    else:
        _, found = sweep(speech.lengths > 0, collect, Survey(*start))
    likeliest = jnp.zeros((len(speech.lengths), words), scale.dtype)
    return Survey(
        likeliest.at[tile_places(speech)[0]].max(found.words),
        jnp.where(real[..., None], found.phones, 0).reshape(-1, phones),
    )
