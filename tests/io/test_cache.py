"""Cached features serve only the code that made them."""

import shutil

import numpy as np
from numpy.testing import assert_array_equal

import jaxadapt as ja
from jaxadapt.io import cache


def test_features_that_other_code_made_are_not_served(tmp_path, monkeypatch):
    source = shutil.copytree(cache._SOURCE, tmp_path / "jaxadapt")
    monkeypatch.setattr(cache, "_SOURCE", source)
    monkeypatch.setattr(cache, "code_digest", cache.code_digest.__wrapped__)
    (tmp_path / "a.wav").touch()
    utterance, features = ja.Utterance("a", "s", tmp_path / "a.wav"), np.ones((2, 3))

    def opened():
        return cache.FeatureCache(tmp_path / "cache", ja.Frontend())

    opened().put(utterance, features)
    assert_array_equal(opened().get(utterance), features)
    with (source / "features/mfcc.py").open("a") as file:
        file.write("FLOOR = 1\n")
    assert opened().get(utterance) is None
    opened().put(utterance, features)
    monkeypatch.setattr(cache, "_version", lambda _: "99")
    assert opened().get(utterance) is None
