"""Recognition by PocketSphinx, with its general English language model.

It holds Python's lock, so each call gets a process, which runs this file and does not import JAX.
"""

import json
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, import_extra
from ..workspace import unfinished


class Spotted(NamedTuple):
    """A word or pause, its first sample and the one after its last, and its posterior."""

    word: str
    start: int
    stop: int
    confidence: float


def recognize(folder: Path, recordings: Sequence[bytes]) -> list[list[Spotted]]:
    """`folder` is a model from `write_sphinx`, and `recordings` have 16-bit samples."""
    import_extra("pocketsphinx", "pocketsphinx", "--unsupervised with no --lm")
    data = b"".join(len(pcm).to_bytes(8) + pcm for pcm in recordings)
    command = [sys.executable, "-m", __name__, str(folder)]
    pipe = subprocess.PIPE
    with (
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe) as run,
        unfinished(run),
    ):
        try:
            words, errors = run.communicate(data)
        finally:
            run.kill()
    if run.returncode:
        said = errors.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"PocketSphinx failed ({said or run.returncode}); give a model with --lm")
    return [[Spotted(*x) for x in json.loads(line)] for line in words.splitlines()]


def _serve(folder: Path) -> None:
    import pocketsphinx

    words = str(folder / "lexicon.dic")
    decoder = pocketsphinx.Decoder(hmm=str(folder), dict=words, loglevel="FATAL")
    hop = round(decoder.config["samprate"] / decoder.config["frate"])
    while size := sys.stdin.buffer.read(8):
        decoder.start_utt()
        decoder.process_raw(sys.stdin.buffer.read(int.from_bytes(size)), full_utt=True)
        decoder.end_utt()
        found = [
            Spotted(x.word, hop * x.start_frame, hop * (x.end_frame + 1), min(x.prob, 1.0))
            for x in decoder.seg() or ()
        ]
        print(json.dumps(found), flush=True)


if __name__ == "__main__":
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # or Ctrl-C would wait for the decoder
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # The command blocks signals, and its children inherit that.
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
    _serve(Path(sys.argv[1]))
