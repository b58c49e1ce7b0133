"""Audio that libsndfile cannot read or cannot measure, decoded by FFmpeg through PyAV.

Such streams cannot be entered at an exact sample, so each is decoded once into a temporary file.
"""

import os
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any

import cachetools
import numpy as np
from jaxtyping import Float

from ..errors import InputError, notify

# Not playlists, which would make FFmpeg open whatever they name.
_FORMATS = "mov,matroska,ogg,mp3,flac,aac,wav,w64,aiff,caf,au,asf,amr,avi,nistsphere,wv,ape,mpeg"
_KILOBITS = {  # of MPEG layer III, by whether it is version 1
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}
_CLOCKED = "mov", "matroska"  # whose frames have times on a clock that video and subtitles share
_JITTER = 0.03  # seconds by which a frame's time may be off
_LATEST = 2e5  # seconds; no real file lasts so long
_KEPT_BYTES = 2**32


def _ends_in_mid_frame(packet: bytes, rate: int) -> bool:
    if len(packet) < 4:
        return True
    first = bool(packet[1] & 8)
    return len(packet) < (144 if first else 72) * 1000 * _KILOBITS[first][packet[2] >> 4] // rate


class Transcoded:
    """The decoded samples of a file, with the attributes that we use of `soundfile.SoundFile`."""

    def __init__(self, path: Path) -> None:
        import av

        self.samplerate = self.channels = self.frames = 0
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
                if self._decode(av, source):
                    raise InputError(f"{path}: the file is cut short")
        except (av.FFmpegError, OSError) as error:
            raise InputError(f"{path}: not readable as audio ({error.strerror})") from error

    def _move_to(self, seconds: float) -> None:
        """A late start or a gap in the sound becomes silence."""
        if seconds > _LATEST:
            raise InputError(f"{self._path}: is damaged, with sound at {seconds / 3600:.0f} hours")
        if abs(seconds - self.frames / self.samplerate) > _JITTER and seconds > 0:
            self.frames = round(seconds * self.samplerate)
            self._file.seek(4 * self.channels * self.frames)

    def _decode(self, av: Any, source: Any) -> bool:
        """Returns whether the file is cut short."""
        stream = source.streams.audio[0]
        mp3 = source.format.name == "mp3"
        clocked = source.format.name.startswith(_CLOCKED)
        promised = stream.duration * stream.time_base if stream.duration else 0
        if not promised and len(source.streams) == 1:
            promised = (source.duration or 0) / av.time_base
        last = b""
        form = None
        lost = 0
        converter: Any = None

        def keep(frame: Any) -> None:
            for part in converter.resample(frame) if converter else list[Any]():
                self._file.write(part.to_ndarray().tobytes())
                self.frames += part.samples

        for packet in source.demux(stream):
            try:
                frames = packet.decode()
            except av.InvalidDataError:
                if not mp3:  # where MP3 files were joined, tags stand between the frames
                    raise
                frames = []
                lost = lost + 1
            last = bytes(packet) or last if mp3 else last
            for frame in frames:
                if not self.channels:
                    self.samplerate = frame.rate
                    self.channels = frame.layout.nb_channels
                    layout = frame.layout
                # The parts of a chained file may differ.
                if form != (form := (frame.rate, frame.layout.name, frame.format.name)):
                    keep(None)
                    converter = av.AudioResampler("flt", layout, self.samplerate)
                if clocked and frame.time is not None:
                    self._move_to(frame.time)
                frame.pts = None
                keep(frame)
        keep(None)
        short = self.frames < (promised - 0.25) * self.samplerate
        # Raw streams have no sure length: an MP3's header is often wrong, and AAC's is a guess.
        if mp3:
            if short and lost:
                notify(f"{self._path}: is damaged within; times after that will be early")
            return short and _ends_in_mid_frame(last, self.samplerate)
        return short and source.format.name not in ("aac", "amr")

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
        return Transcoded(path)
    except InputError as error:
        return str(error)
