"""Adapting with no transcripts: errors under stock PocketSphinx, and chains of methods on AN4."""

import sys

import numpy as np

import jaxadapt as ja
from jaxadapt.io.corpus import by_speaker

from . import judge
from .common import data_folder, machine, process, rate, scratch
from .mllr import judged


def ocean() -> None:
    folder, out = data_folder() / "ocean", scratch() / "out"
    files = "--lexicon", folder / "lexicon.dic", "--lm", folder / "prompts.arpa"
    command = "adapt", "en-us", folder / "adapt", out, "--unsupervised", "--force", *files
    time, peak = np.median([process(*command) for _ in range(3)], 0)
    test, before = ja.read_corpus(folder / "test"), judged("ocean")
    after = judge.speaker_errors(out, test, judge.ocean(data_folder()))
    worse = sum(after[name].rate > before[name].rate for name in by_speaker(test))
    print(f"ocean: {rate(after['all'])}, {worse} speakers worse; {time:.0f} s, {peak:.2f} GB")


def libri() -> None:
    folder, out = data_folder() / "libri", scratch() / "out"
    time, _ = process("adapt", "en-us", folder / "adapt", out, "--unsupervised")
    errors = judge.speaker_errors(out, ja.read_corpus(folder / "test"), {})["all"]
    print(f"libri: {rate(errors)}; {time:.0f} s")


def an4() -> None:
    """Each third of the training speakers is held back in turn; then comes the test set."""
    etc = data_folder() / "an4/etc"
    train, test = (ja.read_corpus(etc / f"an4_{name}.fileids") for name in ("train", "test"))
    names = list(by_speaker(train))
    thirds = [[u for u in train if u.speaker in names[i::3]] for i in range(3)]
    for task, parts in {"held back": thirds, "test": [test]}.items():
        heard: dict[str, list[list[str]]] = {method: [] for method in ("none", "fmllr", "auto")}
        for held in parts:
            rest = [u for u in train if u not in set(held)]
            model = ja.train_model(rest, lexicon=etc / "an4.dic", normalize="sat").model
            for method, words in heard.items():
                found = ja.decode_corpus(model, held, lm=etc / "an4.lm", adapt=method).words
                words += [found[u.id] for u in held]
        said = judge.references([u for held in parts for u in held])
        for method, words in heard.items():
            print(f"AN4, {task}, {method}: {rate(ja.word_errors(said, words))}", flush=True)


if __name__ == "__main__":
    print(machine())
    parts = {part.__name__: part for part in (ocean, libri, an4)}
    for name in sys.argv[1:] or parts:
        parts[name]()
