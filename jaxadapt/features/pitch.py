"""Kaldi's pitch and voicing features.

After Ghahremani, BabaAli, Povey, Riedhammer, Trmal and Khudanpur, "A pitch extraction algorithm
tuned for automatic speech recognition", 2014. Every frame gets a pitch, voiced or not: the lag on
the smoothest path through the peaks of the normalised cross-correlation function (NCCF).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import divide, einsum, varying
from .frontend import PITCH_RATE, Frontend
from .spectrum import map_frames

_CUTOFF = 1000.0  # Hz, of the filter before the NCCF
_ZEROS = 5  # the width of the filter after it
_BALLAST = 7000.0  # brings the NCCF of quiet frames near 0, so that the path goes straight there
_SOFT_LOWEST = 10.0  # Hz; long lags are held back a little
_AROUND = 75  # frames on each side, whose mean log pitch is taken out


def _sinc(seconds: np.ndarray, cutoff: float, zeros: int) -> np.ndarray:
    """A low-pass filter's response, under a Hann window."""
    turns = 2 * cutoff * seconds
    return cutoff * np.sinc(turns) * (1 + np.cos(np.pi * turns / zeros)) * (abs(turns) < zeros)


def _lags(frontend: Frontend) -> tuple[Float[np.ndarray, " lags"], Int[np.ndarray, " measured"]]:
    """Return the candidate lags in seconds, and the whole lags in samples that they come from."""
    lowest, highest = frontend.pitch_range
    count = 1 + int(math.log(highest / lowest) / math.log1p(frontend.pitch_step))
    first = PITCH_RATE / highest - _ZEROS / 2
    last = PITCH_RATE / lowest + _ZEROS / 2
    measured = np.arange(math.ceil(first), math.floor(last) + 1)
    return (1 + frontend.pitch_step) ** np.arange(count) / highest, measured


def _low_passed(
    frontend: Frontend, audio: Array, start: Array, first: Array, length: Array, count: int
) -> Float[Array, " count"]:
    """Resample the utterance at `start` to 4 kHz, from sample `first` on. Beyond it is 0."""
    factor = frontend.sample_rate // PITCH_RATE
    reach = math.ceil(frontend.sample_rate / (2 * _CUTOFF)) - 1
    offsets = np.arange(-reach, reach + 1)
    taps = _sinc(offsets / frontend.sample_rate, _CUTOFF, 1) / frontend.sample_rate
    places = factor * first - reach + jnp.arange(factor * count + 2 * reach, dtype=first.dtype)
    x = jnp.where((places >= 0) & (places < length), audio[start + places], 0)
    filtered = sum(tap * x[i::factor][:count] for i, tap in enumerate(taps.tolist()))
    centres = places[reach::factor][:count]
    return jnp.where((centres >= 0) & (centres < length), filtered, 0)


