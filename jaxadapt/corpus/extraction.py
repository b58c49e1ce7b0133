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
from ..io.audio import convert, lacks_upper_band, read_recording
from ..io.cache import FeatureCache
from ..io.corpus import Utterance
from ..runtime.budget import sizes
from ..runtime.threads import bundles, parallel_map

Audio = Float[np.ndarray, " samples"]
Recording = tuple[Utterance, Audio]
Features = Float[np.ndarray, "frames *warps dim"]
Extracted = Iterator[tuple[Utterance, Features]]
Extractor = Callable[..., Array]  # as `extract_packed`, perhaps with an axis of warps
UNNAMED = Utterance("", "", Path())

_LOOKED_UP = 128  # utterances at a time, in a cache
_LEAST = 4096  # frames; under a large budget, a speaker with few is not padded to a whole pack
_warped = jax.jit(jax.vmap(extract_packed, (None, None, None, None, 0), 1))


def at_warps(alphas: Float[np.ndarray, " warps"] | None) -> Extractor:
    return extract_packed if alphas is None else lambda *pack: _warped(*pack, alphas)


def read_utterances(
    utterances: Iterable[Utterance], sample_rate: int, skipped: Skipped
) -> Iterator[Recording]:
    def read(utterance: Utterance) -> tuple[Utterance, Audio | None]:
        try:
            if utterance.problem:
                raise InputError(utterance.problem)
            samples, rate = read_recording(
                utterance.path, utterance.start, utterance.end, utterance.channel
            )
        except InputError as error:
            skipped[utterance.id] = Skip(Reason.AUDIO, str(error))
            return utterance, None
        if rate < sample_rate:
            notify(
                f"some audio is at {rate} Hz, below the model's {sample_rate} Hz; "
                "it is used, but lacks the upper frequencies"
            )
        elif lacks_upper_band(samples, rate) and sample_rate > 10000:
            notify("some audio has an empty upper band, as telephone speech has; it is still used")
        return utterance, convert(samples, rate, sample_rate)

    return ((u, audio) for u, audio in parallel_map(read, utterances) if audio is not None)


def _hops(frontend: Frontend, audio: Audio) -> int:
    return len(audio) // frontend.hop + 1


def _pack_frames(extractor: Extractor) -> int:
    return sizes().pack // (1 if extractor is extract_packed else 4)


def extract_pack(
    frontend: Frontend, pack: Sequence[Audio], extractor: Extractor = extract_packed
) -> list[Features]:
    """Utterances laid end to end in one buffer, so that any lengths share one compilation."""
    starts = np.cumsum([0, *(_hops(frontend, audio) for audio in pack)])
    frames = round_up(int(starts[-1]), min(_pack_frames(extractor), _LEAST))
    samples = np.zeros(frames * frontend.hop, np.float32)
    position, length = np.zeros((2, frames), np.int32)
    for audio, start, stop in zip(pack, starts, starts[1:], strict=False):
        samples[start * frontend.hop :][: len(audio)] = audio
        position[start:stop] = np.arange(stop - start)
        length[start:stop] = len(audio)
    features = np.asarray(extractor(frontend, samples, position, length))
    return [
        features[s : s + frontend.frames(len(a))].copy() for a, s in zip(pack, starts, strict=False)
    ]


def with_features(
    frontend: Frontend, recordings: Iterable[Recording], extractor: Extractor = extract_packed
) -> Extracted:
    """Stream the features of recordings that come speaker by speaker."""

    def packed(frontend: Frontend) -> Extracted:
        def extract(pack: list[Recording]) -> list[tuple[Utterance, Features]]:
            utterances, audio = zip(*pack, strict=True)
            return list(zip(utterances, extract_pack(frontend, audio, extractor), strict=True))

        packs = bundles(recordings, lambda item: _hops(frontend, item[1]), _pack_frames(extractor))
        return (item for pack in parallel_map(extract, packs) for item in pack)

    return _with_speaker_means(frontend, packed)


def _with_speaker_means(frontend: Frontend, extract: Callable[[Frontend], Extracted]) -> Extracted:
    """`extract` sees one utterance at a time, so a speaker's CMVN and deltas come after it."""
    if frontend.normalize_mean != "speaker":
        return extract(frontend)
    statics = {"normalize_mean": "none", "layout": "1s_c", "columns": None, "projection": None}
    raw = dataclasses.replace(frontend, **statics)  # type: ignore[arg-type]
    speakers = itertools.groupby(extract(raw), lambda item: item[0].speaker)
    return (item for _, group in speakers for item in _normalize_speaker(frontend, list(group)))


