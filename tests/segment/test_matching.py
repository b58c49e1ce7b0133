"""Finding a text's words, in made-up fits whose truth is known."""

import itertools

import numpy as np
import pytest

from jaxadapt.segment.anchors import best_chain
from jaxadapt.segment.matching import match_words

pytestmark = pytest.mark.optimised


def made_up_fits(rng, steps):
    """The phone that is said has 0, and the others what wrong ones have. 40 is a pause."""
    fits = -rng.uniform(0.4, 1.5, (len(steps), 41)).astype(np.float32)
    fits[np.arange(len(steps)), steps] = 0
    return fits


def found_rightly(count, said, told):
    """The share of shared words at their place, the others found, and the untranscribed share."""
    rng = np.random.default_rng(0)
    ways = [tuple(rng.integers(40, size=rng.integers(2, 7))) for _ in range(count)]
    sizes = [2 * len(ways[i]) + 2 for i in said]
    starts = dict(zip(said, np.cumsum([0, *sizes]), strict=False))  # of a word said twice, the last
    fits = made_up_fits(rng, np.concatenate([np.repeat([*ways[i], 40], 2) for i in said]))
    found = match_words(fits, [ways[i] for i in told], False)
    timed = {told[word]: start for word, start, _ in found.words}
    right = [abs(timed.get(i, -9) - starts[i]) <= 1 for i in set(said) & set(told)]
    untranscribed = sum(2 * len(ways[i]) for i in set(said) - set(told))
    return (
        np.mean(right or [1]),
        len(timed) - sum(right),
        found.untranscribed.sum() / max(untranscribed, 1),
    )


def test_one_side_of_an_interview_is_found_in_short_turns():
    rng = np.random.default_rng(0)
    ways = [tuple(rng.integers(20, size=4)) for _ in range(120)]
    turns = (
        np.r_[np.ravel(ways[i : i + 5]), 40, rng.integers(20, 40, 45), 40] for i in range(0, 120, 5)
    )
    found = match_words(made_up_fits(rng, np.concatenate([*turns]).repeat(3)), ways, False)
    assert found.words[:, 0].tolist() == [*range(120)]


@pytest.mark.parametrize(
    ("untranscribed", "unspoken"),
    [((0, 0), (0, 0)), ((0, 300), (900, 2400)), ((400, 440), (0, 380)), ((2700, 3000), (5, 25))],
)
def test_words_are_found_across_long_gaps_of_either_kind(untranscribed, unspoken):
    said, told = ([i for i in range(3000) if i not in range(*x)] for x in (unspoken, untranscribed))
    right, wrong, other_speech = found_rightly(3000, said, told)
    assert right > 0.998 and wrong <= 3
    assert other_speech == pytest.approx(float(untranscribed != (0, 0)), 0.05)


def test_a_teaser_from_later_on_costs_no_words():
    right, wrong, _ = found_rightly(1200, [*range(900, 1000), *range(1200)], range(1200))
    assert (right, wrong) == (1, 0)


def test_a_chapter_is_found_in_its_whole_book():
    right, wrong, _ = found_rightly(30_000, range(21_000, 21_400), range(30_000))
    assert right > 0.99 and wrong <= 3


def test_another_text_is_not_found():
    assert found_rightly(1200, range(600), range(600, 1200))[1] <= 3


def test_a_chain_of_strong_runs_is_the_strongest_that_is_in_order():
    """They are so strong that jumps decide nothing, and all subsets are tried."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        firsts = rng.integers(100, size=(8, 2))[:, [0, 1, 1]]
        stops, strengths = firsts + 15, 1000.0 * 2 ** rng.permutation(8)
        order = np.argsort(firsts[:, 2]).tolist()
        subsets = (x for count in range(9) for x in itertools.combinations(order, count))
        valid = [x for x in subsets if np.all(firsts[[*x[1:]]] >= stops[[*x[:-1]]])]
        best = max(valid, key=lambda x: strengths[[*x]].sum())
        assert best_chain(firsts, stops, strengths, np.full(3, 200)) == list(best)
