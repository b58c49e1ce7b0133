"""Short utterances, tested against each other's transcripts.

One word says little beside a phone loop. But if two utterances fit each other's transcripts
better than their own, then at least one of the two is wrong, however poor the model is.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import divide, einsum
from .._jit import jitted
from ..hmm.mixtures import Mixtures
from ..hmm.speech import Speech
from ..hmm.survey import Sketch, survey

_SCALE = 0.05  # small enough that a poor transcript's posterior does not underflow


@jitted(scans=True)
def exchange_gains(
    mixtures: Mixtures,
    speech: Speech,
    chosen: Bool[Array, " utterances"],
    frames: Float[Array, " utterances"],
) -> Float[Array, " utterances"]:
    """For each of the `chosen`, the most that it and others would gain by exchanging transcripts.

    The others are all those that have one transcript. The gain is in log-likelihood, for each
    dimension and each of an utterance's `frames` of speech.
    """
    count = len(speech.lengths)
    states = jnp.arange(len(speech.graph.loops))[None]
    owned = (speech.spans[:, :1] <= states) & (states < speech.spans[:, 1:])
    owners = jnp.where(owned.any(0), owned.argmax(0), count)[:: speech.phone_states]
    sketch = Sketch(speech.graph, 0 * owners, owners, (1, count))
    own = dataclasses.replace(speech, lengths=jnp.where(chosen, speech.lengths, 0))
    scores = jnp.log(survey(mixtures, own, sketch, _SCALE).words + 1e-30) / _SCALE
    gains = (scores - scores.diagonal()[:, None]) / (mixtures.dim * frames[:, None])

    keys = jnp.sum(owned * speech.graph.emissions[None] ** 2, 1)  # equal for equal transcripts
    same = keys[:, None] == keys[None]
    members = (same & chosen[None]).astype(gains.dtype)
    returned = divide(einsum("jk,ki->ij", members, gains), members.sum(1)[None])
    rivals = chosen[:, None] & chosen[None] & ~same
    return jnp.max(gains + returned, 1, where=rivals, initial=-jnp.inf)
