"""From a list of utterances to their features, streamed and perhaps cached."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import round_up
from ..adapt.fmllr import FeatureTransform
from ..errors import InputError, Reason, Skip, Skipped, notify
from ..features.dynamics import from_statics
from ..features.extract import extract_packed
from ..features.frontend import Frontend
from ..io.audio import convert, duration, lacks_upper_band, read_recording
from ..io.cache import FeatureCache
from ..io.corpus import Utterance, is_features
from ..io.features.stored import read_stored, stored_seconds
from ..runtime.budget import sizes
from ..runtime.threads import bundles, parallel_map

Audio = Float[np.ndarray, "samples *dim"]  # or stored features, for a front end that takes those
Recording = tuple[Utterance, Audio]
Features = Float[np.ndarray, "frames *warps dim"]
Extracted = Iterator[tuple[Utterance, Features]]
Extractor = Callable[..., Array]  # as `extract_packed`, perhaps with an axis of warps
UNNAMED = Utterance("", "")

_LOOKED_UP = 128  # utterances at a time, in a cache
_LEAST = 4096  # frames; under a large budget, a speaker with few is not padded to a whole pack
_warped = jax.jit(jax.vmap(extract_packed, (None, None, None, None, 0), 1))


def at_warps(alphas: Float[np.ndarray, " warps"] | None) -> Extractor:
    return extract_packed if alphas is None else lambda *pack: _warped(*pack, alphas)


def _read_audio(u: Utterance, sample_rate: int) -> Audio:
    if u.problem:
        raise InputError(u.problem)
    if is_features(u.path) or (u.features is not None and u.path.name in ("", "feats.scp")):
        raise InputError(
            f"{u.path if u.path.name else u.id}: holds features, and the model takes audio; "
            "'train --frame-rate' makes a model for them"
        )
    samples, rate = read_recording(u.path, u.start, u.end, u.channel)
    if rate < sample_rate:
        notify(
            f"some audio is at {rate} Hz, below the model's {sample_rate} Hz; "
            "it is used, but lacks the upper frequencies"
        )
    elif lacks_upper_band(samples, rate) and sample_rate > 10000:
        notify("some audio has an empty upper band, as telephone speech has; it is still used")
    return convert(samples, rate, sample_rate)


def read_utterance(u: Utterance, frontend: Frontend) -> Audio:
    if frontend.takes_audio:
        return _read_audio(u, frontend.sample_rate)
    return read_stored(u, frontend.cepstra, frontend.frame_rate)


def read_utterances(
    utterances: Iterable[Utterance], frontend: Frontend, skipped: Skipped
) -> Iterator[Recording]:
    def read(utterance: Utterance) -> Recording | None:
        try:
            return utterance, read_utterance(utterance, frontend)
        except InputError as error:
            skipped[utterance.id] = Skip(Reason.AUDIO, str(error))
            return None

    return filter(None, parallel_map(read, utterances))


def recording_seconds(u: Utterance, frontend: Frontend) -> float:
    """The length of the recording that an utterance is in, or 0 if that cannot be read."""
    if not frontend.takes_audio:
        return stored_seconds(u, frontend.frame_rate)
    return duration(u.path) if u.path.name else u.end or 0.0


def _hops(frontend: Frontend, audio: Audio) -> int:
    return frontend.repeats * len(audio) // frontend.hop + 1


def _pack_frames(extractor: Extractor) -> int:
    return sizes().pack // (1 if extractor is extract_packed else 4)


def _padded(rows: np.ndarray, smallest: int) -> np.ndarray:
    """Pad rows with zeros to one of a few lengths, so that little is compiled."""
    padding = round_up(len(rows), smallest) - len(rows)
    return np.concatenate([rows, np.zeros_like(rows, shape=(padding, *rows.shape[1:]))])


def _extract_pack(
    frontend: Frontend, extractor: Extractor, pack: Sequence[Recording]
) -> list[tuple[Utterance, Features]]:
    """Lay utterances end to end in one buffer, so that any lengths share one compilation."""
    starts = np.cumsum([0, *(_hops(frontend, audio) for _, audio in pack)])
    frames = round_up(int(starts[-1]), min(_pack_frames(extractor), _LEAST))
    samples = np.zeros((frames * frontend.hop, *pack[0][1].shape[1:]), np.float32)
    position, length = np.zeros((2, frames), np.int32)
    for (_, audio), start, stop in zip(pack, starts, starts[1:], strict=False):
        samples[start * frontend.hop :][: len(audio)] = audio
        position[start:stop] = np.arange(stop - start)
        length[start:stop] = len(audio)
    features = np.asarray(extractor(frontend, samples, position, length))
    return [
        (utterance, features[start:][: frontend.frames(len(audio))].copy())
        for (utterance, audio), start in zip(pack, starts, strict=False)
    ]


def with_features(
    frontend: Frontend, recordings: Iterable[Recording], extractor: Extractor = extract_packed
) -> Extracted:
    """Stream the features of recordings that come speaker by speaker."""
    if frontend.normalize_mean == "speaker":
        return _speaker_cmvn(frontend, with_features(_statics(frontend), recordings, extractor))
    packs = bundles(recordings, lambda item: _hops(frontend, item[1]), _pack_frames(extractor))
    extract = functools.partial(_extract_pack, frontend, extractor)
    return itertools.chain.from_iterable(parallel_map(extract, packs))


def _statics(frontend: Frontend) -> Frontend:
    """Return the part of a front end that comes before CMVN."""
    return dataclasses.replace(
        frontend, normalize_mean="none", layout="1s_c", columns=None, projection=None
    )


def _speaker_cmvn(frontend: Frontend, items: Extracted) -> Extracted:
    """Apply the rest of the front end to static features, with all of a speaker's at once."""
    smallest = min(sizes().pack, _LEAST)
    for _, group in itertools.groupby(items, lambda item: item[0].speaker):
        utterances, parts = zip(*group, strict=True)
        lengths = np.array([len(part) for part in parts], np.int32)
        position = np.concatenate([np.arange(length, dtype=np.int32) for length in lengths])
        statics, *layout = (
            _padded(x, smallest) for x in (np.concatenate(parts), position, lengths.repeat(lengths))
        )
        by_warp = statics.reshape(len(statics), -1, statics.shape[-1]).swapaxes(0, 1)
        features = np.stack(
            [from_statics(frontend, x, *layout, one_speaker=True) for x in by_warp], 1
        )
        features = features.reshape(*statics.shape[:-1], -1)
        yield from zip(utterances, np.split(features, lengths.cumsum()), strict=False)


