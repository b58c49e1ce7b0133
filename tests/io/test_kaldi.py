"""Kaldi's and MFA's models, against Kaldi's own results."""

import dataclasses
import itertools
import json
import shutil
import subprocess
import sys
import zipfile
from importlib import metadata

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.corpus.extraction import corpus_features
from jaxadapt.io.bundle import Bundle, read_bundle
from jaxadapt.io.kaldi.features import kaldi_frontend, mfa_frontend
from jaxadapt.io.kaldi.folder import read_kaldi
from jaxadapt.io.kaldi.mdl import parse_mdl
from jaxadapt.io.kaldi.stream import Stream
from jaxadapt.io.kaldi.tree import Tree
from jaxadapt.io.lexicon import read_lexicon
from jaxadapt.io.models import locate_model, own_lexicon
from jaxadapt.language.lexicon import Lexicon

from .damage import damaged
from .kaldi_peer import read_integers, read_matrices

ZIPS = "mono", "navajo", "g2p_202206", "g2p_2023"


@pytest.fixture(scope="module")
def root(data):
    return data / "kaldi"


@pytest.fixture(scope="module")
def english(root):
    return ja.load_model(root / "english", own_lexicon(locate_model("en-us")))


@pytest.fixture(scope="module")
def falk0(data):
    return [u for u in ja.read_corpus(data / "timit/speech") if u.speaker == "falk0"]


def best_pdfs(model, text, scores):
    grammar = ja.Grammar.from_text(model, text)
    path = ja.viterbi(grammar.graph, scores)
    return grammar, path, grammar.graph.emissions[path.states]


def test_english_has_kaldis_features_scores_and_path(english, root, falk0, tmp_path):
    names = "features_pass1", "features", "loglikes", "pdfs"
    first, second, scores, pdfs = (np.load(root / f"timit/falk0_sa1/{x}.npy") for x in names)
    assert_allclose(next(corpus_features(english.frontend, falk0, {}))[1], first, atol=1e-3)
    assert_allclose(ja.score(english.normalized, second), scores, atol=1e-3, rtol=1e-5)
    grammar, path, ours = best_pdfs(english, falk0[0].text, scores)
    assert np.mean(ours == pdfs) >= 0.98

    ja.write_kaldi_alignments({"sa1": (grammar, path)}, tmp_path / "ali.ark")
    ((name, ids),) = read_integers(tmp_path / "ali.ark").items()
    firsts = parse_mdl((root / "english/final.mdl").read_bytes(), root)[0].firsts
    states = np.array(list(firsts))[np.searchsorted(list(firsts.values()), ids, "right") - 1]
    assert name == "sa1" and np.array_equal(states[:, 2], ours)
    symbols = (root / "english/phones.txt").read_text().split()[::2]
    assert [symbols[x] for x, _ in itertools.groupby(states[:, 0])][1:3] == ["SH_B", "IY_E"]

    matrix = read_matrices(root / "timit/fmllr.ark")["falk0"]
    ja.write_kaldi_transforms(
        {"falk0": ja.FeatureTransform(matrix[:, :-1], matrix[:, -1])}, tmp_path / "t.ark"
    )
    written = (tmp_path / "t.ark").read_bytes()
    assert len(written) > matrix.nbytes and (root / "timit/fmllr.ark").read_bytes().startswith(
        written
    )


@pytest.mark.parametrize("name", ZIPS)
def test_mfa_has_kaldis_features_scores_and_path(name, root, falk0):
    folder = root / "mfa" / name
    lexicon = next(folder.glob("lexicon.dict"), None)
    model, features = ja.load_model(f"{folder}.zip", lexicon), np.load(folder / "features.npy")
    assert_allclose(
        ja.extract_features(model.frontend, ja.read_audio(falk0[0].path)), features, atol=1.5e-3
    )
    assert_allclose(
        ja.score(model.mixtures, features),
        scores := np.load(folder / "loglikes.npy"),
        atol=1e-3,
        rtol=1e-5,
    )
    if lexicon:
        assert (
            np.mean(best_pdfs(model, falk0[0].text, scores)[2] == np.load(folder / "pdfs.npy"))
            >= 0.98
        )
    for left, phone, right, state, pdf in np.loadtxt(folder / "tree_answers.txt", int):
        assert model.topology.states[model.topology.tree.unit(phone, left, right), state] == pdf


def test_the_production_tree_and_front_end(english, root, falk0):
    for left, phone, right, state, pdf in np.loadtxt(root / "timit/tree_answers.txt", int):
        assert english.topology.states[english.topology.tree.unit(phone, left, right), state] == pdf
    bundle = read_bundle(folder := root / "mfa/english_mfa")
    tree = Tree(*bundle.file("tree"), 110)
    for left, phone, right, state, pdf in np.loadtxt(folder / "tree_answers.txt", int).tolist():
        lefts, rights, pdfs = tree.answers(phone, [state])
        assert pdfs[lefts[left], rights[right], 0] == pdf
    frontend = mfa_frontend(bundle, json.loads(bundle.text("meta.json")), 40, folder)
    assert_allclose(
        ja.extract_features(frontend, ja.read_audio(falk0[0].path)),
        np.load(folder / "features.npy"),
        atol=1e-3,
    )


