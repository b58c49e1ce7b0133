"""Learning how to adapt: priors that are tuned by gradient, through the solves that use them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import like, varying
from .._checks import check_shape
from .._jit import jitted
from ..hmm.mixtures import Mixtures
from ..hmm.statistics import Statistics, expected_log_likelihood
from .map import map_estimate
from .mllr import mllr
from .transform import apply_transform
from .tree import ClassTree
from .voices import PRIOR, Eigenvoices, eigenvoice_estimate

if TYPE_CHECKING:  # it is slow to import, and the commands do without
    from optax import GradientTransformation

T = TypeVar("T")


class Priors(eqx.Module):
    """How firmly each step of `chain_estimate` holds on to the step before.

    Attributes:
        voices: `eigenvoice_estimate`'s `prior`: one number, or one for each eigenvoice.
        transform: `mllr`'s `prior`.
        means: `map_estimate`'s `tau`.
    """

    voices: Float[ArrayLike, "*rank"] = PRIOR
    transform: Float[ArrayLike, ""] = 100.0
    means: Float[ArrayLike, ""] = 10.0


@jitted()
def chain_estimate(
    mixtures: Mixtures,
    statistics: Statistics,
    priors: Priors,
    voices: Eigenvoices | None = None,
    tree: ClassTree | None = None,
) -> Mixtures:
    """Apply any eigenvoices, then MLLR, then MAP. The result is differentiable in the priors."""
    if voices is not None:
        mixtures, _ = eigenvoice_estimate(mixtures, statistics, voices, priors.voices)
    transform = mllr(mixtures, statistics, tree=tree, prior=priors.transform)
    return map_estimate(apply_transform(mixtures, transform), statistics, priors.means)


def tune_priors(
    mixtures: Mixtures,
    seen: Statistics,
    held: T,
    voices: Eigenvoices | None = None,
    tree: ClassTree | None = None,
    *,
    score: Callable[[Mixtures, T], Float[Array, ""]] = expected_log_likelihood,
    start: Priors | None = None,
    steps: int = 30,
    optimizer: "GradientTransformation | None" = None,
) -> tuple[Priors, Float[Array, " steps"]]:
    """The priors with which a little of each speaker's speech best predicts the rest.

    Args:
        mixtures: The model to adapt.
        seen: The statistics to adapt on, with a first axis of speakers.
        held: The same speakers' other speech, in the form that `score` takes.
        voices: Eigenvoices of other speakers. The speakers' own would seem to need no prior.
        tree: MLLR's regression classes.
        score: A function of one speaker's adapted mixtures and their part of `held`, which is by
            default statistics. For `Speech`, try `lambda mixtures, own: mmi(mixtures, own, graph)`.
        start: Where to begin; by default `Priors()`, with a prior for each eigenvoice.
        steps: How many steps to take.
        optimizer: An optax optimiser. It moves the priors' logarithms, and by default is Adam.

    Returns:
        The best priors that were met, and each step's score summed over the speakers.
    """
    import optax

    check_shape("seen.first", seen.first, "speakers", *mixtures.means.shape)
    start = start or Priors(jnp.full(len(voices.directions) if voices else (), PRIOR))
    logs = Priors(*map(jnp.log, like(seen.first, *jax.tree.leaves(start))))
    optimizer = optimizer or optax.adam(0.2)

    def total(logs: Priors) -> Float[Array, ""]:
        def one(seen: Statistics, held: T) -> Float[Array, ""]:
            priors = jax.tree.map(jnp.exp, logs)
            return score(chain_estimate(mixtures, seen, priors, voices, tree), held)

        return jax.vmap(one)(seen, held).sum()

    def step(carry: tuple[Priors, Any], _: None) -> tuple[Any, tuple[Priors, Array]]:
        logs, state = carry
        value, gradient = jax.value_and_grad(total)(logs)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer count with floats
            move, state = optimizer.update(jax.tree.map(jnp.negative, gradient), state, logs)
        return (optax.apply_updates(logs, move), state), (logs, value)

    first = varying((logs, optimizer.init(logs)), (mixtures, seen, held, voices, tree, logs))
    tried, scores = jax.lax.scan(step, first, length=steps)[1]
    return _best(tried, scores), scores


@jitted()
def _best(logs: Priors, scores: Float[Array, " steps"]) -> Priors:
    best = jnp.nan_to_num(scores, nan=-jnp.inf).argmax()
    return jax.tree.map(lambda x: jnp.exp(x[best]), logs)