def _correlations(
    frontend: Frontend, audio: Array, position: Array, length: Array
) -> tuple[Float[Array, "frames measured"], Float[Array, "frames measured"], Array]:
    """Return what the NCCF needs of each frame.

    Returns:
        The window's products with its shifted copies, the products of their energies, and the sums
        of the hop's samples and of their squares.
    """
    measured = _lags(frontend)[1]
    factor = frontend.sample_rate // PITCH_RATE
    hop = frontend.hop // factor
    window = frontend.window // factor
    count = window + int(measured[-1])
    lead = count // 2 - hop // 2 if frontend.centred else 0

    def one(frame: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, position, length = frame
        start = frontend.hop * (index - position)
        x = _low_passed(frontend, audio, start, hop * position - lead, length, count)
        sums = jnp.stack([x[lead:][:hop].sum(), jnp.sum(x[lead:][:hop] ** 2)])
        x -= x[:window].mean()
        shifted = x[measured[:, None] + np.arange(window)]
        energies = jnp.sum(shifted**2, 1) * jnp.sum(x[:window] ** 2)
        return jnp.sum(shifted * x[None, :window], 1), energies, sums

    return map_frames(one, (jnp.arange(len(position), dtype=position.dtype), position, length))


def _smoothest_path(
    frontend: Frontend, costs: Float[Array, "frames lags"], position: Array, count: Array
) -> Int[Array, " frames"]:
    """Viterbi over the lags, for utterances end to end. It keeps totals and not backpointers."""
    lags = jnp.arange(costs.shape[1], dtype=costs.dtype)
    price = frontend.pitch_penalty * math.log1p(frontend.pitch_step) ** 2
    moves = price * (lags[:, None] - lags[None]) ** 2

    def onward(totals: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        totals = frame[0] + jnp.where(frame[1], 0, jnp.min(totals[:, None] + moves, 0))
        return totals - totals.min(), totals

    def back(later: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        lag = jnp.argmin(frame[0] + jnp.where(frame[1], 0, moves[later])).astype(later.dtype)
        return lag, lag

    totals = jax.lax.scan(onward, varying(0 * lags, costs), (costs, position == 0))[1]
    start = varying(jnp.zeros((), position.dtype), costs)
    return jax.lax.scan(back, start, (totals, position >= count - 1), reverse=True)[1]


def _voicing_probability(nccf: Float[Array, " frames"]) -> Float[Array, " frames"]:
    """The paper's fit to speech whose voicing was known."""
    n = jnp.abs(nccf)
    rise = 5.4 * jnp.exp(7.5 * (n - 1)) + 4.2 * jnp.exp(20 * (n - 1))
    return jax.nn.sigmoid(rise + 4.8 * n - 2 * jnp.exp(-10 * n) - 5.2)


def pitch_features(
    frontend: Frontend,
    audio: Float[Array, " samples"],
    position: Int[Array, " frames"],
    length: Int[Array, " frames"],
) -> Float[Array, "frames kinds"]:
    """The columns in `frontend.pitch`, of utterances as `spectra` takes them.

    Derivatives hold the path of lags fixed.
    """
    lags, measured = _lags(frontend)
    count = jnp.asarray(frontend.frames(length))
    if not len(position):
        return jnp.zeros((0, len(frontend.pitch)), audio.dtype)
    products, energies, sums = _correlations(frontend, audio, position, length)
    first = jnp.arange(len(position), dtype=position.dtype) - position
    sums = jax.ops.segment_sum(jnp.where((position < count)[:, None], sums, 0), first, len(first))
    samples = count.astype(audio.dtype) * (PITCH_RATE // frontend.frame_rate)
    mean, square = divide(sums[first], samples[:, None]).T
    window = frontend.window * PITCH_RATE // frontend.sample_rate
    ballast = _BALLAST * (window * (square - mean**2)) ** 2
    between = _sinc(lags[:, None] - measured / PITCH_RATE, PITCH_RATE / 2, _ZEROS) / PITCH_RATE

    def nccf(energies: Array) -> Float[Array, "frames measured"]:
        audible = energies > 0
        return jnp.where(audible, products * jax.lax.rsqrt(jnp.where(audible, energies, 1)), 0)

    favoured = jnp.asarray(between * (1 - _SOFT_LOWEST * lags[:, None]), audio.dtype)
    costs = -einsum("tm,lm->tl", nccf(energies + ballast[:, None]), favoured)
    path = _smoothest_path(frontend, jax.lax.stop_gradient(costs), position, count)
    peak = jnp.sum(nccf(energies) * jnp.asarray(between, audio.dtype)[path], 1).clip(-1, 1)
    log_pitch = jnp.asarray(-np.log(lags), audio.dtype)[path]

    def around(values: Array, reach: int) -> tuple[Array, Array]:
        """Each frame's neighbours, with its utterance's ends repeated; and which are real."""
        places = position[:, None] + np.arange(-reach, reach + 1, dtype=position.dtype)[None]
        inside = places.clip(0, jnp.maximum(count - 1, 0)[:, None])
        return values[first[:, None] + inside], places == inside

    voicing, real = around(_voicing_probability(peak), _AROUND)
    weights = jnp.where(real, voicing, 0)
    offsets = log_pitch[:, None] - around(log_pitch, _AROUND)[0]
    slope = jnp.arange(-2, 3, dtype=audio.dtype)[None]
    columns = {
        "voicing": 2 * ((1.0001 - peak) ** 0.15 - 1),
        "normalized": 2 * divide(jnp.sum(weights * offsets, 1), weights.sum(1)),
        "delta": jnp.sum(slope * around(log_pitch, 2)[0], 1),
        "log": log_pitch,
    }
    return jnp.stack([columns[name] for name in frontend.pitch], 1)
