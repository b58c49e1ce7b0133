"""Audio files of any rate and format, as the samples that a recogniser would be given."""

import re
from pathlib import Path

import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from ..errors import InputError

SUFFIXES = frozenset(
    {
        ".wav",
        ".flac",
        ".ogg",
        ".oga",
        ".opus",
        ".mp3",
        ".sph",
        ".nist",
        ".aif",
        ".aiff",
        ".au",
        ".caf",
    }
)
MAX_SECONDS = 20 * 60
# How libsndfile's log records a header that promises more than the file holds.
_OVERSTATED = re.compile(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)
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


def read_recording(
    path: Path, start: float = 0.0, end: float | None = None
) -> tuple[Float[np.ndarray, " samples"], int]:
    """The samples from `start` to `end` seconds with the channels averaged, and their rate."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.stat().st_size == 0:
        raise InputError(f"{path}: the file is empty")
    try:
        with soundfile.SoundFile(path) as file:
            _check_whole(file, path)
            rate, seconds = file.samplerate, file.frames / file.samplerate
            # Segment lists often overshoot a recording by a rounding error.
            if end is not None and (start >= seconds or end > seconds + 0.5):
                raise InputError(f"{path}: has {seconds:.2f} s, so no segment {start} to {end} s")
            first = round(start * rate)
            count = min(file.frames, file.frames if end is None else round(end * rate)) - first
            if count > MAX_SECONDS * rate:
                raise InputError(
                    f"{path}: {count / rate / 60:.0f} minutes is over the limit of "
                    f"{MAX_SECONDS // 60} for one utterance; cut it with a Kaldi 'segments' file"
                )
            if first:
                file.seek(first)
            samples = file.read(count, "float32", always_2d=True)
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path}: not readable as audio ({error.error_string})") from error
    if len(samples) < count - rate // 10:  # an MP3 file's length is only an estimate
        raise InputError(f"{path}: the file is cut short")
    if len(samples) == 0:
        raise InputError(f"{path}: the file has no samples")
    if not np.isfinite(samples).all():
        raise InputError(f"{path}: some samples are not finite numbers")
    return samples.mean(1) if samples.shape[1] > 1 else samples[:, 0], rate


def duration(path: Path) -> float:
    """In seconds; 0 if the file cannot be read, which `read_recording` will explain."""
    try:
        return float(soundfile.info(path).duration)
    except (soundfile.LibsndfileError, OSError):
        return 0.0


def convert(
    samples: Float[np.ndarray, " before"], rate: int, target: int
) -> Float[np.ndarray, " after"]:
    """Resample, and round to 16 bits.

    The rounding matters: it is all that fills the empty band of upsampled audio, and a model must
    be adapted to what the recogniser will hear.
    """
    if rate != target:
        samples = soxr.resample(samples, rate, target)
    return np.clip(np.round(samples * 32768), -32768, 32767).astype(np.float32) / 32768


def to_pcm(samples: Float[np.ndarray, " samples"]) -> bytes:
    return (samples * 32768).astype(np.int16).tobytes()


def read_audio(
    path: str | Path, sample_rate: int = 16000, *, start: float = 0.0, end: float | None = None
) -> Float[np.ndarray, " samples"]:
    """A recording as mono samples between -1 and 1, at `sample_rate` and 16-bit resolution.

    `start` and `end` are in seconds, as an `Utterance` has them.
    """
    return convert(*read_recording(Path(path), start, end), sample_rate)