def transformed(transform: FeatureTransform, features: Iterable[Features]) -> Iterator[Features]:
    """Transform each utterance's features. They are laid end to end, so that little is compiled."""
    size = sizes().pack
    for bundle in bundles(features, lambda x: x.size // x.shape[-1], size):
        rows = [x.reshape(-1, x.shape[-1]) for x in bundle]
        moved = np.asarray(transform(_padded(np.concatenate(rows), size)))
        for x, part in zip(bundle, np.split(moved, np.cumsum(list(map(len, rows)))), strict=False):
            yield part.reshape(*x.shape[:-1], part.shape[-1])


def checked_samples(frontend: Frontend, audio: ArrayLike) -> Audio:
    if not frontend.takes_audio:
        return read_utterance(Utterance("an utterance", "", features=audio), frontend)
    x = np.asarray(audio)
    if x.ndim != 1 or x.dtype.kind != "f" or not np.isfinite(x).all():
        raise InputError(
            f"an utterance must be a row of samples between -1 and 1, not {x.dtype} {x.shape}"
        )
    return x


def audio_features(frontend: Frontend, audio: Iterable[Audio]) -> list[Features]:
    """The features of one speaker's utterances, given as samples."""
    recordings = [(UNNAMED, checked_samples(frontend, samples)) for samples in audio]
    return [features for _, features in with_features(frontend, recordings)]


def corpus_features(
    frontend: Frontend,
    utterances: Iterable[Utterance],
    skipped: Skipped,
    cache: str | Path | None = None,
    alphas: Float[np.ndarray, " warps"] | None = None,
) -> Extracted:
    """Stream the features of the utterances that can be read; at each of `alphas`, if given."""

    def extract(wanted: Iterable[Utterance]) -> Extracted:
        recordings = read_utterances(wanted, frontend, skipped)
        return with_features(frontend, recordings, at_warps(alphas))

    if frontend.normalize_mean == "speaker":  # The cache holds what depends on one utterance alone.
        in_order = sorted(utterances, key=lambda utterance: utterance.speaker)
        statics = corpus_features(_statics(frontend), in_order, skipped, cache, alphas)
        yield from _speaker_cmvn(frontend, statics)
    elif cache is None:
        yield from extract(utterances)
    else:
        frontend.require_audio("--cache")
        store = FeatureCache(Path(cache), frontend, alphas)
        for group in bundles(utterances, lambda _: 1, _LOOKED_UP):
            found = {utterance: store.get(utterance) for utterance in group}
            for utterance, features in extract([u for u, x in found.items() if x is None]):
                store.put(utterance, features)
                found[utterance] = features
            yield from ((u, x) for u in group if (x := found[u]) is not None)