def test_other_options_match_kaldi_native_fbank(tmp_path):
    peer = pytest.importorskip("kaldi_native_fbank")
    audio = np.random.default_rng(0).integers(-999, 999, 3001).astype(np.float32)
    options = peer.MfccOptions()
    frame = options.frame_opts
    frame.dither, frame.samp_freq, frame.snip_edges, frame.window_type = 0, 8000, False, "hanning"
    options.mel_opts.high_freq, options.num_ceps = -200, 9
    online = peer.OnlineMfcc(options)
    online.accept_waveform(8000, audio.tolist())
    online.input_finished()
    files = {
        "mfcc.conf": b"--sample-frequency=8000 # Hz\n--snip-edges=false\n"
        b"--window-type=hanning\n--high-freq=-200\n--num-ceps=9",
        "cmvn_opts": b"--norm-means=false",
    }
    frontend = kaldi_frontend(Bundle(tmp_path, files), 27)
    expected = [online.get_frame(i) for i in range(online.num_frames_ready)]
    assert_allclose(ja.extract_features(frontend, audio / 32768)[:, :9], expected, atol=1e-3)
    slope = jax.grad(lambda a: ja.extract_features(frontend, np.pad(audio, 999) / 32768, a).var())(
        0.02
    )
    assert np.isfinite(slope) and slope != 0


def test_text_and_binary_agree_and_are_written_back(root, tmp_path):
    binary = read_bundle(root / "mfa/mono.zip")
    texts = {name: (root / f"mfa/mono/{name}.txt").read_bytes() for name in ("final.mdl", "tree")}
    models = [read_kaldi(x, Lexicon({})) for x in (binary, Bundle(root, binary.files | texts))]
    assert np.array_equal(*(model.topology.states for model in models))
    for number, model in enumerate(models):
        ja.export_model(model, tmp_path / f"same{number}")
        assert read_bundle(tmp_path / f"same{number}").files == model.origin.files
        moved = dataclasses.replace(model.mixtures, means=model.mixtures.means + 1)
        ja.export_model(model.with_mixtures(moved), out := tmp_path / f"moved{number}")
        assert_allclose(ja.load_model(out).mixtures.means, models[0].mixtures.means + 1, 1e-4, 1e-4)
        stream = Stream(data := (out / "final.mdl").read_bytes(), out)
        stream.offset = data.index(b"<GCONSTS> ") + 10
        assert stream.vector()[0] == pytest.approx(
            ja.score(moved, np.zeros((1, 39), "f"))[0, 0].item(), 1e-4
        )
    ja.save(models[0], tmp_path / "ours")
    assert eqx.tree_equal(*(vars(m.topology.tree) for m in (models[0], ja.load(tmp_path / "ours"))))


@pytest.mark.optimised
@pytest.mark.slow
def test_both_models_are_adapted_and_kaldi_reads_them(english, data, falk0, tmp_path):
    bundle = english.origin
    meta = {"features": {"high_frequency": 8000}, "version": "3.0.0"}
    with zipfile.ZipFile(tmp_path / "mfa.zip", "w") as archive:
        for name, content in {**bundle.files, "meta.json": json.dumps(meta)}.items():
            archive.writestr(f"english/{name}", content)
    report = ja.adapt_model(
        tmp_path / "mfa.zip", falk0, tmp_path / "out", lexicon=english.lexicon, method="map"
    )["falk0"]
    assert report.used == 10 and report.after > report.before + 1
    adapted, features = (
        ja.load_model(tmp_path / "out/falk0.zip"),
        data / "kaldi/timit/falk0_sa1/features.npy",
    )
    assert adapted.origin.files["tree"] == bundle.files["tree"]
    ((_, matrix),) = read_matrices(tmp_path / "out/falk0/trans.ark").items()
    theirs = read_matrices(data / "kaldi/timit/fmllr.ark")["falk0"]
    assert (
        np.corrcoef(*((x - np.eye(40, 41))[:, :40].ravel() for x in (matrix, theirs)))[0, 1] > 0.5
    )
    if not list(metadata.distributions(name="kaldi-active-grammar")):
        pytest.skip("needs the peer: install kaldi-active-grammar")
    for name, field in ("final.mdl", "normalized"), ("final.alimdl", "mixtures"):
        command = [
            sys.executable,
            data / "../tools/kaldi_judge.py",
            tmp_path / "out/falk0" / name,
            features,
            tmp_path / "scores.npy",
        ]
        subprocess.run(command, check=True)
        scores, before = (
            ja.score(getattr(m, field), np.load(features)) for m in (adapted, english)
        )
        assert_allclose(scores, np.load(tmp_path / "scores.npy"), atol=1e-3, rtol=1e-5)
        assert np.abs(scores - before).max() > 1


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "conf/mfcc.conf",
            lambda x: x + b"--htk-compat=true",
            "htk-compat true is not implemented",
        ),
        ("conf/mfcc.conf", lambda x: x + b"--lpc-order=12", "option lpc-order is not implemented"),
        ("conf/mfcc.conf", lambda x: x + b"--num-ceps=10", "final.mat.*pitch"),
        ("final.mdl", lambda x: x.replace(b"<DIMENSION>", b"<Nnet3>"), "neural model"),
        ("final.mdl", lambda x: x + bytes(9), "9 bytes follow its end"),
        ("phones.txt", lambda x: x[:400], "phones.txt"),
        ("meta.json", lambda _: b'{"features": {"ivectors": true}}', "ivectors True is not"),
    ],
)
def test_what_we_lack_is_refused_by_name(name, change, message, english, root):
    files = english.origin.files
    with pytest.raises(ja.InputError, match=message):
        read_kaldi(Bundle(root, {**files, name: change(files.get(name))}), Lexicon({}))


