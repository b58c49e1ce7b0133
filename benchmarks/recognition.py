"""Training and decoding: error rates, and the time of training beside SphinxTrain's."""

import os
import sys
import tempfile
from pathlib import Path

import jaxadapt as ja

from . import judge
from .common import data_folder, machine, process, rate, seconds
from .sphinxtrain import train_an4


def training(data: Path, root: Path) -> None:
    etc = data / "an4/etc"
    test = ja.read_corpus(etc / "an4_test.fileids")

    def train(name: str, *options: str) -> str:
        words = "--lexicon", etc / "an4.dic"
        time, peak = process("train", etc / "an4_train.fileids", root / name, *words, *options)
        return f"{time:.0f} s ({time / theirs:.2f} of SphinxTrain's), {peak:.2f} GB"

    def errors(name: str, **options: str) -> str:
        return rate(ja.decode_corpus(root / name, test, lm=etc / "an4.lm", **options).errors)

    theirs = seconds(train_an4(data / "an4", root / "peer"))
    print(f"AN4 training: SphinxTrain {theirs:.0f} s")
    print(f"  empty compilation cache: {train('cold')}; filled: {train('plain')}")
    ja.export_sphinx(ja.load_model(root / "plain"), root / "exported")
    exported = rate(judge.errors(root / "exported", test, judge.an4(data)))
    print(f"  errors {errors('plain')}; exported to PocketSphinx {exported}")
    print(f"  with MLLR {errors('plain', adapt='mllr')}, fMLLR {errors('plain', adapt='fmllr')}")
    print(f"  SAT: {train('sat', '--normalize', 'sat')}")
    print(f"  errors {errors('sat')}; with fMLLR {errors('sat', adapt='fmllr')}")


def large_task(data: Path, root: Path) -> None:
    ocean = data / "ocean"
    files = "--lexicon", ocean / "lexicon.dic", "--lm", ocean / "prompts.arpa"
    time, peak = process("decode", "en-us", ocean / "test", root / "words", *files)
    test = ja.read_corpus(ocean / "test")
    heard = {
        name: words for name, *words in map(str.split, (root / "words").read_text().splitlines())
    }
    errors = ja.word_errors(judge.references(test), [heard[u.id] for u in test])
    audio = sum(map(len, judge.samples(test))) / 32000
    print(
        f"ocean decoding: {audio / time:.1f} times real time, {peak:.2f} GB, errors {rate(errors)}"
    )


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as temporary:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = f"{temporary}/compiled"
        parts = {part.__name__: part for part in (training, large_task)}
        for name in sys.argv[1:] or parts:
            parts[name](data_folder(), Path(temporary))
