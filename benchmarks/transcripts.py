"""Transcripts as people have them: subtitles that are out of step, marks of the page, and asides.

Each trial is made from a seed and `libri`. A word's true place is where `align` puts it in its own
utterance, with the plain text.
"""

import difflib
import itertools
import sys
import warnings
from collections.abc import Sequence

import numpy as np
import pysubs2
import soundfile

import jaxadapt as ja

from .common import data_folder, machine, scratch
from .long_recordings import RATE, source

_CLOSE = 0.05  # seconds

Reading = tuple[np.ndarray, list[ja.Interval]]  # audio, and its words


def aligned(folder: object) -> list[ja.Interval]:
    found = ja.align_corpus(source("libri", "adapt", "test")[0], folder).utterances.values()
    return sorted(word for timed in found for word in timed.words)


def errors(truth: Sequence[ja.Interval], found: Sequence[ja.Interval]) -> np.ndarray:
    """How far off each true word's start and end are. Those of a missing word are infinite."""
    result = np.full((len(truth), 2), np.inf)
    labels = ([word.label.lower().rstrip(".") for word in words] for words in (truth, found))
    for a, b, size in difflib.SequenceMatcher(None, *labels, autojunk=False).get_matching_blocks():
        for i in range(size):
            result[a + i] = np.abs(np.subtract(truth[a + i][:2], found[b + i][:2]))
    return result


def reading(number: int, lead: float) -> Reading:
    """All of one reader's speech after `lead` seconds of faint noise, and its words."""
    _, readers, timed = source("libri", "adapt", "test")
    own = readers[number % len(readers)]
    noise = np.random.default_rng(number).normal(0, 3e-4, round(lead * RATE))
    words = [ja.Interval(a + lead, b + lead, x) for u in own for a, b, x in timed[u.id].words]
    return np.r_[noise, ja.read_audio(own[0].path)], words


def subtitles() -> None:
    """Cues of two to twelve words, which are late or early by up to a minute, and stretched."""
    shares = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        shift, stretch = rng.uniform(-60, 60), rng.uniform(0.95, 1.05)
        audio, words = reading(seed, round(max(-shift / stretch, 0) + 0.01, 2))
        edges = np.cumsum(rng.integers(2, 13, len(words)))
        cues = pysubs2.SSAFile()
        for first, stop in zip([0, *edges], edges, strict=False):
            if said := words[first:stop]:
                start, end = (
                    round(1000 * (x * stretch + shift)) for x in (said[0][0], said[-1][1])
                )
                cues.append(pysubs2.SSAEvent(start, end, text=" ".join(x.label for x in said)))
        soundfile.write((folder := scratch()) / "talk.wav", audio, RATE)
        cues.save(str(folder / ("talk.srt", "talk.vtt")[seed % 2]))
        close = errors(words, aligned(folder)) <= _CLOSE
        shares.append([close[:, 0].mean(), close.all(1).mean()])
        print(f"  {shift:+.0f} s, {stretch - 1:+.1%}: {{:.1%}}, {{:.1%}}".format(*shares[-1]))
    for name, row in ("mean", np.mean(shares, 0)), ("worst", np.min(shares, 0)):
        print(f"{name}: {row[0]:.1%} of words start within 50 ms, and {row[1]:.1%} also end so")


def _short(part: str) -> list[Reading]:
    """The audio and the words of each utterance that is too short to be cut."""
    _, readers, timed = source("libri", "adapt", "test")
    ids = {u.id for u in ja.read_corpus(data_folder() / "libri" / part)}
    chosen = [u for own in readers for u in own if u.id in ids and 3 < u.end - u.start < 13.8]
    return [
        (
            ja.read_audio(u.path, start=u.start, end=u.end),
            [ja.Interval(a - u.start, b - u.start, x) for a, b, x in timed[u.id].words],
        )
        for u in chosen
    ]


def _align_each(trials: Sequence[tuple[np.ndarray, str, str]]) -> list[list[ja.Interval]]:
    """Align each trial's audio with the text of a file that has its suffix."""
    folder = scratch()
    for number, (audio, suffix, text) in enumerate(trials):
        soundfile.write(folder / f"{number}.wav", audio, RATE)
        (folder / f"{number}.{suffix}").write_text(text)
    corpus = ja.read_corpus(folder)
    timed = ja.align_corpus(source("libri", "adapt", "test")[0], corpus, adapt="none").utterances
    found = [[] for _ in trials]
    for u in corpus:
        found[int(u.path.stem)] += timed[u.id].words if u.id in timed else []
    return found


def _text(words: Sequence[ja.Interval]) -> str:
    return " ".join(word.label for word in words)


def _report(name: str, each: Sequence[np.ndarray]) -> None:
    worst = np.concatenate(each).max(1)
    lost = np.isinf(worst)
    print(
        f"{name}, {len(each)} trials: {np.mean(worst <= _CLOSE):.1%} of {len(worst)} words keep",
        f"their times within 50 ms, and {np.mean(worst <= 0.1):.1%} within 100 ms;",
        f"{lost.sum()} are lost, and the worst moves {worst[~lost].max():.2f} s",
    )


