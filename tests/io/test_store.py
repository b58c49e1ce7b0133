import dataclasses
import json
import shutil
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jaxadapt as ja
from jaxadapt.adapt.change import Watch
from jaxadapt.io.bank import sum_speakers
from jaxadapt.language.lexicon import Lexicon
from jaxadapt.language.topology import ContextTree

from .. import synthetic

VERSION_1 = Path(__file__).parents[1] / "fixtures/version-1"
VERSION_2 = VERSION_1.with_name("version-2")
VERSION_3 = VERSION_1.with_name("version-3")
VERSION_4 = VERSION_1.with_name("version-4")


def things():
    """Exact in binary, so that they are the same on every machine. The fixtures hold these."""
    ramp = np.arange(15 * 2 * 3, dtype=np.float32).reshape(15, 2, 3) / 8
    mixtures = ja.Mixtures(ramp, ramp + 1, np.full((15, 2, 2), 0.5, np.float32), streams=(1, 2))
    frontend = ja.Frontend(
        cepstra=2,
        layout="1s_c_d",
        normalize_mean="speaker",
        projection=np.eye(3, 4, dtype=np.float32),
    )
    classes = np.arange(60, dtype=np.int32).reshape(15, 2, 2) % 2
    return {
        "model": ja.Model(frontend, mixtures, synthetic.topology(), synthetic.LEXICON),
        "statistics": synthetic.statistics_at(mixtures, ramp, 2.0),
        "transform": ja.Transform(ramp.reshape(-1, 3, 3)[:2], ramp[0], ramp[1], classes),
        "feature statistics": ja.FeatureStatistics(
            ramp.ravel()[:48].reshape(3, 4, 4), ramp[:2].reshape(3, 4), np.array(7, np.float32)
        ),
        "feature transform": ja.FeatureTransform(ramp.reshape(-1, 3, 3)[1], ramp[0, 0]),
        "kalman state": ja.kalman_init(mixtures, diagonal=True),
        "stream state": ja.StreamState(
            ja.kalman_init(mixtures), Watch(-1.5, 2.0, 3.0, 0.25), "abc"
        ),
    }


def newer_things():
    """Those that version 2 added. Its fixtures hold these, and its bank the eigenvoices."""
    model, count = things()["model"], len(synthetic.PHONES)
    symbols, classes = 1 + np.arange(count).repeat(4).reshape(-1, 4), np.zeros((6, 6), np.int16)
    starts = np.column_stack([np.arange(6) - 1, np.ones(6, int)]).clip(0)
    tree = ContextTree(symbols, count, classes, classes, starts, np.arange(count))
    frontend = ja.Frontend(
        cepstra=2,
        conventions="htk",
        energy="raw",
        energy_range=(0.5, 50.0),
        layout="regression",
        context=(),
    )
    topology = dataclasses.replace(model.topology, tees=(4,), tree=tree)
    return {
        "model": dataclasses.replace(model, frontend=frontend, topology=topology),
        "eigenvoices": ja.Eigenvoices(np.asarray(model.mixtures.means)[None]),
        "priors": ja.Priors(np.float32([1, 2]), 3.0, 4.0),
    }


def newest_model():
    """With what version 3 added. In its bank, the normalised statistics are twice the plain."""
    model = things()["model"]
    frontend = ja.Frontend(cepstra=2, layout="1s_c", pitch=("voicing",), pitch_range=(60.0, 400.0))
    topology = dataclasses.replace(model.topology, pauses=(0.25, 0.75, 1.0, 0.5))
    lexicon = Lexicon(model.lexicon.entries, {("cad", ("C", "D")): (0.5, 0.25, 2.0, 1.0)})
    return ja.Model(frontend, model.mixtures, topology, lexicon)


def stored_model():
    """With the front end that version 4 added."""
    frontend = ja.Frontend.stored(4, 12.5, projection=np.eye(3, 4, dtype=np.float32))
    return dataclasses.replace(things()["model"], frontend=frontend)


def assert_same(a, b):
    assert type(a) is type(b)
    if isinstance(a, ja.Model):
        assert a.lexicon.entries == b.lexicon.entries
        assert a.lexicon.probabilities == b.lexicon.probabilities
        a, b = ((m.frontend, m.mixtures, dataclasses.asdict(m.topology)) for m in (a, b))
    assert eqx.tree_equal(a, b, typematch=False)


@pytest.mark.parametrize("kind", list(things()))
def test_round_trip_and_version_1(kind, tmp_path):
    ja.save(things()[kind], tmp_path / "x")
    assert_same(ja.load(tmp_path / "x"), things()[kind])
    assert_same(ja.load(VERSION_1 / kind.replace(" ", "-")), things()[kind])


@pytest.mark.parametrize("kind", list(newer_things()))
def test_round_trip_and_version_2(kind, tmp_path):
    ja.save(newer_things()[kind], tmp_path / "x")
    for folder in tmp_path / "x", VERSION_2 / kind:
        assert_same(ja.load(folder), newer_things()[kind])


LATER = {
    VERSION_3 / "model": newest_model,
    VERSION_4 / "model": stored_model,
    VERSION_4 / "shifts": lambda: ja.Shifts(
        {"start of A": 0.25, "end of a pause": -0.5}, 7, 0.5, 0.25
    ),
}


@pytest.mark.parametrize("sample", LATER, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_round_trip_and_later_versions(sample, tmp_path):
    ja.save(LATER[sample](), tmp_path / "x")
    for folder in tmp_path / "x", sample:
        assert_same(ja.load(folder), LATER[sample]())


@pytest.mark.parametrize(("bank", "factor"), [(VERSION_1, 1), (VERSION_3, 2)])
def test_plain_statistics_stand_in_where_a_bank_has_no_normalised_ones(bank, factor):
    model, statistics = things()["model"], things()["statistics"]
    assert ja.Bank(model, bank / "bank").index.speakers == ("a",)
    found = sum_speakers(bank / "bank", np.ones(1), model.mixtures, normalized=True)
    assert_same(found, factor * statistics)


def test_a_version_2_bank_opens():
    model = things()["model"]
    expected = model.mixtures, newer_things()["eigenvoices"]
    assert eqx.tree_equal(ja.Bank(model, VERSION_2 / "bank").voices, expected, typematch=False)


@pytest.mark.parametrize("name", ["jaxadapt.json", "arrays.safetensors"])
def test_a_cut_file_is_named(name, tmp_path):
    folder = shutil.copytree(VERSION_1 / "model", tmp_path / "m")
    (folder / name).write_bytes((folder / name).read_bytes()[:-20])
    with pytest.raises(ja.InputError, match=f"{name}: cut short"):
        ja.load_model(folder)


def test_a_later_version_and_another_kind_are_refused(tmp_path):
    with pytest.raises(ja.InputError, match="holds a transform, not a Model"):
        ja.load_model(VERSION_1 / "transform")
    header = shutil.copytree(VERSION_1 / "model", tmp_path / "m") / "jaxadapt.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"version": 99}))
    with pytest.raises(ja.InputError, match="version 99"):
        ja.load(tmp_path / "m")
