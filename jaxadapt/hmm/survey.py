"""A quick search of a whole vocabulary, which says what a real search need look at."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import like
from .._checks import jitted, positive
from .._loops import in_turn
from .blocks import score_wanted
from .graph import Graph, scaled
from .mixtures import Mixtures, natural, powers
from .speech import TILE, Speech, check_speech, tile_features
from .sweep import Place, Sweep, steps


class Sketch(eqx.Module):
    """A small graph of all that a grammar allows. `Grammar.sketch` makes one.

    Attributes:
        graph: Each of its nodes is a phone, with a run of states.
        phones: Each node's phone.
        words: Its word, or `sizes[1]` for a pause.
        sizes: The numbers of phones and of words.
    """

    graph: Graph
    phones: Int[Array, " nodes"]
    words: Int[Array, " nodes"]
    sizes: tuple[int, int] = eqx.field(static=True)


class Survey(eqx.Module):
    """What `survey` finds.

    Attributes:
        words: The highest posterior that any phone of each word has in each utterance.
        phones: The posterior of each phone at each frame. That of the phone that was recognised
            there is the frame's confidence, for the `weights` of `accumulate_speech`.
    """

    words: Float[Array, "utterances words"]
    phones: Float[Array, "frames phones"]


def _survey(mixtures: Mixtures, speech: Speech, sketch: Sketch, scale: Array) -> Survey:
    model, count, run = natural(mixtures), len(mixtures.codebooks), speech.phone_states
    step, (phones, words) = steps(run), sketch.sizes
    sizes = np.bincount(step)
    middles = sizes.cumsum() - (sizes + 1) // 2

    def score(place: Place) -> tuple[Array, None]:
        """A step's middle frame stands for it, and a phone has the score of its best state."""
        real = place.real[middles]
        x = jnp.where(real[:, None], tile_features(speech, place.tile)[middles], 0)
        used = jnp.zeros(count, bool).at[place.window.emissions].set(True)
        table = score_wanted(mixtures, model, jnp.arange(count), used, powers(mixtures, x))
        table *= jnp.where(real, scale * sizes.astype(table.dtype), 0)[None]
        own = (table[place.window.emissions[i::run]] for i in range(run))
        return functools.reduce(jnp.maximum, own), None

    def collect(place: Place, posteriors: Array, _: Array, found: Survey) -> Survey:
        by_word = jax.ops.segment_max(posteriors.max(0), sketch.words, words)
        by_phone = jax.ops.segment_sum(posteriors.T, sketch.phones, phones).T[step]
        by_phone = jnp.where(place.real[:, None], by_phone, 0)
        return Survey(
            found.words.at[place.utterance].max(by_word), found.phones.at[place.tile].set(by_phone)
        )

    speech = dataclasses.replace(speech, graph=scaled(speech.graph, scale))
    lengths, tiles = speech.lengths, len(speech.features) // TILE
    start = Survey(
        *(jnp.zeros(x, scale.dtype) for x in ((len(lengths), words), (tiles, TILE, phones)))
    )
    sweep = Sweep(
        speech, speech.most_states, jnp.zeros(tiles, jnp.int32), score, False, None, None, run
    )
    found = sweep(lengths > 0, collect, start)[1]
    return Survey(found.words, found.phones.reshape(-1, phones))


@jitted(scale=positive)
def survey(
    mixtures: Mixtures, speech: Speech, sketch: Sketch, scale: Float[ArrayLike, ""] = 0.07
) -> Survey:
    """Forward-backward over a sketch, with a phone as one state and three frames as one step.

    This is the recogniser's first pass: `Grammar.shortlist` keeps the words that it favours. The
    result has no derivative.

    Args:
        mixtures: The model.
        speech: One speaker's. Its own graph is not used.
        sketch: From `Grammar.sketch`.
        scale: As for `align_speech`.
    """
    check_speech(speech, mixtures.dim)
    speech = dataclasses.replace(
        speech.with_graph(sketch.graph),
        features=speech.features.astype(jnp.result_type(speech.features, mixtures.means)),
        phone_states=len(sketch.graph.loops) // len(sketch.phones),
        audio=None,
    )
    return in_turn(_survey)(mixtures, speech, sketch, *like(speech.features, scale))
