"""From cepstra to feature vectors: CMVN and differences, utterance by utterance."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import divide, einsum
from .._jit import jitted
from .frontend import Frontend


def layout_streams(layout: str, cepstra: int) -> list[list[int]]:
    """The streams of a Sphinx layout, as columns of `[cepstra, delta, long delta, delta-delta]`."""
    c, d, ld, dd = np.arange(4 * cepstra).reshape(4, cepstra).tolist()
    energy = [c[0], d[0], dd[0]]
    layouts = {
        "1s_c": [c],
        "1s_c_d": [c + d],
        "1s_c_d_dd": [c + d + dd],
        "1s_c_d_ld_dd": [c + d + ld + dd],
        "spliced": [list(range(9 * cepstra))],
        "s3_1x39": [c[1:] + d[1:] + energy + dd[1:]],
        "s2_4x": [c[1:], d[1:] + ld[1:], energy, dd[1:]],
    }
    if layout not in layouts:
        raise ValueError(f"the layout '{layout}' is not implemented; use {', '.join(layouts)}")
    return layouts[layout]


def feature_columns(frontend: Frontend) -> Int[np.ndarray, " columns"]:
    kinds = {"regression": len(frontend.context), "neighbours": sum(frontend.context)}
    if frontend.layout in kinds:
        columns = np.arange(frontend.statics * (1 + kinds[frontend.layout]))
    else:
        columns = np.concatenate(layout_streams(frontend.layout, frontend.statics))
    return columns if frontend.columns is None else columns[list(frontend.columns)]


def feature_dim(frontend: Frontend) -> int:
    return len(feature_columns(frontend) if frontend.projection is None else frontend.projection)


def splicing(cepstra: int) -> Float[np.ndarray, "9*cepstra 9*cepstra"]:
    """The matrix that takes nine frames in a row to the `spliced` layout."""
    return np.kron(np.stack(_blocks(lambda offset: np.eye(9)[4 + offset], True)), np.eye(cepstra))


def neighbouring(before: int, after: int) -> Float[np.ndarray, "frames frames"]:
    """The matrix that takes the kinds of the `neighbours` layout to plain frames in a row."""
    rows = np.eye(before + after + 1)
    return np.insert(rows[1:] + rows[0], before, rows[0], 0)


def seven_frames(frontend: Frontend) -> Float[np.ndarray, "columns 7*cepstra"]:
    """The matrix that takes seven frames in a row to `1s_c_d_dd`, or to so many `neighbours`."""
    size = frontend.cepstra
    if frontend.layout == "neighbours":
        return np.kron(np.linalg.inv(neighbouring(3, 3)), np.eye(size))
    return splicing(size)[feature_columns(frontend), size:-size]


def _blocks(at: Callable[[int], Any], spliced: bool) -> list[Any]:
    """Return the usual differences. If `spliced`, five more make them tell all of nine frames."""
    usual = [at(0), at(2) - at(-2), at(4) - at(-4), (at(3) - at(-1)) - (at(1) - at(-3))]
    return usual + [at(offset) - at(0) for offset in (-1, 1, 2, 3, 4) if spliced]


def log_energy(
    frontend: Frontend,
    energy: Float[Array, " frames"],
    position: Int[Array, " frames"],
    count: Int[Array, " frames"],
) -> Float[Array, "frames 1"]:
    """Return log energies, which HTK may measure from their utterance's peak.

    Each frame is number `position` of its utterance's `count`.
    """
    values = jnp.log(jnp.maximum(energy, np.finfo(np.float32).eps.item()))
    if frontend.energy_range:
        scale, decibels = frontend.energy_range
        first = jnp.arange(len(values)) - position
        peaks = jax.ops.segment_max(jnp.where(position < count, values, -1e3), first, len(first))
        values = 1 - scale * jnp.minimum(peaks[first] - values, decibels * math.log(10) / 10)
    return values[:, None]


def _cmvn(
    frontend: Frontend,
    statics: Float[Array, "frames statics"],
    groups: Int[Array, " frames"],
    real: Bool[Array, "frames 1"],
) -> Float[Array, "frames statics"]:
    """Cepstral mean and variance normalisation, within each group of frames."""

    def mean(values: Array, chosen: Array, otherwise: Array | float) -> Array:
        weights = chosen.astype(values.dtype)
        total, size = (
            jax.ops.segment_sum(x, groups, len(groups)) for x in (values * weights, weights)
        )
        return divide(total[groups], size[groups], otherwise)

    # Sphinx leaves frames of digital silence, which have c0 < 0, out of the mean.
    audible = real & (statics[:, :1] >= 0) if frontend.conventions == "sphinx" else real
    normal = statics - mean(statics, audible, mean(statics, real, 0.0))
    if frontend.normalize_variance:
        normal *= jax.lax.rsqrt(mean(normal**2, real, 1.0) + 1e-10)
    # HTK leaves its energy alone.
    kept = frontend.cepstra + (frontend.energy != "none" and frontend.conventions != "htk")
    return jnp.concatenate([normal[:, :kept], statics[:, kept:]], 1)


def _regressions(
    frontend: Frontend, statics: Array, at: Callable[[int, Array], Array]
) -> list[Array]:
    """At an utterance's ends HTK repeats the deltas of each order, and Kaldi only the statics."""
    blocks = [statics]
    taps = np.ones(1)
    htk = frontend.conventions == "htk"
    for reach in frontend.context:
        offsets = np.arange(-reach, reach + 1)
        slope = offsets / np.sum(offsets**2)
        source = blocks[-1] if htk else statics
        taps = slope if htk else np.convolve(taps, slope)
        terms = (w * at(i - len(taps) // 2, source) for i, w in enumerate(taps.tolist()) if w)
        blocks.append(functools.reduce(jnp.add, terms))
    return blocks


@jitted("one_speaker")
def from_statics(
    frontend: Frontend,
    cepstra: Float[Array, "frames statics"],
    position: Int[Array, " frames"],
    count: Int[Array, " frames"],
    one_speaker: bool = False,
) -> Float[Array, "frames dim"]:
    """Apply CMVN and take differences, with each utterance's first and last frames repeated."""
    real = (position < count)[:, None]
    first = jnp.arange(len(cepstra), dtype=position.dtype) - position
    if frontend.normalize_mean != "none":
        together = one_speaker and frontend.normalize_mean == "speaker"
        cepstra = _cmvn(frontend, cepstra, 0 * first if together else first, real)

    def at(offset: int, values: Array = cepstra) -> Float[Array, "frames cepstra"]:
        return values[first + jnp.clip(position + offset, 0, jnp.maximum(count - 1, 0))]

    if frontend.layout == "regression":
        blocks = _regressions(frontend, cepstra, at)
    elif frontend.layout == "neighbours":
        before, after = frontend.context
        blocks = [cepstra, *(at(i) - cepstra for i in range(-before, after + 1) if i)]
    elif frontend.layout == "1s_c":
        blocks = [cepstra]
    else:
        blocks = _blocks(at, frontend.layout == "spliced")
    features = jnp.concatenate(blocks, 1)[:, feature_columns(frontend)]
    if frontend.projection is not None:
        features = einsum("tc,dc->td", features, frontend.projection)
    return jnp.where(real, features, 0)
