import dataclasses
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxadapt as ja
from jaxadapt.io.lexicon import read_lexicon
from jaxadapt.language.arcs import Shape, pad_graph
from jaxadapt.language.lexicon import Lexicon
from jaxadapt.language.network import expand
from jaxadapt.language.tokens import Reading, Word, read_text
from jaxadapt.language.topology import Position
from jaxadapt.language.transcript import fewest_frames, transcript_network

from .. import reference, synthetic


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("skips", [False, True])
@pytest.mark.parametrize("text", ["b", "cad b cad", "ab dc"])
def test_a_transcript_sums_over_pronunciations_pauses_and_contexts(text, skips, tied):
    rng, words, tokens = np.random.default_rng(0), text.split(), read_text(text, synthetic.LEXICON)
    topology = synthetic.topology(triphones=True, skips=skips)
    topology = synthetic.tied_at_random(topology, rng) if tied else topology
    scores = np.float32(rng.normal(0, 1, (36, topology.states.size)))
    each = [
        reference.chain_score(topology, units, scores) + weight
        for units, weight in reference.readings(topology, synthetic.LEXICON, words)
    ]
    graph = expand([transcript_network(tokens, synthetic.LEXICON, topology)], topology)
    assert_allclose(
        ja.forward(graph, scores), logsumexp(each) - (len(words) + 1) * np.log(2), atol=1e-4
    )
    needed = fewest_frames(tokens, synthetic.LEXICON, topology)
    assert ja.forward(graph, scores, needed - 1) == -np.inf < ja.forward(graph, scores, needed)


def test_optional_words_and_rival_readings_sum_over_their_sentences():
    topology, lexicon = synthetic.topology(triphones=True), synthetic.LEXICON
    scores = np.float32(np.random.default_rng(0).normal(0, 1, (30, topology.states.size)))
    choices = [["", "b"], ["ab dc", "cad"], ["", "dc"], ["b", ""]]

    def total(tokens):
        graph = expand([transcript_network(tokens, lexicon, topology)], topology)
        return ja.forward(pad_graph(graph, Shape(256, 1, ((8, 128),) * 3)), scores)

    each = [total(read_text(" ".join(texts), lexicon)) for texts in itertools.product(*choices)]
    tokens = [[Reading(list(map(Word, text.split()))) for text in own] for own in choices]
    assert_allclose(total(tokens), logsumexp(each), atol=1e-4)


def test_missing_triphones_back_off():
    full = synthetic.topology(triphones=True)
    contexts = np.array([[Position.BEGIN, 0, 1, 2], [Position.END, 1, 0, 4]])
    units = dataclasses.replace(
        full, contexts=contexts, states=full.states[:7], matrices=full.matrices[:7]
    ).units
    assert units[Position.BEGIN, 0, 1, 2] == units[Position.INTERNAL, 0, 1, 2] == 5
    assert units[Position.END, 1, 0, 3] == 6
    assert units[Position.INTERNAL, 1, 0, 3] == 1


@pytest.mark.parametrize("case", [str.lower, str.upper])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Hello, world!", "hello world"),
        ("one,two", "one two"),
        ("“Don’t” — 'one'…", "don't one"),
        ("<s> one(2) <sil> [noise] two </s>", "one [noise] two"),
        ("x-ray, one-two a.m., 'em", "x-ray one two a.m. 'em"),
        ("Cafe\u0301.", "café"),
    ],
)
def test_words_are_found(text, expected, case):
    words = ["hello", "world", "one", "two", "don't", "x-ray", "a.m.", "'em", "[noise]", "café"]
    lexicon = Lexicon({case(word): (("A",),) for word in words})
    assert lexicon.tokenize(text) == case(expected).split()


def test_lexicon_styles(tmp_path):
    path = tmp_path / "words.dic"
    path.write_text(
        ";;; comment\n# too\na A\na(2) B # note\nb 0.5 B\nb 1.0 0.2 1.1 A0 B\nb B\nbare\nq Q A\n"
    )
    with pytest.warns(ja.Notice, match=r"words.dic, line 8: 'bare' has no phones"):
        lexicon = read_lexicon(path)
    assert lexicon.entries == {
        "a": (("A",), ("B",)),
        "b": (("B",), ("A0", "B")),
        "q": (("Q", "A"),),
    }
    assert lexicon.phones("b", synthetic.topology()) == [(1,), (0, 1)]
    with pytest.raises(ja.InputError, match="'q' has phones that the model lacks: Q"):
        lexicon.phones("q", synthetic.topology())
