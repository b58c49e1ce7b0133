"""MFA's layouts, its probabilities, and the zips that we make for it."""

import dataclasses
import itertools
import json
import math
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.cli.main import run
from jaxadapt.io.bundle import Bundle, read_bundle, write_files
from jaxadapt.io.kaldi.features import mfa_frontend
from jaxadapt.io.lexicon import format_lexicon, read_lexicon
from jaxadapt.training.schedule import initial_frontend

from .. import synthetic

WEIGHTED = "ab\t0.99\t0.2\t1.5\t0.8\tA B\ncad\t0.3\t0.9\t0.5\t1.1\tC A D\ncad\t1.0\tC D\nb\tB\n"


def triphones(projection="lda"):
    rng = np.random.default_rng(0)
    frontend = initial_frontend(ja.TrainOptions(features="mfa", projection=projection))
    topology = synthetic.tied_at_random(synthetic.topology(triphones=True), rng)
    states = topology.states.max() + 1
    mixtures = synthetic.mixtures(rng, states=states, streams=(39,))
    return ja.Model(frontend, mixtures, topology, synthetic.LEXICON)


@pytest.fixture(scope="module")
def packed(tmp_path_factory):
    ja.export_mfa(triphones(), path := tmp_path_factory.mktemp("mfa") / "tones.zip")
    return path


@pytest.mark.parametrize("projection", ["lda", "none"])
def test_an_exported_model_gives_the_same_features_and_likelihood(projection, tmp_path):
    model, text = triphones(projection), "cad b ab"
    model = dataclasses.replace(
        model,
        normalized=synthetic.mixtures(
            np.random.default_rng(1), states=len(model.mixtures.means), streams=(39,)
        ),
    )
    ja.save(model, tmp_path / "ours")
    assert run(["export", f"{tmp_path}/ours", f"{tmp_path}/theirs.zip"]) == 0
    back, audio = (
        ja.load_model(tmp_path / "theirs.zip"),
        synthetic.say(np.random.default_rng(0), text)[0],
    )
    features = ja.extract_features(model.frontend, audio)
    assert_allclose(ja.extract_features(back.frontend, audio), features, atol=2e-3)
    assert back.lexicon.entries == model.lexicon.entries
    for field in "mixtures", "normalized":
        scores = [
            ja.log_likelihood(getattr(m, field), m.graph(text), features / 9) for m in (model, back)
        ]
        assert_allclose(*scores, 1e-5)


def test_what_mfa_cannot_run_is_refused(tone_model, packed, tmp_path):
    with pytest.raises(ja.InputError, match="train with --features mfa"):
        ja.export_mfa(tone_model, tmp_path / "a.zip")
    with pytest.raises(ja.InputError, match="already exists"):
        ja.export_mfa(triphones(), packed)
    assert not list(tmp_path.iterdir())


def test_a_sphinx_folder_is_not_passed_off_as_a_zip(tone_model, tmp_path, capsys):
    ja.save(tone_model, tmp_path / "ours")
    assert run(["export", f"{tmp_path}/ours", f"{tmp_path}/a.zip"]) == 1
    assert not (tmp_path / "a.zip").exists()
    assert "train with --features mfa" in " ".join(capsys.readouterr().err.split())


def test_the_layout_of_version_3_4(packed, tmp_path):
    files = read_bundle(packed).files
    write_files(files, tmp_path / "acoustic")
    write_files({"north.dict": b"ab\tA B\n"}, tmp_path / "dictionary")
    write_files({"north/model.fst": b""}, tmp_path / "g2p")
    assert list(ja.load_model(tmp_path).lexicon.entries) == ["ab"]
    (tmp_path / "dictionary/south.dict").write_text("dc\tD C\n")
    with pytest.warns(ja.Notice, match="north.dict south.dict; choose one with --lexicon"):
        assert not ja.load_model(tmp_path).lexicon.entries
    meta = json.loads(files["meta.json"]) | {"dictionaries": {"default": "south"}}
    (tmp_path / "acoustic/meta.json").write_text(json.dumps(meta))
    with pytest.warns(ja.Notice, match="south.dict is used"):
        assert list(ja.load_model(tmp_path).lexicon.entries) == ["dc"]


