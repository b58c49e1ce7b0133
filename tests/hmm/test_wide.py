"""What only the wide layout has. Its sums, paths and derivatives are tested with the lattice's."""

import dataclasses
import functools

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxadapt as ja
from benchmarks.common import loops
from jaxadapt.hmm.wide import wide_gigabytes

from .. import synthetic
from .test_expectation import assert_sums, corpus, model_of, packed
from .test_expectation import small_batches as small_batches

WIDE = ja.Pruning(parallel=True)


@pytest.fixture(scope="module")
def spoken(tone_model, tmp_path_factory):
    """Three utterances, of which one has a word that the lexicon lacks."""
    first, *others = ja.read_corpus(synthetic.write_corpus(tmp_path_factory.mktemp("a"), {"s": 1}))
    first = dataclasses.replace(first, text=first.text.replace(" ", " zq ", 1))
    with pytest.warns(ja.Notice, match="zq"):
        return ja.batch_speakers(tone_model, [first, *others[:2]])[0]


@pytest.mark.newest
@pytest.mark.parametrize("graph", ["transcripts", "grammar"])
@pytest.mark.slow
def test_unknown_words_and_shared_grammars_give_the_exact_result(tone_model, spoken, graph):
    if graph == "grammar":
        spoken = spoken.with_graph(ja.Grammar.phone_loop(tone_model).graph)
    both = [functools.partial(ja.e_step, tone_model.mixtures, spoken, pruning=WIDE)]
    both.append(functools.partial(ja.e_step, tone_model.mixtures, spoken, exact=True))
    wide, exact = (search() for search in both)
    assert_allclose(wide.alignment.log_likelihoods, exact.alignment.log_likelihoods, rtol=1e-5)
    assert_sums(wide.statistics, jax.tree.map(lambda x: x[None], exact.statistics))
    assert (wide.statistics.frames < wide.frames - 1) == (graph == "transcripts")
    assert_array_equal(*(search(best=True).alignment.path for search in both))


def test_a_survey_is_the_same_in_both_layouts(tone_model, spoken, monkeypatch):
    sketch = ja.Grammar.from_ngram(tone_model).sketch
    found = []
    for layout in "lattice", "wide":
        monkeypatch.setenv("JAXADAPT_LAYOUT", layout)
        traced_anew = jax.jit(functools.partial(ja.survey.__wrapped__, tone_model.mixtures))
        found.append(traced_anew(spoken, sketch))
    assert found[0].words.max() > 0.5
    chex.assert_trees_all_close(*found, atol=1e-3)


def traced(utterances, longest, pruning=WIDE):
    """For two speakers with so many utterances of three tiles, but one of `longest` frames."""
    model = model_of("continuous")
    speech = dataclasses.replace(
        packed(corpus(model, [3, 8])).speech,
        features=np.zeros((192 * utterances + longest, model.dim), np.float32),
        starts=np.zeros(utterances, np.int32),
        lengths=np.zeros(utterances, np.int32),
        spans=np.zeros((utterances, 2), np.int32),
        most_frames=longest,
    )
    each = jax.vmap(functools.partial(ja.e_step, model, pruning=pruning))
    return speech, jax.make_jaxpr(each)(jax.tree.map(lambda x: np.stack([x, x]), speech))


def test_its_steps_follow_the_longest_utterance_and_it_never_branches():
    few, many, long = (traced(*sizes)[1] for sizes in [(16, 512), (160, 512), (16, 2048)])
    assert loops(few)[0] == 0 and "cond[" not in str(few)
    assert loops(many)[1] < 1.1 * loops(few)[1]
    assert loops(long)[1] > 3 * loops(few)[1]


def test_an_accelerator_keeps_the_lattice_for_speech_beyond_its_memory(monkeypatch):
    monkeypatch.setenv("JAXADAPT_LAYOUT", "wide")
    short, program = traced(3, 576, None)
    assert wide_gigabytes(short) < 1 and loops(program)[0] == 0
    long, program = traced(3, 2**17, None)
    assert wide_gigabytes(long) > 1 and loops(program)[0] == 1
