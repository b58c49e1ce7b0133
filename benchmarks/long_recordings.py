"""Long recordings whose text is loose: how many words `align` finds, and whether they are right.

Each recording is made from a seed. Its speakers follow one another; its text lacks some sentences
and has some foreign ones; and a tune, babble, silence or a teaser may interrupt it. A word's true
place is where `align` puts it in its own utterance.
"""

import collections
import functools
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import soundfile

import jaxadapt as ja
from jaxadapt.io.corpus import by_speaker

from .common import data_folder, machine, scratch

RATE = 16000
_LEEWAY = 0.05  # seconds by which a word's middle may lie outside its true place


class Trial(NamedTuple):
    utterance: ja.Utterance
    said: list[ja.Interval]  # every word, the teaser's and the unwritten ones too
    written: list[ja.Interval]  # those that the text has
    about: str


@functools.cache
def source(task: str, *parts: str) -> tuple[ja.Model, list[list[ja.Utterance]], dict]:
    """The model, each speaker's utterances in order, and their words by id."""
    lexicon = data_folder() / task / "lexicon.dic"
    model = ja.load_model("en-us", lexicon if lexicon.exists() else None)
    corpus = [u for part in parts for u in ja.read_corpus(data_folder() / task / part)]
    timed = ja.align_corpus(model, corpus).utterances
    speakers = by_speaker(u for u in corpus if u.id in timed).values()
    return model, [sorted(x, key=lambda u: (u.path, u.start)) for x in speakers], timed


def tune(rng: np.random.Generator, seconds: float) -> np.ndarray:
    """Notes with overtones, of any tempo and register."""
    time = np.arange(int(RATE * rng.uniform(0.15, 0.6))) / RATE
    notes = rng.uniform(110, 330) * 2 ** (rng.integers(0, 18, int(seconds / time[-1])) / 12)
    strengths, fading = rng.uniform(0.2, 1, 6) / np.arange(1, 7), np.exp(-rng.uniform(0, 6) * time)
    waves = (strengths @ np.sin(2 * np.pi * hz * np.outer(range(1, 7), time)) for hz in notes)
    return 0.1 * np.concatenate([fading * wave for wave in waves])


def _interruption(rng: np.random.Generator, kind: str) -> np.ndarray:
    count = int(RATE * (seconds := rng.uniform(10, 90)))
    if kind == "tune":
        return tune(rng, seconds)
    if kind == "babble":
        return np.resize(ja.read_audio(data_folder() / "noise/babble.flac"), count)
    return rng.normal(0, rng.choice([0, 3e-4]), count)


def make_trial(seed: int, task: str, *parts: str) -> Trial:
    (_, speakers, timed), rng = source(task, *parts), np.random.default_rng(seed)
    every = [u for i in rng.permutation(len(speakers)) for u in speakers[i]]
    seconds, spoken = 60 * np.exp(rng.uniform(np.log(4), np.log(33))), []
    while every and seconds > 0:
        u = every.pop(0)
        spoken.append((u, ja.read_audio(u.path, start=u.start, end=u.end)))
        seconds -= len(spoken[-1][1]) / RATE
    missing, added = rng.choice([0, 0.05, 0.11, 0.2], 2)
    events = [(u, audio, rng.random() >= missing) for u, audio in spoken]
    kinds = [x for x in ("tune", "babble", "silence", "teaser") if rng.random() < 0.5]
    for kind in kinds:
        if kind == "teaser":
            first = rng.integers(len(spoken) // 2, len(spoken) - 3)
            events[:0] = [(*x, False) for x in spoken[first : first + rng.integers(1, 4)]]
        else:
            place = rng.integers(len(events)) * (rng.random() < 0.7)
            events.insert(place, (None, _interruption(rng, kind), False))

    # Foreign sentences are the rest of the corpus's, or failing those the recording's, backward.
    foreign = [u.text for u in every] or [" ".join(u.text.split()[::-1]) for u, _ in spoken]
    texts, said, written, clock = [], [], [], 0.0
    for u, audio, told in events:
        shift = clock - u.start if u else 0
        words = [ja.Interval(a + shift, b + shift, x) for a, b, x in timed[u.id].words] if u else []
        said, clock = said + words, clock + len(audio) / RATE
        if told:
            written += words
            texts += [rng.choice(foreign)] * int(rng.random() < added) + [u.text]
    soundfile.write(path := scratch() / "all.wav", np.concatenate([x[1] for x in events]), RATE)
    about = f"{clock / 60:.0f} min, {missing:.0%} missing, {added:.0%} added, {' '.join(kinds)}"
    return Trial(ja.Utterance("all", "all", path, " ".join(texts)), said, written, about)


def matched(words: Sequence[ja.Interval], others: Sequence[ja.Interval]) -> Iterator[bool]:
    """Whether each word has the same word at its middle, among the others."""
    places = collections.defaultdict(list)
    for start, end, label in others:
        places[label].append((start - _LEEWAY, end + _LEEWAY))
    return (any(a <= (start + end) / 2 <= b for a, b in places[x]) for start, end, x in words)


def shares(model: ja.Model, trial: Trial) -> tuple[float, float]:
    """Of the words both said and written, those found; and of those marked sure, those right."""
    timed = ja.align_corpus(model, [trial.utterance]).details["all"]
    sure = [x for x, c in zip(timed.words, timed.word_confidence, strict=True) if c >= 0.5]
    return np.mean([*matched(trial.written, timed.words)]), np.mean([*matched(sure, trial.said)])


def measure(task: str, seeds: range, *parts: str) -> None:
    rows = []
    for seed in seeds:
        trial = make_trial(seed, task, *parts)
        rows.append(shares(source(task, *parts)[0], trial))
        trial.utterance.path.unlink()
        print(f"  {seed}: {trial.about}: {{:.1%}} found, {{:.1%}} right".format(*rows[-1]))
    for name, row in ("mean", np.mean(rows, 0)), ("worst", np.min(rows, 0)):
        print(f"{task}, {len(rows)} recordings, {name}: {row[0]:.1%} found,", end=" ")
        print(f"and {row[1]:.1%} of the sure words right", flush=True)


def libri() -> None:
    measure("libri", range(200, 228), "adapt", "test")


def ocean() -> None:
    measure("ocean", range(300, 312), "adapt", "test")


def wrong() -> None:
    """Each recording gets the text of speakers who are not in it."""
    for task in "libri", "ocean":
        (model, speakers, _), kept, whole = source(task, "adapt", "test"), [], 0.0
        for seed in range(10):
            order = np.random.default_rng(seed).permutation(len(speakers))
            said, told = (
                [u for i in x[: 1 + seed] for u in speakers[i]] for x in np.split(order, 2)
            )
            audio = np.concatenate([ja.read_audio(u.path, start=u.start, end=u.end) for u in said])
            soundfile.write(path := scratch() / "all.wav", audio, RATE)
            texts = [u.text for u in told if u.text not in {x.text for x in said}]
            pieces = ja.cut_recordings(model, [ja.Utterance("all", "all", path, " ".join(texts))])
            batches = ja.batch_corpus(model, pieces, screen=True)
            kept.append(sum(batch.speech.lengths.sum() for batch in batches) / 100)
            whole += len(audio) / RATE
        print(f"{task}, a wrong text: {sum(kept):.0f} of {whole:.0f} s are left to adapt on,", kept)


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", ja.Notice)
    for name in sys.argv[1:] or ("libri", "ocean", "wrong"):
        globals()[name]()
