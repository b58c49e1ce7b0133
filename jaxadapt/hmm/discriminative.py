"""Objectives that set the transcripts against their rivals."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._checks import Verdict, positive, warp_factor
from .._jit import jitted
from .alignment import align_speech
from .given import Scorer, accepts_functions
from .graph import Graph
from .lattice import Pruning
from .mixtures import own_graph
from .speech import Speech, at_warp, fits_mixtures


def _has_the_states(name: str, graph: Graph, given: Mapping[str, Any]) -> Verdict:
    """A state that no rival path has can be raised for ever. Traced graphs cannot be checked."""
    speech = given["speech"]
    arrays = speech.graph.emissions, speech.spans, speech.lengths, graph.emissions
    if speech.lengths.ndim == 1 and not any(isinstance(x, jax.core.Tracer) for x in arrays):
        emissions, spans, lengths, rivals = map(np.asarray, arrays)
        used = {x for first, stop in spans[lengths > 0] for x in emissions[first:stop].tolist()}
        if lacking := used - set(rivals.tolist()):
            warnings.warn(
                f"graph lacks {len(lacking)} of the {len(used)} states that the transcripts use, "
                "so the objective can rise without bound; use Grammar.from_transcripts",
                stacklevel=5,
            )
    return own_graph(name, graph, given)


@accepts_functions
@jitted(
    "exact",
    staged=True,
    speech=fits_mixtures,
    graph=_has_the_states,
    alpha=warp_factor,
    scale=positive,
)
def mmi(
    mixtures: Scorer,
    speech: Speech,
    graph: Graph,
    *,
    alpha: Float[ArrayLike, ""] | None = None,
    scale: Float[ArrayLike, ""] = 0.1,
    exact: bool = False,
    pruning: Pruning | None = None,
) -> Float[Array, ""]:
    """The maximum mutual information objective (Bahl, Brown, de Souza and Mercer, 1986).

        log sum over the transcripts' paths p(path)^k  -  log sum over `graph`'s paths p(path)^k

    Raising it favours what was said over what else might have been. It is summed over the speech,
    and differentiable as `e_step`'s log-likelihood is. The transcripts have no language model, so
    the value can be above 0.

    Args:
        mixtures: The model, or a function in its place as for `align_speech`.
        speech: One speaker's speech, from `batch_speakers`.
        graph: All that might have been said: that of a `Grammar`, such as `from_transcripts`. If it
            lacks states that the transcripts use, the objective has no bound, and this warns.
        alpha: The warp, as for `e_step`.
        scale: k. Frames are not independent, and at 1 hardly any rival path would count.
        exact: Prune nothing in the transcripts. The search of `graph` never prunes.
        pruning: As for `e_step`.

    Example:
        ```python
        rivals = Grammar.from_transcripts(model, [utterance.text for utterance in corpus]).graph
        objective = mmi(mixtures, speech, rivals)
        ```
    """
    speech = at_warp(speech, alpha)
    said = align_speech(mixtures, speech, scale=scale, exact=exact, pruning=pruning).log_likelihoods
    # An utterance with no path makes the value -inf, and must add nothing to the gradient.
    speech = dataclasses.replace(speech, lengths=jnp.where(said == -jnp.inf, 0, speech.lengths))
    rivals = align_speech(mixtures, speech.with_graph(graph), scale=scale, pruning=pruning)
    return said.sum() - rivals.log_likelihoods.sum()
