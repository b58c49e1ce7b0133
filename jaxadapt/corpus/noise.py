"""Noise added to the recordings of a corpus."""

import hashlib
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

from .._arrays import round_up
from ..errors import InputError
from ..features.frontend import Frontend
from ..features.noise import mix_noise
from ..io.audio import read_audio
from .extraction import Audio, Recording

NoiseLike = str | Path | Audio


def as_noise(noise: NoiseLike, frontend: Frontend) -> Audio:
    frontend.require_audio("--noise")
    name: object = "the noise"
    if isinstance(noise, str | Path):
        name = noise
        noise = read_audio(noise, frontend.sample_rate)
    samples = np.asarray(noise, np.float32)
    if samples.ndim != 1 or not np.isfinite(samples).all() or not samples.any():
        raise InputError(f"{name}: is silent, or is not a row of finite samples")
    return samples


def noise_fingerprint(noise: Audio) -> str:
    return hashlib.sha256(np.asarray(noise, "<f4").tobytes()).hexdigest()[:12]


@jax.jit
def _mix(audio: jax.Array, noise: jax.Array, snr: float, seed: int, length: int) -> jax.Array:
    return mix_noise(audio, noise, snr, jax.random.key(seed), length)


def with_noise(
    recordings: Iterable[Recording], noise: Audio, snr: Sequence[float]
) -> Iterator[Recording]:
    """An utterance's id picks its stretch of the noise and one of the ratios, in any corpus."""
    samples = jax.device_put(noise)
    for utterance, audio in recordings:
        seed = zlib.crc32(utterance.id.encode(errors="replace")) >> 1
        ratio = float(np.random.default_rng(seed).choice(snr))
        padded = np.pad(audio, (0, round_up(len(audio), 2**15) - len(audio)))
        yield utterance, np.asarray(_mix(padded, samples, ratio, seed, len(audio)))[: len(audio)]
