"""Watanabe and Nakamura's table: unsupervised adaptation of en-us to the readers of `libri`.

python -m benchmarks.papers.kalman [READERS]

It prints the table so far after each reader. Their twenty utterances are one stream.
"""

import collections
import functools
import itertools
import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxadapt as ja
from jaxadapt.corpus.extraction import Features, corpus_features
from jaxadapt.io.corpus import by_speaker
from jaxadapt.language.grammar import Language
from jaxadapt.language.network import PAUSE, Builder, Network, inner_units
from jaxadapt.language.ngram import END, Bigram
from jaxadapt.recipes.recognize.recognizer import Recognized
from jaxadapt.recipes.recognize.word_errors import WordErrors
from jaxadapt.runtime.threads import parallel_map

from .. import judge
from ..common import data_folder, machine, paired

ALL = 20  # utterances in a stream
CHUNK = 4  # utterances, or about 50 seconds
LANGUAGE_WEIGHT = 6.0


class System(NamedTuple):
    options: dict[str, Any]  # of a `Stream`, with our defaults for the rest
    chunk: int = CHUNK
    batch_start: bool = False


SYSTEMS = {
    "batch MLLR": System({"update": "mllr"}, ALL),
    "batch MAP": System({"update": "map"}, ALL),
    "batch MLLR + MAP": System({"update": "mllr+map"}, ALL),
    "batch MLLR + MAP, batch start": System({"update": "mllr+map"}, ALL, batch_start=True),
    "incremental MLLR": System({"update": "mllr"}),
    "incremental MLLR, batch start": System({"update": "mllr"}, batch_start=True),
    "incremental MLLR, chunks of 1": System({"update": "mllr"}, 1),
    "incremental MAP": System({"update": "map"}),
    "incremental MLLR + MAP": System({"update": "mllr+map"}),
    "Kalman, bias": System({"structure": "bias"}),
    "Kalman, MLLR": System({}),
    "Kalman, MLLR, batch start": System({}, batch_start=True),
    "Kalman, MLLR, chunks of 1": System({}, 1),
}
BASELINES = "batch MLLR + MAP", "incremental MLLR + MAP"
PAIRS = [
    ("Kalman, MLLR, batch start", "batch MLLR + MAP, batch start"),
    ("Kalman, MLLR, batch start", "incremental MLLR, batch start"),
    ("Kalman, MLLR, chunks of 1", "incremental MLLR, chunks of 1"),
]


def as_in_the_paper(options: dict[str, Any]) -> dict[str, Any]:
    """Every frame counts, MLLR has no prior, u0 is 10, and adaptation never restarts."""
    update = options.get("update", "kalman")
    options = options | {"best_path": True}
    if update != "map":
        options |= {"prior": 0.0, "min_frames": 0.0}
    if update == "kalman":
        options |= {"u0": 10.0, "no_restart": True}
    return options


class WordLoop(ja.Grammar):
    """A unigram with no contexts across words. With them it would have ten times the states."""

    @functools.cached_property
    def network(self) -> Network:
        language = self.language
        topology = self.model.topology
        builder = Builder(topology)
        between = builder.junction()

        def add(nodes: list[int], score: float) -> None:
            builder.arcs += [(*pair, 0.0) for pair in itertools.pairwise(nodes)]
            builder.connect([between], nodes[:1], score)
            builder.connect(nodes[-1:], [between])
            builder.start(nodes[:1], score)
            builder.end(nodes[-1:])

        add([builder.phone(topology.silence, PAUSE)], 0.0)
        for index, (word, pronunciations) in enumerate(language.pronunciations.items()):
            for phones in pronunciations:
                units = [phones[0], *inner_units(topology, phones), phones[-1]][: len(phones)]
                nodes = [builder.phone(units[0], index), *map(builder.phone, units[1:])]
                add(nodes, language.word_score("", word))
        return builder.network(language.pronunciations)


