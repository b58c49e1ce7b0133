import pickle
import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja

from .kaldi_peer import read_matrices, write_archive

RNG = np.random.default_rng(0)
FEATURES = {"a": np.float32(RNG.normal(size=(12, 3))), "b": np.float32(RNG.normal(size=(9, 3)))}


def htk_file(x, order=">", compressed=False):
    kind, rows, body = 6, len(x), x.astype(f"{order}f4").tobytes()
    if compressed:
        scale = 2 * 32767 / np.ptp(x, 0)
        offset = (x.max(0) + x.min(0)) * scale / 2
        codes = np.round(x * scale - offset).astype(f"{order}i2")
        body = np.array([scale, offset], f"{order}f4").tobytes() + codes.tobytes() + b"cs"
        kind, rows = 0o12006, rows + 4
    return struct.pack(f"{order}iihh", rows, 100_000, len(body) // rows, kind) + body


def assert_holds(path, expected, atol=0):
    found = dict(ja.read_features(path))
    assert list(found) == list(expected)
    for name, values in found.items():
        assert values.dtype == np.float32
        assert_allclose(values, expected[name], atol=atol)


@pytest.mark.parametrize(
    ("form", "atol"),
    [
        ("binary", 0),
        ("double", 0),
        ("text", 1e-6),
        ("kSpeechFeature", 0.05),
        ("kTwoByteAuto", 1e-4),
        ("kOneByteAuto", 0.02),
    ],
)
def test_kaldi_archives_and_scripts(tmp_path, form, atol):
    write_archive(tmp_path / "f.ark", FEATURES, form)
    assert_holds(tmp_path / "f.ark", read_matrices(tmp_path / "f.ark"), 1e-6)
    assert_holds(tmp_path / "f.ark", FEATURES, atol)
    assert_holds(tmp_path / "f.scp", FEATURES, atol)
    (tmp_path / "part.scp").write_text("x f.ark:2[2:4,1:2]")
    assert_holds(tmp_path / "part.scp", {"x": FEATURES["a"][2:5, 1:]}, atol)


@pytest.mark.parametrize("form", ["binary", "text"])
def test_an_empty_matrix_in_an_archive(tmp_path, form):
    matrices = {"none": np.zeros((0, 0), np.float32)} | FEATURES
    write_archive(tmp_path / "f.ark", matrices, form)
    assert_holds(tmp_path / "f.ark", matrices, 1e-5)


def test_a_text_archive_may_start_with_a_whole_number(tmp_path):
    (tmp_path / "f.ark").write_bytes(b"u  [\r\n 0 1.5\r\n 2 3 ]\r\n")
    assert_holds(tmp_path / "f.ark", {"u": [[0, 1.5], [2, 3]]})


def test_nothing_is_run_or_unpickled(tmp_path):
    (tmp_path / "f.scp").write_text(f"a touch {tmp_path}/ran |")
    (tmp_path / "f.ark").write_bytes(b"a PKL" + pickle.dumps(FEATURES["a"]))
    np.save(tmp_path / "f.npy", np.array([FEATURES], object))
    for name, why in {
        "f.scp": "never run",
        "f.ark": "expected rows of numbers",
        "f.npy": "not NumPy",
    }.items():
        with pytest.raises(ja.InputError, match=f"{name}.*{why}"):
            list(ja.read_features(tmp_path / name))
    assert not (tmp_path / "ran").exists()


def test_numpy_files(tmp_path):
    np.savez_compressed(tmp_path / "f.npz", **FEATURES)
    np.save(tmp_path / "a.npy", np.float64(FEATURES["a"]))
    assert_holds(tmp_path / "f.npz", FEATURES)
    assert_holds(tmp_path / "a.npy", {"a": FEATURES["a"]})
    for values, why in (np.ones(3), "a row of numbers"), (np.full((1, 1), np.nan), "not finite"):
        np.save(tmp_path / "a.npy", values)
        with pytest.raises(ja.InputError, match=why):
            list(ja.read_features(tmp_path / "a.npy"))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compressed", [False, True])
def test_htk_files(tmp_path, order, compressed):
    (tmp_path / "a.mfc").write_bytes(htk_file(FEATURES["a"], order, compressed))
    assert_holds(tmp_path / "a.mfc", {"a": FEATURES["a"]}, 1e-4 * compressed)


def test_files_that_htk_wrote(data):
    ((_, bank),), ((_, x),) = (
        ja.read_features(data / f"formats/htk/test.wav.{kind}_htk.1") for kind in ("fbank", "fea")
    )
    assert bank.shape == (142, 23) and x.shape == (142, 39)
    # The second 13 columns are HTK's regression over five frames of the first 13.
    deltas = (x[3:-1] - x[1:-3] + 2 * (x[4:] - x[:-4]))[:, :13] / 10
    assert_allclose(x[2:-2, 13:26], deltas, atol=1e-4)
