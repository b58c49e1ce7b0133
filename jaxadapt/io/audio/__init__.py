"""Audio files of any rate and format, as the samples that a recogniser would be given."""

import contextlib
import mmap
import os
import re
import threading
from collections.abc import Iterator
from pathlib import Path

import cachetools
import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from ...errors import InputError, notify
from .transcode import Transcoded, file_stamp, transcoded

# Of files with one stem, the one whose suffix comes last here is used.
SUFFIXES = (
    *(".mp4", ".mkv", ".mov", ".webm", ".3gp", ".amr", ".wma", ".aac", ".m4a", ".m4b", ".w64"),
    *(".aif", ".aiff", ".au", ".caf", ".mp3", ".oga", ".ogg", ".opus", ".flac", ".nist"),
    *(".sph", ".wav"),
)
MAX_SECONDS = 20 * 60
# How libsndfile's log records a header that promises more than the file holds.
_OVERSTATED = re.compile(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)
_CLICKS = 100  # samples over full scale that are clipped, and say nothing of a file's scale
_LOUDEST_OVER = 16  # floats that reach further are at the scale of integers
_UNKNOWN_SIZE = 0x7FFF0000  # programs that write to a pipe put this or more in the header


def _check_whole(file: soundfile.SoundFile, path: Path) -> None:
    """libsndfile reads what is left of a cut file without complaint."""
    cut = any(
        int(held) + int(promised) % 2 < int(promised) < _UNKNOWN_SIZE
        for promised, held in _OVERSTATED.findall(file.extra_info)
    )
    if file.format == "NIST":
        with path.open("rb") as header:
            promised = re.search(rb"sample_count -i (\d+)", header.read(1024))
        cut = promised is not None and int(promised[1]) > file.frames
    if file.format == "OGG":
        with path.open("rb") as pages:
            pages.seek(max(0, path.stat().st_size - 2**16))
            page = pages.read().rpartition(b"OggS\0")[2]
        # The last page is flagged as such, and lists the sizes of its segments.
        cut = (
            len(page) < 22
            or not page[0] & 4
            or len(page) < 22 + page[21] + sum(page[22 : 22 + page[21]])
        )
    if cut:
        raise InputError(f"{path}: the file is cut short")


@cachetools.cached(cachetools.LRUCache(8), file_stamp, threading.Lock())
def _is_chained(path: Path) -> bool:
    """Whether an Ogg file has a second first page."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return data.find(b"OggS\0\2", 1) > 0


@cachetools.cached(cachetools.LRUCache(128), file_stamp, threading.Lock())
def _full_scale(path: Path) -> float:
    """What a file of floats must be divided by, since some programs leave them at any scale."""
    peak = 0.0
    overs = 0
    for block in map(np.abs, soundfile.blocks(_native(path), 2**18, dtype="float32")):
        peak = max(peak, float(block.max()))
        overs += int(np.count_nonzero(block > 1))
    if overs <= _CLICKS:
        return 1.0
    return 2.0**15 if _LOUDEST_OVER < peak <= 2**15 else peak


def _native(path: Path) -> Path | bytes:
    """soundfile cannot encode a name that is not UTF-8."""
    return path if os.name == "nt" else os.fsencode(path)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[soundfile.SoundFile | Transcoded]:
    """Open a file by its content, whatever its name."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path}: the file is empty")
    with contextlib.ExitStack() as stack:
        try:
            with path.open("rb") as start:
                head = start.read(3)
            if head == b"NIS" and size < 1024:  # FFmpeg would play what is left
                raise InputError(f"{path}: the file is cut short")
            # libsndfile only estimates an MP3's length, and stops there.
            mp3 = head == b"ID3" or head >= b"\xff\xe0"
            file = None if mp3 else stack.enter_context(soundfile.SoundFile(_native(path)))
        except (soundfile.LibsndfileError, OSError, TypeError):  # the last, for a name in .raw
            file = None
        if file is not None:
            _check_whole(file, path)
            chained = file.format == "OGG" and _is_chained(path)
            if not chained and file.format != "MP3" and 0 < file.frames < 2**48:
                yield file
                return
    audio = transcoded(path)
    if isinstance(audio, str):
        raise InputError(audio)
    yield audio


def _samples(
    file: soundfile.SoundFile | Transcoded, first: int, count: int
) -> Float[np.ndarray, "count channels"]:
    if isinstance(file, Transcoded):
        return file.samples(first, count)
    if first:
        file.seek(first)
    return file.read(count, "float32", always_2d=True)


