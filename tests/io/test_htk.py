"""HTK's models, against HCopy's features and Julius's scores."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.io.bundle import Bundle, read_bundle, write_files
from jaxadapt.io.htk.config import htk_frontend, parse_config
from jaxadapt.io.htk.folder import read_htk
from jaxadapt.io.settings import Settings
from jaxadapt.language.lexicon import Lexicon

from .damage import damaged

SMALL = b"""~o <VecSize> 2<MFCC_E><DiagC>
~v wide <Variance> 2 4 4
~m one <Mean> 2 0 0 ~v wide
~m two <Mean> 2 1 1 <Variance> 2 1 2 <GConst> 4.369
~s "quiet" <Mean> 2 5 5 ~v wide <GConst> 6.448
~t step <TransP> 3 0 1 0 0 .5 .5 0 0 0
~h sil <BeginHMM> <NumStates> 3 <State> 2 ~s "quiet" ~t step <EndHMM>
~h sp <BeginHMM> <NumStates> 3 <State> 2 ~s "quiet" <TransP> 3 0 .3 .7 0 .5 .5 0 0 0 <EndHMM>
""" + b"".join(
    b"~h %s <BeginHMM> <NumStates> 3 <State> 2 <NumMixes> 2 <Mixture> 1 .%d ~m one\n"
    b"<Mixture> 2 .%d ~m two ~t step <EndHMM>\n" % (name, i, 10 - i)
    for i, name in enumerate([b"a", b"b", b"a+b", b"a-b"], 1)
)
FILES = {
    "hmmdefs": SMALL,
    "tiedlist": b"sil\nsp\na\nb\na+b\na-b\nb-a+b a+b\n",
    "dict": b"AB [AB] a b sp\nBAB [B AB] 0.5 b a b sp\n\\'BA b a\nSENT-END [] sil\n",
    "my.jconf": b"-smpFreq 8000 # Hz\n-fsize 200 -fshift 80\n-b 0 -rawe",
}


@pytest.fixture(scope="module")
def root(data):
    return data / "htk"


@pytest.fixture(scope="module")
def voxforge(root):
    return ja.load_model(root / "voxforge")


def features(path):
    return next(ja.read_features(path))[1]


@pytest.mark.parametrize("name", ["hcopy1", "hcopy2", "hcopy3", "hcopy4", "hcopy6", "plp1"])
def test_features_match_hcopy(name, root):
    path, audio = root / f"hcopy/{name}.conf", ja.read_audio(root / "hcopy/test.wav")
    frontend = htk_frontend(Settings(parse_config(path.read_text(), path), path))
    expected = features(root / f"hcopy/test.wav.{'plp' if 'plp' in name else 'fea'}_htk.{name[-1]}")
    assert_allclose(ja.extract_features(frontend, audio), expected, atol=1.5e-3)
    if name == "plp1":
        slope = jax.grad(lambda a: ja.extract_features(frontend, np.pad(audio, 999), a).var())(0.02)
        assert np.isfinite(slope) and slope != 0


def test_scores_match_julius(voxforge, root):
    expected = features(root / "voxforge/reference/yes.mfc")
    audio = ja.read_audio(root / "voxforge/reference/yes.wav")
    assert_allclose(ja.extract_features(voxforge.frontend, audio), expected, atol=1e-3)
    scores = features(root / "voxforge/reference/yes.outprob") * np.log(10)
    assert_allclose(ja.score(voxforge.mixtures, expected), scores, atol=1e-3, rtol=1e-5)


def test_the_energy_is_scaled_by_its_peak(tmp_path):
    times = {"SOURCERATE": 625, "TARGETRATE": 1e5, "WINDOWSIZE": 1e5}
    frontend = htk_frontend(Settings({"TARGETKIND": "MFCC_E_Z", **times}, tmp_path))
    audio = np.float32([0.5, 0.05, 1e-4]).repeat(160)
    expected = 1 - 0.1 * np.log([1, 100, 1e5])
    assert_allclose(ja.extract_features(frontend, audio)[:, -1], expected, atol=1e-4)


@pytest.mark.parametrize("across", [False, True])
def test_contexts_tees_and_shared_macros(across, tmp_path):
    more = b"sil-a+b a\nsil-b+a a-b\n" * across
    model = read_htk(Bundle(tmp_path, FILES | {"tiedlist": FILES["tiedlist"] + more}), None)
    assert (model.frontend.window, model.frontend.filters, model.frontend.energy) == (
        200,
        24,
        "raw",
    )
    assert model.mixtures.codebooks.tolist() == [0, 1, 1, 1, 1]
    # The states of sil, a, b, a+b and a-b. A word's sp leaves only the usual pause.
    for word, states in {
        "AB": [1, 4] if across else [3, 4],
        "BAB": [4 if across else 2, 3, 4],
        "'BA": [4 if across else 2, 1],
    }.items():
        assert model.graph(word).emissions.tolist() == [0, *states, 0]

    old = model.mixtures
    variances = old.variances.at[0].multiply(3)
    ja.export_model(
        model.with_mixtures(dataclasses.replace(old, means=old.means + 1, variances=variances)),
        tmp_path / "m",
    )
    text, again = (tmp_path / "m/hmmdefs").read_text(), ja.load_model(tmp_path / "m").mixtures
    assert re.findall(r"~\w \S+", text) == re.findall(r"~\w \S+", SMALL.decode())
    assert_allclose(again.means, old.means + 1)
    assert_allclose(again.variances[:, 0], 8)
    assert_allclose(
        np.float32(re.findall(r"<GConst> (\S+)", text)), [4.369, 2 * np.log(16 * np.pi)], 1e-5
    )
    with pytest.raises(ja.InputError, match="not finite"):
        ja.export_model(
            model.with_mixtures(dataclasses.replace(old, means=old.means * np.nan)), tmp_path / "n"
        )
    assert not (tmp_path / "n").exists()


def test_an_unchanged_model_is_written_unchanged(voxforge, tmp_path):
    ja.export_model(voxforge, tmp_path / "m")
    assert read_bundle(tmp_path / "m").files == voxforge.origin.files
    with pytest.raises(ja.InputError, match="Sphinx cannot make the features"):
        ja.export_sphinx(voxforge, tmp_path / "s")


@pytest.mark.parametrize("name", ["p2fa", "prosodylab"])
def test_the_aligners_models_find_timits_words(name, root, data):
    model, (utterance, *_) = ja.load_model(root / name), ja.read_corpus(data / "timit/speech")
    grammar = ja.Grammar.from_text(model, utterance.text)
    scores = ja.score(
        model.mixtures, ja.extract_features(model.frontend, ja.read_audio(utterance.path))
    )
    rows = map(str.split, (data / "timit/words.ctm").read_text().splitlines())
    expected = [float(row[2]) for row in rows if row[0] == utterance.id]
    starts = [word.start for word in grammar.timings(ja.viterbi(grammar.graph, scores)).words]
    assert np.abs(np.subtract(starts, expected)).mean() < 0.03


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"<DiagC>", b"<FullC>", "line 1: <FullC>: full covariances are not"),
        (b"<DiagC>", b"<InputXform>", "line 1: <InputXform>: transforms are not"),
        (b"<MFCC_E>", b"<FBANK>", "'FBANK'.* not implemented"),
        (b"2 1 1", b"2 1 nan", "line 4: expected 2 finite numbers"),
        (b"2 0 0 ~v wide", b"2 0 0 ~v other", "line 3: ~v other has not been defined"),
        (b"~o", b"JBINHMM", "binary model.*text hmmdefs"),
    ],
)
def test_what_we_lack_is_refused_by_name(old, new, message, tmp_path):
    with pytest.raises(ja.InputError, match=message):
        read_htk(Bundle(tmp_path, FILES | {"hmmdefs": SMALL.replace(old, new)}), None)


@pytest.mark.parametrize(
    "settings",
    [
        {"config": b"TARGETRATE = 100000"},
        {"my.jconf": b"-fsize 200 -fshift 80"},
        {"config": b"TARGETRATE = 100000", "my.jconf": b"-b 0"},
        {"config.yaml": b"HCopy: {TARGETRATE: 100000}"},
    ],
)
def test_a_model_with_no_sample_rate_asks_for_it(settings, tmp_path):
    files = {name: FILES[name] for name in ("hmmdefs", "tiedlist", "dict")}
    with pytest.raises(ja.InputError, match=f"{next(iter(settings))}: .*sample rate.*SOURCERATE"):
        read_htk(Bundle(tmp_path, files | settings), None)


def test_julius_counts_samples_at_the_configs_rate(tmp_path):
    settings = {"config": b"SOURCERATE = 1250", "my.jconf": b"-fsize 200 -fshift 80"}
    frontend = read_htk(Bundle(tmp_path, FILES | settings), None).frontend
    assert (frontend.sample_rate, frontend.window, frontend.hop) == (8000, 200, 80)


def test_julius_binary_form_is_refused_with_the_way_on(root):
    with pytest.raises(ja.InputError, match=r"binhmm: a binary model.*text hmmdefs"):
        ja.load_model(root / "binary")


@pytest.mark.filterwarnings("ignore::jaxadapt.Notice")
@pytest.mark.parametrize("name", [*FILES, "config"])
def test_damage_is_refused_by_name_or_harmless(name, tmp_path):
    files, refused = FILES | {"config": b"TARGETKIND = MFCC_E\nNUMCHANS = 20\nNUMCEPS = 1\n"}, 0
    for data in damaged(files[name], 40):
        try:
            assert np.isfinite(
                read_htk(Bundle(tmp_path, files | {name: data}), None).mixtures.means
            ).all()
        except ja.InputError as error:
            assert str(error).startswith(f"{tmp_path}/")
            refused += ", line " in str(error) or name != "hmmdefs"
    assert refused >= (100 if name == "hmmdefs" else 1)


def test_lists_configs_and_outputs_beside_a_model_are_told_apart(tmp_path):
    files = {name: FILES[name] for name in ("hmmdefs", "dict")} | {
        "my.hmmlist": FILES["tiedlist"],
        "config": b"TARGETKIND = MFCC_E\nTARGETRATE = 100000",
        "wav_config": b"SOURCERATE = 1250\nWINDOWSIZE = 250000\nNUMCHANS = 26",
    }
    write_files(files, tmp_path)
    model, listed = ja.load_model(tmp_path), read_htk(Bundle(tmp_path, FILES), None)
    assert (model.frontend.sample_rate, model.frontend.filters) == (8000, 26)
    assert len(model.topology.states) == len(listed.topology.states)
    ja.export_model(model.with_lexicon(Lexicon({"ba": [("b", "a")]})), tmp_path / "out")
    ja.export_model(ja.load_model(tmp_path), tmp_path / "out", force=True)
    assert read_bundle(tmp_path / "out").files == files
    del files["my.hmmlist"]
    with pytest.warns(ja.Notice, match="no tiedlist"):
        read_htk(Bundle(tmp_path, files), None)
