"""Word errors that add."""

import numpy as np
import pytest

import jaxadapt as ja


def test_the_sum_is_that_of_the_joined_utterances():
    rng = np.random.default_rng(0)
    words = rng.integers(1, 9, 30)
    missed = rng.integers(words + 1)
    references = [["a"] * n for n in words]
    hypotheses = [["a"] * n for n in words - missed]
    edges = [(0, 0), (0, 7), (7, 8), (8, 30)]
    parts = [ja.word_errors(references[a:b], hypotheses[a:b]) for a, b in edges]
    total = sum(parts)
    assert total == parts[1] + parts[2] + parts[3] == ja.word_errors(references, hypotheses)
    assert (total.words, total.deletions) == (words.sum(), missed.sum())

    rng = np.random.default_rng(0)
    draws = np.array([rng.integers(30, size=30) for _ in range(1000)])
    rates = 100 * missed[draws].sum(1) / words[draws].sum(1)
    assert total.interval == pytest.approx(np.percentile(rates, [2.5, 97.5]))
    assert parts[0].interval == (0, 0)
    with pytest.raises(TypeError):
        total + 1