def _interrupted(rng: np.random.Generator, first: Reading, second: Reading, at: int) -> Reading:
    """Before the word `at` of the first, put two or three words of the second."""
    (audio, words), (other, said) = first, second
    i = rng.integers(len(said) - 3)
    start, end = said[i].start, said[i + rng.integers(1, 3)].end
    aside = other[round(start * RATE) : round(min(end, start + 1.2) * RATE)]
    cut, shift = round((words[at - 1].end + words[at].start) / 2 * RATE), len(aside) / RATE
    later = [ja.Interval(a + shift, b + shift, x) for a, b, x in words[at:]]
    return np.r_[audio[:cut], aside, audio[cut:]], words[:at] + later


def asides(part: str = "test") -> None:
    """Another speaker says a few words that the text lacks. Two words on each side are judged."""
    short, rng = _short(part), np.random.default_rng(0)
    others = short[len(short) // 2 :] + short[: len(short) // 2]
    for name in "in the longest pause", "between any two words":
        trials, places = [], []
        for own, other in zip(short, others, strict=True):
            pauses = [b.start - a.end for a, b in itertools.pairwise(own[1])][1:-1]
            places.append(2 + (np.argmax(pauses) if "pause" in name else rng.integers(len(pauses))))
            trials.append(_interrupted(rng, own, other, places[-1]))
        found = _align_each([(audio, "txt", _text(words)) for audio, words in trials])
        rows = zip(trials, found, places, strict=True)
        _report(f"an aside {name}", [errors(x[1], y)[at - 2 : at + 2] for x, y, at in rows])
    for name, least in ("in pauses", 0.25), ("between any two words", 0):
        whole = reading(int(part == "test"), 0)
        words, places = whole[1], [0]
        for at in range(2, len(words) - 2):
            if at > places[-1] + 15 and words[at].start - words[at - 1].end >= least:
                places.append(at)
                whole = _interrupted(rng, whole, others[at % 7], at)
        found = errors(whole[1], *_align_each([(whole[0], "txt", _text(words))]))
        _report(f"a long recording, {name}", [found[at - 2 : at + 2] for at in places[1:]])


def overlaps(part: str = "test") -> None:
    """A second speaker starts up to two seconds before the first has ended, on one channel."""
    short, rng = _short(part), np.random.default_rng(0)
    trials, truths = [], []
    for number, (audio, words) in enumerate(short):
        other, said = short[(number + len(short) // 2) % len(short)]
        shift = round(words[-1].end - said[0].start - rng.uniform(0.3, 2), 2)
        mixed = np.pad(other, (round(max(shift, 0) * RATE), RATE * 2))
        mixed[: len(audio)] += audio
        said = [ja.Interval(a + max(shift, 0), b + max(shift, 0), x) for a, b, x in said]
        turns = {"Ann": words, "Bob": said}.items()
        table = "".join(f"{who}\t{x[0].start}\t{x[-1].end}\t{_text(x)}\n" for who, x in turns)
        trials.append((mixed / 2, "txt", table))
        before = [i for i, x in enumerate(words) if x.end < said[0].start]
        after = [i for i, x in enumerate(said, len(words)) if x.start > words[-1].end]
        truths.append((words + said, before[-3:] + after[:3]))
    pairs = zip(truths, _align_each(trials), strict=True)
    _report("around an overlap", [errors(truth, found)[near] for (truth, near), found in pairs])


def turns(part: str = "test") -> None:
    """Two speakers in a plain text with labels. Two words on each side of the change are judged."""
    short = _short(part)
    trials, truths = [], []
    for (audio, words), (other, said) in zip(short, short[7:] + short[:7], strict=True):
        said = [ja.Interval(a + len(audio) / RATE, b + len(audio) / RATE, x) for a, b, x in said]
        trials.append((np.r_[audio, other], "txt", f"ANN: {_text(words)}\nBOB: {_text(said)}"))
        truths.append((words + said, slice(len(words) - 2, len(words) + 2)))
    pairs = zip(truths, _align_each(trials), strict=True)
    _report(
        "at a change of speaker", [errors(truth, found)[near] for (truth, near), found in pairs]
    )


def marks(part: str = "test") -> None:
    """Labels and numbers that nobody says, and first words that are written as a label."""
    short, rng = _short(part), np.random.default_rng(0)
    names = "JOHN", "Mary Smith", "[SPEAKER_01]", "Q", "Zorblat", "INTERVIEWER", "Dr. van Dam", "Al"
    forms = {
        "an unsaid label": lambda a, b: f"{rng.choice(names)}: {a}.\n{b}",
        "an unsaid label within": lambda a, b: f"{a}. {rng.choice(names)}: {b}",
        "verse numbers": lambda a, b: f"{rng.integers(1, 30)} {a}\n{rng.integers(1, 30)} {b}",
        "a page number": lambda a, b: f"{a}\n\n{rng.integers(1, 400)}\n\n{b}",
        "a footnote": lambda a, b: f"{a},{rng.integers(1, 30)} {b}",
        "a spoken label": lambda a, b: "{} {}: {} {}".format(*f"{a} ".upper().split(" ", 2), b),
    }
    for name, form in forms.items():
        trials = []
        for audio, words in short:
            at = rng.integers(2, len(words) - 1)
            trials.append((audio, "txt", form(_text(words[:at]), _text(words[at:]))))
        pairs = list(zip((words for _, words in short), _align_each(trials), strict=True))
        _report(name, [errors(*pair) for pair in pairs])
        print(f"  {sum(len(found) > len(words) for words, found in pairs)} trials gain a word")


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", ja.Notice)
    for name in sys.argv[1:] or ("subtitles", "asides", "overlaps", "turns", "marks"):
        globals()[name]()
