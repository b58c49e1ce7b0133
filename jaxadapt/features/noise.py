"""Adding noise to speech, and subtracting it from spectra."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._arrays import divide, is_real, like
from .._checks import amounts, check_shape, whole
from .._jit import jitted

_QUIET = 5  # one in so many of an utterance's frames is taken for noise alone


class Subtraction(eqx.Module):
    """Spectral subtraction, as a part of a `Frontend`.

    Attributes:
        factor: How many times the noise's mean power is subtracted, a.
        floor: What a bin's amplitude is multiplied by where that would leave nothing, A.
        noise: The noise's mean power, from `noise_spectrum`. By default it is that of each
            utterance's quietest fifth.
    """

    factor: Float[ArrayLike, ""] = 2.0
    floor: Float[ArrayLike, ""] = 0.5
    noise: Float[ArrayLike, " bins"] | None = None


@jitted(length=whole)
def mix_noise(
    audio: Float[Array, " samples"],
    noise: Float[Array, " noise"],
    snr: Float[ArrayLike, ""],
    key: PRNGKeyArray,
    length: Int[ArrayLike, ""] | None = None,
) -> Float[Array, " samples"]:
    """Add a stretch of `noise` that `key` picks, looped if need be. Silent noise adds nothing.

    `snr` is the ratio in decibels of the mean power of all of `audio` to that of what is added.
    """
    check_shape("audio", audio, "samples")
    check_shape("noise", noise, "samples")
    check_shape("snr", snr)
    real = is_real(len(audio), length)
    snr, noise = like(audio, snr, noise)
    start = jax.random.randint(key, (), 0, len(noise))
    audio = jnp.where(real, audio, 0)
    added = jnp.where(real, noise[(start + jnp.arange(len(audio))) % len(noise)], 0)

    def size(x: Array) -> Array:
        return jnp.sqrt(jnp.sum(x**2) + 1e-30)

    return audio + added * (divide(size(audio), size(added)) * 0.1 ** (snr / 20))


@jitted(factor=amounts, floor=amounts)
def subtract_spectrum(
    power: Float[Array, "frames bins"],
    noise: Float[Array, "*frames bins"],
    factor: Float[ArrayLike, ""] = 2.0,
    floor: Float[ArrayLike, ""] = 0.5,
) -> Float[Array, "frames bins"]:
    """Subtract noise from power spectra: `|Y|^2 - a N`, or `A^2 |Y|^2` where that is negative."""
    noise, factor, floor = like(power, noise, factor, floor)
    rest = power - factor * jnp.broadcast_to(noise, power.shape)
    return jnp.where(rest < 0, floor**2 * power, rest)


def quiet_spectrum(
    power: Float[Array, "frames bins"],
    position: Int[Array, " frames"],
    count: Int[Array, " frames"],
) -> Float[Array, "frames bins"]:
    """Return for each frame the mean spectrum of its utterance's quietest frames.

    Each frame is number `position` of its utterance's `count`.
    """
    first = jnp.arange(len(power)) - position
    # An utterance's last frame is partly padding, and digital silence says nothing of the noise.
    energy = power.sum(1)
    usable = (position < count - 1) & (energy > 0)
    order = jnp.lexsort((jnp.where(usable, energy, jnp.inf), first))
    rank = jnp.argsort(order) - first
    quiet = (usable & (_QUIET * rank < count)).astype(power.dtype)[:, None]
    total, size = (jax.ops.segment_sum(x, first, len(first)) for x in (quiet * power, quiet))
    return divide(total, size)[first]