def _mono(
    samples: Float[np.ndarray, "samples channels"], channel: int | None, path: Path
) -> Float[np.ndarray, " samples"]:
    """A list may name a channel that has already been taken out into a file of its own."""
    count = samples.shape[1]
    if count == 1:
        return samples[:, 0]
    if channel is not None:
        if not 0 <= channel < count:
            raise InputError(f"{path}: has {count} channels, so none numbered {channel} from 0")
        return samples[:, channel]
    mixed = samples.mean(1)
    powers = samples.var(0)
    # Unrelated channels would leave 1 / count.
    if mixed.var() >= powers.mean() / count / 2:
        return mixed
    notify("some audio has channels that cancel each other, so only its loudest is used")
    return samples[:, powers.argmax()]


def read_channels(
    path: Path, start: float = 0.0, end: float | None = None
) -> tuple[Float[np.ndarray, "samples channels"], int]:
    """The samples from `start` to `end` seconds, and their rate."""
    with _opened(path) as file:
        if not file.frames:
            raise InputError(f"{path}: the file has no samples")
        rate = file.samplerate
        seconds = file.frames / file.samplerate
        # Segment lists often overshoot a recording by a rounding error.
        if start >= seconds or (end or 0) > seconds + 0.5:
            raise InputError(f"{path}: has {seconds:.2f} s, so no segment {start} to {end} s")
        first = round(start * rate)
        count = min(file.frames, file.frames if end is None else round(end * rate)) - first
        if count > MAX_SECONDS * rate:
            raise InputError(
                f"{path}: {count / rate / 60:.0f} minutes is over the limit of {MAX_SECONDS // 60} "
                "for one utterance; cut it with a Kaldi 'segments' file"
            )
        try:
            samples = _samples(file, first, max(count, 0))
            if isinstance(file, soundfile.SoundFile) and file.subtype in ("FLOAT", "DOUBLE"):
                samples /= _full_scale(path)
        except soundfile.LibsndfileError as error:
            raise InputError(f"{path}: not readable as audio ({error.error_string})") from error
    if len(samples) < count - rate // 10:
        raise InputError(f"{path}: the file is cut short")
    if len(samples) == 0:
        raise InputError(f"{path}: has no samples from {start} to {end} s")
    if not np.isfinite(samples).all():
        raise InputError(f"{path}: some samples are not finite numbers")
    return samples, rate


def read_recording(
    path: Path, start: float = 0.0, end: float | None = None, channel: int | None = None
) -> tuple[Float[np.ndarray, " samples"], int]:
    """As `read_channels`, for one channel or for all mixed."""
    samples, rate = read_channels(path, start, end)
    return _mono(samples, channel, path), rate


def duration(path: Path) -> float:
    """A recording's seconds, or 0 if it cannot be read, which `read_recording` will explain."""
    try:
        with _opened(path) as file:
            return file.frames / (file.samplerate or 1)
    except InputError:
        return 0.0


def lacks_upper_band(samples: Float[np.ndarray, " samples"], rate: int) -> bool:
    """Whether there is only a trace above 4.4 kHz, as in telephone speech that was resampled."""
    frames = samples[: len(samples) // 256 * 256].reshape(-1, 256)
    frames = frames[:: 1 + len(frames) // 64] * np.hanning(256)
    power = np.sum(np.abs(np.fft.rfft(frames)) ** 2, 0)
    hz = np.fft.rfftfreq(256, 1 / rate)
    below, above = (power[(low < hz) & (hz < low + 1500)] for low in (2000, 4400))
    return bool(len(above) and above.mean() < 1e-4 * below.mean())


def convert(
    samples: Float[np.ndarray, " before"], rate: int, target: int
) -> Float[np.ndarray, " after"]:
    """Resample, and round to 16 bits.

    The rounding matters: it is all that fills the empty band of upsampled audio, and a model must
    be adapted to what the recogniser will receive.
    """
    if rate != target:
        samples = soxr.resample(samples, rate, target)
    return np.clip(np.round(samples * 32768), -32768, 32767).astype(np.float32) / 32768


def to_pcm(samples: Float[np.ndarray, " samples"]) -> bytes:
    return (samples * 32768).astype(np.int16).tobytes()


def read_audio(
    path: str | Path,
    sample_rate: int = 16000,
    *,
    start: float = 0.0,
    end: float | None = None,
    channel: int | None = None,
) -> Float[np.ndarray, " samples"]:
    """A recording as mono samples between -1 and 1, at `sample_rate` and 16-bit resolution.

    `start`, `end` and `channel` are as an `Utterance` has them.

    Example:
        ```python
        first_second = read_audio("recordings/me/1.wav", model.frontend.sample_rate, end=1.0)
        ```
    """
    return convert(*read_recording(Path(path), start, end, channel), sample_rate)