class ClosedRecognizer(ja.Recognizer):
    """An exact search of one reader's own words. Systems share the searches that are the same."""

    def __init__(self, model: ja.Model, said: Sequence[Sequence[str]]) -> None:
        counts = collections.Counter(word.lower() for words in said for word in [*words, END])
        unigrams = {word: math.log(count / counts.total()) for word, count in counts.items()}
        known = (word for word in counts if word != END and model.lexicon.find(word))
        pronunciations = {word: model.lexicon.phones(word, model.topology) for word in known}
        language = Language(Bigram(unigrams, {}, {}), pronunciations, LANGUAGE_WEIGHT, 0.0)
        self.model = model
        self.grammar = WordLoop(model, language)
        self.graph = jax.device_put(self.grammar.graph)
        self.fillers = set(model.filler_words().entries)
        self.pruned = False
        self.done: dict[tuple, Recognized] = {}

    def search(
        self,
        features: Sequence[Features],
        mixtures: ja.Mixtures | None = None,
        weigh: bool = False,
        **_: Any,
    ) -> Recognized:
        means = hash(np.asarray((mixtures or self.model.mixtures).means).tobytes())
        search = super().search

        def one(frames: Features) -> Recognized:
            key = means, hash(frames.tobytes()), weigh
            if key not in self.done:
                self.done[key] = search([frames], mixtures, weigh)
            return self.done[key]

        each = list(parallel_map(one, features))
        scores = np.concatenate([x.log_likelihoods for x in each])
        return Recognized([x.words[0] for x in each], scores, [x.batches[0] for x in each])


def follow(recognizer: ja.Recognizer, system: System, features: list[Features]) -> list[list[str]]:
    """The words of each utterance, after adapting on its chunk."""
    stream = ja.Stream(recognizer, **system.options)
    state = stream.batch_start(features) if system.batch_start else stream.init()
    words = []
    for start in range(0, len(features), system.chunk):
        heard, state = stream.advance(state, features[start : start + system.chunk])
        words += heard.words
    return words


def one_reader(model: ja.Model, utterances: list[ja.Utterance]) -> dict[tuple, WordErrors]:
    """By settings and system."""
    said = judge.references(utterances)
    recognizer = ClosedRecognizer(model, said)
    features = [x for _, x in corpus_features(model.frontend, utterances, {})]
    heard = {("both", "unadapted"): recognizer.search(features).words}
    for name, system in SYSTEMS.items():
        papers = system._replace(options=as_in_the_paper(system.options))
        heard["paper's", name] = follow(recognizer, papers, features)
        heard["ours", name] = follow(recognizer, system, features)
    return {key: ja.word_errors(said, words) for key, words in heard.items()}


def report(errors: dict[tuple, WordErrors]) -> None:
    plain = errors["both", "unadapted"]
    print(f"unadapted: {plain.rate:.1f}, of {plain.words} words")
    print("WER; less unadapted; less the same settings'", "; ".join(BASELINES))
    for settings, name in itertools.product(["paper's", "ours"], SYSTEMS):
        own = errors[settings, name]
        others = plain, *(errors[settings, baseline] for baseline in BASELINES)
        print(f"  {settings}, {name}: {own.rate:.1f}", *(paired(own, x) for x in others), sep="; ")
    for settings, (name, other) in itertools.product(["paper's", "ours"], PAIRS):
        difference = paired(errors[settings, name], errors[settings, other])
        print(f"  {settings}, {name} less {other}: {difference}")
    for name in "Kalman, MLLR", "Kalman, MLLR, chunks of 1":
        difference = paired(errors["ours", name], errors["paper's", name])
        print(f"  {name}, ours less the paper's: {difference}", flush=True)


if __name__ == "__main__":
    print(machine())
    model = ja.load_model("en-us")
    corpus = [u for x in ("adapt", "test") for u in ja.read_corpus(data_folder() / "libri" / x)]
    readers = list(by_speaker(sorted(corpus, key=lambda u: u.id)).values())
    totals: dict[tuple, Any] = collections.defaultdict(int)
    for utterances in readers[: int(sys.argv[1]) if sys.argv[1:] else None]:
        for key, errors in one_reader(model, utterances).items():
            totals[key] += errors
        report(totals)