@pytest.mark.parametrize(
    ("features", "version", "kinds"),
    [
        ({"use_voicing": True}, "3.0.0", ()),
        ({"use_pitch": True, "use_voicing": False}, "3.0.0", ("normalized",)),
        ({"use_pitch": True}, "2.0.0rc4", ("voicing", "normalized", "delta")),
        ({"use_pitch": True, "use_energy": True, "max_f0": 500}, "3.1", ("voicing", "normalized")),
    ],
)
def test_pitch_is_set_up_as_in_mfa(features, version, kinds, tmp_path):
    meta, dim = {"features": features, "version": version}, 3 * (13 + len(kinds))
    frontend = mfa_frontend(Bundle(tmp_path, {}), meta, dim, tmp_path)
    assert frontend.pitch == kinds and frontend.pitch_range[1] == features.get("max_f0", 800)


def test_probabilities_weigh_every_path_as_in_mfa(packed, tmp_path):
    """With scores of 0 and no more frames than states, a path has only its weights."""
    files = dict(read_bundle(packed).files)
    pauses = {"silence_probability": 0.3, "initial_silence_probability": 0.8}
    pauses |= {"final_silence_correction": 2.0, "final_non_silence_correction": 0.6}
    files["meta.json"] = json.dumps(json.loads(files["meta.json"]) | pauses).encode()
    write_files(files | {"words.dict": WEIGHTED.encode()}, tmp_path)
    model = ja.load_model(tmp_path)
    graph, totals = model.graph("ab cad b"), {}
    words = [
        [(2, 0.99, 0.2, 1.5, 0.8)],
        [(3, 0.3, 0.9, 0.5, 1.1), (2, 1, 0.3, 1, 1)],
        [(1, 1, 0.3, 1, 1)],
    ]
    for ways, paused in itertools.product(
        itertools.product(*words), itertools.product([0, 1], repeat=4)
    ):
        chances = [0.8, *(way[2] for way in ways)]
        factors = [2 * (p if x else 1 - p) for p, x in zip(chances, paused, strict=True)]
        factors += [way[1] * way[3 if x else 4] for way, x in zip(ways, paused, strict=False)]
        phones = sum(way[0] for way in ways) + sum(paused)
        weight = 10 * math.log(math.prod(factors) * (1 if paused[-1] else 0.6)) + 5 * math.log(0.5)
        totals.setdefault(phones, []).append(weight + phones * math.log(0.3 * 0.2 * 0.4))
    graph = dataclasses.replace(graph, loops=np.full_like(graph.loops, -np.inf))
    for phones, weights in totals.items():
        found = ja.forward(graph, np.zeros((30, len(model.mixtures.means)), np.float32), 3 * phones)
        assert found == pytest.approx(np.logaddexp.reduce(weights), abs=1e-2)


def test_a_dictionary_is_written_as_it_was_read(packed, tmp_path):
    (path := tmp_path / "words.dict").write_text(WEIGHTED)
    ja.export_model(model := ja.load_model(packed, path), tmp_path / "out")
    assert (tmp_path / "out/lexicon.dic").read_text() == WEIGHTED
    assert "final.mdl" in zipfile.ZipFile(tmp_path / "out.zip").namelist()[0]
    ja.save(model, tmp_path / "ours")
    assert format_lexicon(ja.load(tmp_path / "ours").lexicon, numbered=False) == WEIGHTED
    path.write_text("ab 12.0 A B\nb 3.0 B\n")
    with pytest.warns(ja.Notice, match="after 'ab' are not probabilities"):
        assert not read_lexicon(path).probabilities


def test_of_pronunciations_that_merge_the_likeliest_counts_and_is_exported(tmp_path):
    (path := tmp_path / "words.dict").write_text("ab 0.9 A0 B\nab 0.1 A1 B\nb B\n")
    model = triphones().with_lexicon(read_lexicon(path))
    assert model.lexicon.weighted("ab", model.topology) == {(0, 1): (0.9,)}
    ja.export_mfa(model, tmp_path / "out.zip")
    assert (tmp_path / "out.dict").read_text() == "ab\t0.9\tA B\nb\tB\n"
