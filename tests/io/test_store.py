import json
import shutil
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jaxadapt as ja
from jaxadapt.adapt.change import Watch

from .. import synthetic

VERSION_1 = Path(__file__).parents[1] / "fixtures/version-1"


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


def assert_same(a, b):
    assert type(a) is type(b)
    if isinstance(a, ja.Model):
        assert a.lexicon.entries == b.lexicon.entries
        a, b = ((m.frontend, m.mixtures, vars(m.topology)) for m in (a, b))
    assert eqx.tree_equal(a, b, typematch=False)


@pytest.mark.parametrize("kind", list(things()))
def test_round_trip_and_version_1(kind, tmp_path):
    ja.save(things()[kind], tmp_path / "x")
    assert_same(ja.load(tmp_path / "x"), things()[kind])
    assert_same(ja.load(VERSION_1 / kind.replace(" ", "-")), things()[kind])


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