def transformed(transform: FeatureTransform, features: Iterable[Features]) -> Iterator[Features]:
    """Each utterance through `transform`. They are laid end to end, so that little is compiled."""
    size = sizes().pack
    for bundle in bundles(features, lambda x: x.size // x.shape[-1], size):
        rows = [x.reshape(-1, x.shape[-1]) for x in bundle]
        edges = np.cumsum(list(map(len, rows)))
        padding = np.zeros(
            (round_up(int(edges[-1]), size) - edges[-1], bundle[0].shape[-1]), np.float32
        )
        moved = np.asarray(transform(np.concatenate([*rows, padding])))
        for x, part in zip(bundle, np.split(moved, edges), strict=False):
            yield part.reshape(*x.shape[:-1], part.shape[-1])


def checked_samples(audio: ArrayLike) -> Audio:
    x = np.asarray(audio)
    if x.ndim != 1 or x.dtype.kind != "f" or not np.isfinite(x).all():
        raise InputError(
            f"an utterance must be a row of samples between -1 and 1, not {x.dtype} {x.shape}"
        )
    return x


def audio_features(frontend: Frontend, audio: Iterable[Audio]) -> list[Features]:
    """The features of one speaker's utterances, given as samples."""
    recordings = [(UNNAMED, checked_samples(samples)) for samples in audio]
    return [features for _, features in with_features(frontend, recordings)]


def _normalize_speaker(frontend: Frontend, items: list[tuple[Utterance, Features]]) -> Extracted:
    lengths = np.array([len(x) for _, x in items], np.int32)
    starts = lengths.cumsum() - lengths
    size = round_up(int(lengths.sum()), min(sizes().pack, _LEAST))
    frames = np.arange(lengths.sum()) - starts.repeat(lengths), lengths.repeat(lengths)
    position, count = (np.pad(x, (0, size - len(x))).astype(np.int32) for x in frames)
    statics = np.concatenate([x for _, x in items])
    statics = np.pad(statics, [(0, size - len(statics))] + [(0, 0)] * (statics.ndim - 1))

    def finish(statics: np.ndarray) -> np.ndarray:
        return np.asarray(from_statics(frontend, statics, position, count, one_speaker=True))

    warped = statics.ndim == 3
    rows = np.stack([*map(finish, statics.swapaxes(0, 1))], 1) if warped else finish(statics)
    return ((u, rows[start : start + len(x)]) for (u, x), start in zip(items, starts, strict=True))


def _cached_features(
    frontend: Frontend,
    utterances: Iterable[Utterance],
    skipped: Skipped,
    folder: str | Path | None,
    alphas: Float[np.ndarray, " warps"] | None,
) -> Extracted:
    def extract(wanted: Iterable[Utterance]) -> Extracted:
        recordings = read_utterances(wanted, frontend.sample_rate, skipped)
        return with_features(frontend, recordings, at_warps(alphas))

    if folder is None:
        yield from extract(utterances)
        return
    cache = FeatureCache(Path(folder), frontend, alphas)
    for group in bundles(utterances, lambda _: 1, _LOOKED_UP):
        found = {utterance: cache.get(utterance) for utterance in group}
        for utterance, features in extract([u for u, x in found.items() if x is None]):
            cache.put(utterance, features)
            found[utterance] = features
        yield from ((u, x) for u in group if (x := found[u]) is not None)


def corpus_features(
    frontend: Frontend,
    utterances: Iterable[Utterance],
    skipped: Skipped,
    cache: str | Path | None = None,
    alphas: Float[np.ndarray, " warps"] | None = None,
) -> Extracted:
    """Stream the features of the utterances that can be read; at each of `alphas`, if given."""
    if frontend.normalize_mean == "speaker":
        utterances = sorted(utterances, key=lambda utterance: utterance.speaker)
    extract = functools.partial(
        _cached_features, utterances=utterances, skipped=skipped, folder=cache, alphas=alphas
    )
    return _with_speaker_means(frontend, extract)
