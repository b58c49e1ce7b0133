"""Every way of `decode --adapt` lowers the word errors of a distant voice."""

import typing

import pytest

import jaxadapt as ja
from jaxadapt.options.decode import Adaptation

from .. import synthetic


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    return ja.read_corpus(synthetic.write_corpus(tmp_path_factory.mktemp("d"), {"s": 1.15}, 6))


@pytest.fixture(scope="module")
def unadapted(tone_model, corpus):
    return ja.decode_corpus(tone_model, corpus).errors.rate


@pytest.mark.parametrize("way", typing.get_args(Adaptation)[1:])
def test_it_helps(way, tone_model, corpus, unadapted, tmp_path):
    options = {"bank": tmp_path / "bank"} if way == "bank" else {}
    if options:
        others = synthetic.write_corpus(tmp_path / "others", {"a": 0.95, "b": 1.12}, 4, seed=1)
        ja.build_bank(tone_model, others, options["bank"])
    assert ja.decode_corpus(tone_model, corpus, adapt=way, **options).errors.rate < unadapted
