"""A whole adaptation with no data from the user: synthetic voices, judged by PocketSphinx."""

import math
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from ..errors import import_extra
from ..io.audio import read_audio, to_pcm
from ..io.audio.espeak import speak
from ..io.lexicon import format_lexicon
from ..io.models import load_model, locate_model
from ..io.output import staged
from ..language.lexicon import Lexicon
from ..runtime.progress import Progress, silent, tracked
from .adapt.job import adapt_model
from .recognize.word_errors import word_errors

VOICES = {
    "american-man": "en-us+m3",
    "american-woman": "en-us+f3",
    "scottish-man": "en-gb-scotland",
}
ADAPT_ON = """\
the ferry leaves the harbor just before seven
please bring a jacket because the evening will be cold
my brother keeps three yellow chickens behind the shed
we measured the kitchen twice and ordered new shelves
a young teacher showed the children how to fold paper boats
thick fog covered the bridge for most of the morning
she usually enjoys a bowl of soup with fresh bread
turn left at the church and follow the river north
nobody knew why the old clock had stopped
the doctor asked him to breathe slowly through his nose
our neighbor grows beans and onions in her garden
put the blue boxes on the table by the window
they walked home together after the football match
loud voices woke the baby in the middle of the night
i would like two tickets for the early show
the judge thanked everyone for their good work""".splitlines()
TEST_ON = """\
the train to the city was almost empty
her father painted the front door green
we need more milk and a bag of apples
a small dog was sleeping under the bench
open the letter and read it to me
the students finished their lesson before lunch
heavy rain is coming from the west tonight
he forgot his keys at the office again""".splitlines()


class DemoResult(NamedTuple):
    voice: str
    seconds: float
    before: float  # word error rate in percent
    after: float


def record(folder: Path, voice: str, sentences: list[str]) -> None:
    folder.mkdir(parents=True)
    noise = np.random.default_rng(0)
    for number, sentence in enumerate(sentences):
        samples, rate = speak(sentence, voice)
        # Real recordings have a pause at each end, and never digital silence.
        audio = np.pad(samples / 65536, rate // 5)
        soundfile.write(folder / f"{number}.wav", audio + noise.normal(0, 3e-4, len(audio)), rate)
        (folder / f"{number}.txt").write_text(sentence)


def demo_corpus(out: str | Path) -> Path:
    """Write 16 sentences by each of three synthetic voices, as a corpus in the new folder `out`."""
    with staged(Path(out)) as folder:
        for name, voice in VOICES.items():
            record(folder / name, voice, ADAPT_ON)
    return Path(out)


def _word_loop(words: list[str]) -> str:
    """An ARPA model in which every word is equally likely."""
    entries = [f"{-math.log10(len(words) + 1):.4f} {word}" for word in ["<s>", "</s>", *words]]
    return "\n".join(
        ["\\data\\", f"ngram 1={len(entries)}", "", "\\1-grams:", *entries, "", "\\end\\", ""]
    )


def _error_rate(model: Path, root: Path, voice: str) -> float:
    decoder = import_extra("pocketsphinx", "demo", "the demo").Decoder(
        hmm=str(model), dict=str(root / "words.dic"), lm=str(root / "words.arpa"), loglevel="FATAL"
    )
    heard = []
    for number in range(len(TEST_ON)):
        decoder.start_utt()
        decoder.process_raw(
            to_pcm(read_audio(root / "test" / voice / f"{number}.wav")), full_utt=True
        )
        decoder.end_utt()
        heard.append(decoder.hyp().hypstr.split() if decoder.hyp() else [])
    return word_errors(list(map(str.split, TEST_ON)), heard).rate


def run_demo(progress: Progress = silent) -> list[DemoResult]:
    import_extra("pocketsphinx", "demo", "the demo")
    with tempfile.TemporaryDirectory(prefix="jaxadapt-demo-") as temporary:
        root = Path(temporary)
        demo_corpus(root / "adapt")
        for name, voice in tracked(VOICES.items(), progress, "Speaking", len(VOICES)):
            record(root / "test" / name, voice, TEST_ON)
        model = load_model("en-us")
        reports = adapt_model(model, root / "adapt", root / "out", progress=progress)

        words = sorted(set(" ".join(ADAPT_ON + TEST_ON).split()))
        lexicon = Lexicon({word: model.lexicon.entries[word] for word in words})
        (root / "words.dic").write_text(format_lexicon(lexicon))
        (root / "words.arpa").write_text(_word_loop(words))
        results = []
        for name in VOICES:
            models = locate_model("en-us"), root / "out" / name
            rates = (_error_rate(folder, root, name) for folder in models)
            before, after = tracked(rates, progress, "Recognising", 2 * len(VOICES))
            results.append(DemoResult(name, reports[name].seconds, before, after))
        return results