def test_files_of_different_models_and_hostile_zips_are_refused(english, root, tmp_path):
    files = read_bundle(root / "mfa/g2p_202206.zip").files
    for name in "tree", "final.alimdl":
        with pytest.raises(ja.InputError, match=f"/{name}: "):
            read_kaldi(Bundle(root, {**files, name: english.origin.files[name]}), Lexicon({}))
    with zipfile.ZipFile(shutil.copy(root / "mfa/mono.zip", tmp_path / "a.zip"), "a") as archive:
        archive.writestr("mono_model/../../x", "")
    with zipfile.ZipFile(shutil.copy(root / "mfa/mono.zip", tmp_path / "b.zip"), "a") as archive:
        archive.writestr("mono_model/huge", "")
        archive.infolist()[-1].file_size = 2**31
    (tmp_path / "c.zip").write_bytes((root / "mfa/mono.zip").read_bytes()[:-99])
    for name, message in (
        ("a", "leads out"),
        ("b", "huge .* over the limit"),
        ("c", "not a whole zip"),
    ):
        with pytest.raises(ja.InputError, match=f"{name}.zip: .*{message}"):
            ja.load_model(tmp_path / f"{name}.zip")


@pytest.mark.filterwarnings("ignore::jaxadapt.Notice")
@pytest.mark.parametrize(
    "name",
    [
        "final.mdl",
        "final.alimdl",
        "tree",
        "lda.mat",
        "meta.json",
        "phones.txt",
        "final.mdl.txt",
        "tree.txt",
        "meta.yaml",
    ],
)
def test_damage_is_refused_by_name_or_harmless(name, root):
    mono = name.endswith(("l.txt", "e.txt", "yaml"))
    files = read_bundle(root / "mfa" / ("mono.zip" if mono else "g2p_2023.zip")).files
    whole = files.get(name) or (root / "mfa/mono" / name).read_bytes()
    name, refused = name if name in files else name.removesuffix(".txt"), 0
    for data in damaged(whole):
        try:
            model = read_kaldi(Bundle(root, {**files, name: data}), Lexicon({}))
            assert np.isfinite(model.mixtures.means).all() and model.mixtures.variances.min() > 0
        except ja.InputError as error:
            assert str(error).startswith(f"{root}/")
            refused += 1
    assert refused >= 4


def test_an_mfa_dictionary(tmp_path):
    lines = [
        "the\t0.99\t0.01\t1.44\t1\t\xf0 \u0259",
        "the\t1\t1\t2\t0.97\td\u032a i",
        "a\t0.5\tej",
        "i\taj",
    ]
    (tmp_path / "d").write_text("\n".join(lines), "utf-8")
    expected = {"the": (("\xf0", "\u0259"), ("d\u032a", "i")), "a": (("ej",),), "i": (("aj",),)}
    assert read_lexicon(tmp_path / "d").entries == expected


def test_unequal_mixtures_and_general_topologies_agree_with_the_dense_search(english, falk0):
    speech = jax.tree.map(lambda x: x[0], ja.batch_speakers(english, falk0[:1]))
    found, features = (
        ja.e_step(english.mixtures, speech, exact=True),
        speech.features[: speech.lengths[0]],
    )
    graph = english.graph(falk0[0].text)
    dense = ja.forward_backward(graph, ja.score(english.mixtures, features))
    assert found.log_likelihood == pytest.approx(float(dense.log_likelihood), 1e-5)
    expected = ja.accumulate(english.mixtures, features, dense.occupancy, graph.emissions)
    assert_allclose(found.statistics.occupancy, expected.occupancy, atol=0.01)


def test_an_mfa_zip_is_exported_as_one_and_may_have_a_readme(root, tmp_path):
    model = ja.load_model(next(root.rglob("mono.zip")))
    ja.export_model(model, tmp_path / "mine")
    with zipfile.ZipFile(tmp_path / "mine.zip", "a") as archive:
        assert "mine/final.mdl" in archive.namelist()
        archive.writestr("README", "Notes.")
    assert ja.load_model(tmp_path / "mine.zip").origin.files == model.origin.files
