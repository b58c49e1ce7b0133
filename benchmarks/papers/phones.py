"""What the experiments by phone errors share: the speech, its phones, and a bigram of them."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import jaxadapt as ja
from jaxadapt.corpus.extraction import corpus_features
from jaxadapt.corpus.packing import batches
from jaxadapt.corpus.transcripts import Transcribed, with_networks
from jaxadapt.language.ngram import END, START
from jaxadapt.language.segments import timings

from ..common import scratch


def read_speech(model: ja.Model, corpus: Iterable[ja.Utterance]) -> list[Transcribed]:
    return list(with_networks(model, corpus_features(model.frontend, corpus, {}), {}))


def timed_phones(model: ja.Model, speech: Sequence[Transcribed]) -> list[list[ja.Interval]]:
    """Each transcript's phones, in the pronunciations that forced alignment picks."""
    aligned = (x.aligned(model.mixtures, best=True) for x in batches(speech, model.topology))
    paths = (pair for x in aligned for pair in zip(x.networks, x.paths(), strict=True))
    return [
        timings(network, model.topology, model.frontend, path).phones for network, path in paths
    ]


def phones_said(model: ja.Model, speech: Sequence[Transcribed]) -> list[list[str]]:
    return [[phone.label for phone in own] for own in timed_phones(model, speech)]


def phone_bigram(model: ja.Model, said: Iterable[Sequence[str]]) -> Path:
    """Write a bigram of phones in ARPA format, with a half added to the count of every pair."""
    phones = [name for name in model.topology.phones if name != "SIL"]
    counts = Counter(dict.fromkeys(itertools.product([START, *phones], [*phones, END]), 0.5))
    counts.update(pair for own in said for pair in itertools.pairwise([START, *own, END]))
    histories, followers = Counter[str](), Counter[str]()
    for (first, second), count in counts.items():
        histories[first] += count
        followers[second] += count
    lines = ["\\data\\", f"ngram 1={len(phones) + 2}", f"ngram 2={len(counts)}"]
    lines += ["\\1-grams:", f"-99 {START}"]
    lines += [f"{math.log10(n / counts.total())} {name}" for name, n in followers.items()]
    lines += ["\\2-grams:"]
    lines += [f"{math.log10(n / histories[a])} {a} {b}" for (a, b), n in counts.items()]
    path = scratch() / "phones.arpa"
    path.write_text("\n".join([*lines, "\\end\\\n"]))
    return path
