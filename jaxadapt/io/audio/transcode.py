"""Audio that libsndfile cannot read or cannot measure, decoded by FFmpeg through PyAV.

Such streams cannot be entered at an exact sample, so each is decoded once into a temporary file.
"""

import contextlib
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cachetools
import numpy as np
from jaxtyping import Float

from ...errors import InputError, notify

# Not playlists, which would make FFmpeg open whatever they name.
_FORMATS = "mov,matroska,ogg,mp3,flac,aac,wav,w64,aiff,caf,au,asf,amr,avi,nistsphere,wv,ape,mpeg"
_KILOBITS = {  # of MPEG layer III, by whether it is version 1
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}
_SYNC = b"\xff\xe0"  # an MP3 frame starts with these bytes, or with greater ones
_TAGS = b"TAG", b"ID3", b"APETAGEX", b"LYRICS"  # which stand where MP3 files were joined
_CLOCKED = "mov", "matroska"  # whose frames have times on a clock that video and subtitles share
_RAW = "mp3", "aac", "amr"  # streams whose stated length is often wrong
_SLACK = 0.25  # seconds by which a whole file may fall short of its stated length
_JITTER = 0.03  # seconds by which a frame's time may be off
_LATEST = 2e5  # seconds; no real file lasts so long
_KEPT_BYTES = 2**32


def _ends_in_mid_frame(packet: bytes, rate: int) -> bool:
    if len(packet) < 4:
        return True
    first = bool(packet[1] & 8)
    return len(packet) < (144 if first else 72) * 1000 * _KILOBITS[first][packet[2] >> 4] // rate


class Transcoded:
    """The decoded samples of a file, with the attributes that we use of `soundfile.SoundFile`.

    Args:
        path: The file.
        samples_per_lost_byte: How much silence stands for each byte of an MP3's damaged frames.
    """

    def __init__(self, path: Path, samples_per_lost_byte: float = 0.0) -> None:
        import av

        self.samplerate = self.channels = self.frames = 0
        self.lost_bytes = 0
        self.lost_samples = 0.0
        self._samples_per_lost_byte = samples_per_lost_byte
        self._path = path
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)
        settings: dict[str, Any] = {"options": {"format_whitelist": _FORMATS}}
        if int(av.__version__.split(".")[0]) < 19:  # these refuse tags that are not in UTF-8
            settings["metadata_errors"] = "ignore"
        try:
            with path.open("rb") as file, av.open(file, "r", **settings) as source:
                if not source.streams.audio:
                    raise InputError(f"{path}: has no sound track")
                self._decode(av, source)
        except (av.FFmpegError, OSError) as error:
            raise InputError(f"{path}: not readable as audio ({error.strerror})") from error

    def _move_to(self, frames: float) -> None:
        """A late start or a gap in the sound becomes silence."""
        if frames > _LATEST * self.samplerate:
            hours = frames / self.samplerate / 3600
            raise InputError(f"{self._path}: is damaged, with sound at {hours:.0f} hours")
        self.frames = round(frames)
        self._file.seek(4 * self.channels * self.frames)

    def _mp3_frames(self, av: Any, source: Any, seconds: float) -> Iterator[Any]:
        """Decode an MP3 of so many `seconds` by its header, and measure what damage has taken."""
        stream = source.streams.audio[0]
        last = b""
        unread = bytearray()
        read_bytes = 0
        for packet in source.demux(stream):
            data = bytes(packet)
            last = data or last
            frames = []
            if not data or data >= _SYNC:
                with contextlib.suppress(av.InvalidDataError):
                    frames = packet.decode()
            if not frames:
                unread += data
                continue
            if self.frames and unread and not unread.startswith(_TAGS):
                self.lost_bytes += len(unread)
                self._move_to(self.frames + len(unread) * self._samples_per_lost_byte)
            unread.clear()
            read_bytes += len(data)
            yield from frames
        missing = seconds * self.samplerate - self.frames
        if missing > _SLACK * self.samplerate and _ends_in_mid_frame(last, self.samplerate):
            raise InputError(f"{self._path}: the file is cut short")
        if not self.lost_bytes:
            return
        # FFmpeg only estimates the length, unless a header gives it and the encoder's delay too.
        if stream.start_time and missing > 0:
            # Whole frames are lost, and the last one's padding is then no longer cut off.
            missing += -round(missing) % stream.codec_context.frame_size
            self.lost_samples = missing * self.lost_bytes / (self.lost_bytes + len(unread))
        else:
            self.lost_samples = self.lost_bytes * self.frames / read_bytes

    def _decode(self, av: Any, source: Any) -> None:
        stream = source.streams.audio[0]
        kind = source.format.name
        seconds = float((stream.duration or 0) * stream.time_base)
        if not seconds and len(source.streams) == 1:
            seconds = (source.duration or 0) / av.time_base
        form = None
        converter: Any = None

        def keep(frame: Any) -> None:
            for part in converter.resample(frame) if converter else list[Any]():
                self._file.write(part.to_ndarray().tobytes())
                self.frames += part.samples

        frames = self._mp3_frames(av, source, seconds) if kind == "mp3" else source.decode(stream)
        for frame in frames:
            if not self.channels:
                self.samplerate = frame.rate
                self.channels = frame.layout.nb_channels
                layout = frame.layout
            new_form = frame.rate, frame.layout.name, frame.format.name
            if new_form != form:  # the parts of a chained file may differ
                form = new_form
                keep(None)
                converter = av.AudioResampler("flt", layout, self.samplerate)
            time = frame.time if kind.startswith(_CLOCKED) else None
            if time and time > 0 and abs(time - self.frames / self.samplerate) > _JITTER:
                self._move_to(time * self.samplerate)
            frame.pts = None
            keep(frame)
        keep(None)
        if kind not in _RAW and self.frames < (seconds - _SLACK) * self.samplerate:
            raise InputError(f"{self._path}: the file is cut short")

    def samples(self, first: int, count: int) -> Float[np.ndarray, "count channels"]:
        with self._lock:
            self._file.seek(4 * self.channels * first)
            data = self._file.read(4 * self.channels * count)
        return np.frombuffer(data, np.float32).reshape(-1, self.channels)


def file_stamp(path: Path) -> tuple[object, ...]:
    """What changes when a file does. A copy that keeps its source's time still changes ctime."""
    status = path.stat()
    return os.path.realpath(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _cached_size(audio: Transcoded | str) -> int:
    """Its bytes, within bounds that make the cache hold from 8 to 128 files."""
    size = 0 if isinstance(audio, str) else 4 * audio.channels * audio.frames
    return min(max(size, _KEPT_BYTES // 128), _KEPT_BYTES // 8)


# The condition makes threads wait for a file that another thread is decoding.
@cachetools.cached(
    cachetools.LRUCache(_KEPT_BYTES, _cached_size), file_stamp, condition=threading.Condition()
)
def transcoded(path: Path) -> Transcoded | str:
    """The decoded file, or why it cannot be decoded, which is cached too."""
    try:
        audio = Transcoded(path)
        if audio.lost_bytes:
            seconds = audio.lost_samples / audio.samplerate
            notify(
                f"{path}: is damaged within; silence stands for the {seconds:.1f} s that are lost"
            )
            return Transcoded(path, audio.lost_samples / audio.lost_bytes)
        return audio
    except InputError as error:
        return str(error)
