"""Objectives that set the transcripts against their rivals."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks import Verdict, positive, require, warp_factor
from .._jit import jitted
from .alignment import align_speech
from .given import Scorer, accepts_functions
from .graph import Graph
from .lattice import Pruning
from .mixtures import own_graph, state_count
from .speech import Speech, at_warp, fits_mixtures, states_used


def _has_all_states(name: str, graph: Graph, given: Mapping[str, Any]) -> Verdict:
    """A state that no rival path has could be raised for ever, and the objective with it."""
    in_range = own_graph(name, graph, given)
    speech = given["speech"]
    count = state_count(given["mixtures"])
    lacking = states_used(speech, count) & ~states_used(speech.with_graph(graph), count)
    return in_range & require(
        lambda x: x == 0,
        lacking.sum(),
        lambda x: (
            f"{name} lacks {x} of the states that the transcripts use, so the objective has no "
            "bound; use Grammar.from_transcripts"
        ),
    )


@accepts_functions
@jitted(
    "exact",
    staged=True,
    speech=fits_mixtures,
    graph=_has_all_states,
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
            lacks states that the transcripts use, the objective has no bound. That is a
            `ValueError`, or NaN if the graph or the speech is traced.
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
