"""Cross-validation: a speaker's utterances in four folds, each of which is held out in turn."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._jit import jitted
from .speaker import Speaker, added

FOLDS = np.arange(4, dtype=np.int32)
Folds = Sequence[Int[Array, " utterances"]]  # for each part of a speaker's speech

# Without these, prompts that repeat in a cycle could put all of one prompt in one fold.
_SHUFFLES = np.random.default_rng(0).permuted(np.tile(FOLDS, (256, 1)), axis=1).ravel()


@jitted()
def _deal(lengths: Array, dealt: Int[ArrayLike, ""]) -> tuple[Array, Array]:
    counts = dealt + jnp.cumsum(lengths > 0, dtype=jnp.int32)
    return jnp.asarray(_SHUFFLES)[(counts - 1) % len(_SHUFFLES)], counts[-1]


def deal_folds(speaker: Speaker) -> Folds:
    """Each four utterances go to four folds, however the speech was batched or padded."""
    dealt: ArrayLike = np.int32(0)
    folds = []
    for part in speaker.parts:
        fold, dealt = _deal(part.speech.lengths, dealt)
        folds.append(fold)
    return folds


def fold_speech(speaker: Speaker, folds: Folds, number: Int[ArrayLike, ""]) -> Speaker:
    return speaker.only(fold == number for fold in folds)


@jitted()
def _by_fold(values: Array, fold: Array) -> Array:
    return jax.ops.segment_sum(values, fold, len(FOLDS))


def fold_sums(values: Sequence[Float[Array, " utterances"]], folds: Folds) -> Float[Array, "4"]:
    return added(map(_by_fold, values, folds))
