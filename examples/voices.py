"""Speech for the examples: the corpus named on the command line, or else synthetic voices.

python examples/NAME.py [DATA [LEXICON]]
"""

import ctypes
import dataclasses
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile

import jaxadapt as ja

_KEPT = tempfile.TemporaryDirectory()
SCRATCH = Path(_KEPT.name)


def load(
    speakers: int | None = None, synthesize: Callable[[Path], Path] = ja.demo_corpus
) -> tuple[ja.Model, list[str], list[ja.Utterance]]:
    """The model en-us, and the names and utterances of all speakers or of the first few."""
    model = ja.load_model("en-us", sys.argv[2] if len(sys.argv) > 2 else None)
    corpus = ja.read_corpus(sys.argv[1] if len(sys.argv) > 1 else synthesize(SCRATCH / "data"))
    names = sorted({utterance.speaker for utterance in corpus})[:speakers]
    return model, names, [utterance for utterance in corpus if utterance.speaker in names]


def own_words(model: ja.Model, corpus: list[ja.Utterance]) -> Path:
    """A lexicon of just the words that are said, which is then the recogniser's vocabulary."""
    words = sorted({word for u in corpus for word in model.lexicon.tokenize(u.text or "")})
    lines = (
        f"{w} {' '.join(phones)}" for w in words for phones in model.lexicon.entries.get(w, ())
    )
    (path := SCRATCH / "words.dic").write_text("\n".join(lines))
    return path


def even_and_odd(speech: ja.Speech) -> tuple[ja.Speech, ja.Speech]:
    """The speech with only its even utterances, and with only its odd ones."""
    odd = np.broadcast_to(np.arange(speech.lengths.shape[-1]) % 2, speech.lengths.shape)
    seen = dataclasses.replace(speech, lengths=speech.lengths * (1 - odd))
    return seen, dataclasses.replace(speech, lengths=speech.lengths * odd)


def digit_corpus(out: Path) -> Path:
    """Write 20 random strings of five digits by each of eight eSpeak NG voices."""
    import espeakng_loader  # the demo extra, which real speech does not need

    digits = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
    espeak, rng = ctypes.CDLL(espeakng_loader.get_library_path()), np.random.default_rng(0)
    synchronous, samples = 2, list[int]()
    rate = espeak.espeak_Initialize(synchronous, 0, espeakng_loader.get_data_path().encode(), 0)

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)
    def receive(chunk: "ctypes._Pointer[ctypes.c_short]", count: int, _: int) -> int:
        samples.extend(chunk[:count])
        return 0

    espeak.espeak_SetSynthCallback(receive)
    for voice in "f1", "f2", "f3", "f4", "m1", "m2", "m3", "m4":
        (out / voice).mkdir(parents=True)
        espeak.espeak_SetVoiceByName(f"en-us+{voice}".encode())
        for number in range(20):
            text = " ".join(rng.choice(digits, 5))
            samples.clear()
            espeak.espeak_Synth(
                text.encode(), ctypes.c_size_t(len(text) + 1), 0, 1, 0, 0, None, None
            )
            # Real recordings have a pause at each end, and never digital silence.
            audio = np.pad(np.array(samples) / 65536, rate // 5)
            audio += rng.normal(0, 3e-4, len(audio))
            soundfile.write(out / voice / f"{number}.wav", audio, rate)
            (out / voice / f"{number}.txt").write_text(text)
    return out
