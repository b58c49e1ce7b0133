"""Shifts of boundaries, learned from corrections whose cause is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja

PLANTED = {"A": 0.015, "B": -0.01, "C": 0.0, "D": 0.005}  # added to each one's start


def phones_at(edges, labels):
    return [
        ja.Interval(*x) for x in zip(edges[:-1].tolist(), edges[1:].tolist(), labels, strict=True)
    ]


def sentence(rng, planted=1.0, noise=0.003):
    """Thirty phones as they were aligned, and as they were corrected."""
    labels = rng.choice(list(PLANTED), 30).tolist()
    edges = rng.uniform(0.08, 0.15, 31).cumsum()
    moves = planted * np.append([PLANTED[x] for x in labels], 0) + rng.normal(0, noise, 31)
    return phones_at(edges, labels), phones_at(edges + moves, labels)


def test_planted_shifts_are_found_through_wild_moves_and_changed_phones():
    for rng in map(np.random.default_rng, range(20)):
        pairs = [sentence(rng) for _ in range(6)]
        for _, own in pairs:
            own[5] = own[5]._replace(label="X")
            own[9:11] = [own[9]._replace(end=own[10].end)]
            own[15] = own[15]._replace(start=own[15].start + 0.05)
        shifts = ja.learn_shifts(pairs)
        found, right = sentence(rng, noise=0)
        (moved,) = shifts.apply([ja.TimedText(phones=found)])
        assert_allclose(
            [x.start for x in moved.phones[1:]], [x.start for x in right[1:]], atol=0.004
        )
        assert shifts.after < 0.7 * shifts.before


def test_moves_at_random_are_not_learned():
    rng = np.random.default_rng(0)
    learned = [ja.learn_shifts(sentence(rng, 0, 0.015) for _ in range(3)) for _ in range(20)]
    assert not any(x.weights for x in learned)
    # The mean of a normal variable's size is 0.8 of its deviation.
    assert np.mean([x.before for x in learned]) == pytest.approx(0.012, abs=0.001)


@pytest.mark.parametrize("phones", [0, 1, 30])
def test_nothing_is_learned_where_nothing_was_moved(phones):
    found = sentence(np.random.default_rng(0))[0][:phones]
    assert ja.learn_shifts([(found, found)]) == ja.Shifts({}, phones + bool(phones), 0, 0)


def test_no_shift_reorders_or_erases_a_phone_or_leaves_the_recording():
    for rng in map(np.random.default_rng, range(20)):
        edges = np.append(0, rng.choice([0.01, 0.02, 0.3], 12).cumsum()).round(6)
        phones = phones_at(edges, rng.choice(list(PLANTED), 12).tolist())
        # Three utterances of one word. The first two touch, and the third follows a pause.
        texts = [
            ja.TimedText([ja.Interval(own[0].start, own[-1].end, "w")], own)
            for own in (phones[:4], phones[4:8], phones[9:])
        ]
        weights = {f"{side} of {x}": rng.normal() for side in ("start", "end") for x in PLANTED}
        a, b, c = moved = ja.Shifts(weights, 1, 0, 0).apply(texts, edges[-1])
        assert 0 <= a.words[0].start < a.words[0].end == b.words[0].start
        assert b.words[0].end < c.words[0].start < c.words[0].end <= edges[-1]
        for old, new in zip(texts, moved, strict=True):
            assert new.phones != old.phones
            assert new.words == [(new.phones[0].start, new.phones[-1].end, "w")]
            assert [x.end for x in new.phones[:-1]] == [x.start for x in new.phones[1:]]
            for x, y in zip(old.phones, new.phones, strict=True):
                assert x.label == y.label and y.end - y.start > 0.199 * (x.end - x.start)
