import dataclasses
import shutil
import struct
import subprocess
import sys

import equinox as eqx
import numpy as np
import pocketsphinx
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxadapt as ja
from jaxadapt.hmm.mixtures import replace
from jaxadapt.io.audio import to_pcm
from jaxadapt.io.lexicon import format_lexicon
from jaxadapt.io.models import locate_model
from jaxadapt.io.sphinx.binary import parse_sendump

from .. import synthetic


@pytest.fixture(scope="module")
def stock():
    return ja.load_model("en-us", synthetic.LEXICON)


@pytest.fixture
def folder(tone_model, tmp_path):
    ja.export_sphinx(tone_model, tmp_path / "model")
    return tmp_path / "model"


def assert_same_model(a, b):
    assert eqx.tree_equal(a.frontend, b.frontend)
    assert eqx.tree_equal(a.mixtures, b.mixtures, rtol=1e-5, atol=1e-7)
    assert (a.topology.phones, a.topology.fillers) == (b.topology.phones, b.topology.fillers)
    for name in "contexts", "states", "matrices", "transitions":
        assert_allclose(getattr(a.topology, name), getattr(b.topology, name), rtol=1e-6)


def recognise(folder, audio, **options):
    (folder.parent / "words.dic").write_text(format_lexicon(synthetic.LEXICON))
    decoder = pocketsphinx.Decoder(
        hmm=str(folder), lm=None, dict=str(folder.parent / "words.dic"), loglevel="FATAL", **options
    )
    decoder.add_jsgf_string(
        "g", f"#JSGF V1.0; grammar g; public <g> = ({' | '.join(synthetic.WORDS)})+;"
    )
    decoder.activate_search("g")
    decoder.start_utt()
    decoder.process_raw(to_pcm(audio), full_utt=True)
    decoder.end_utt()
    return decoder.hyp()


def test_en_us_as_shipped(stock):
    assert stock.mixtures.means.shape == (42, 128, 39) and stock.mixtures.streams == (13, 13, 13)
    assert stock.frontend == ja.Frontend()
    # Quantised weights sum to nearly 1 before they are normalised only if they were read rightly.
    path = locate_model("en-us") / "sendump"
    assert_allclose(parse_sendump(path.read_bytes(), path, 5126, 3, 128).sum(-1), 0.95, atol=0.06)
    assert "[NOISE]" in stock.lexicon.entries and "hello" in ja.load_model("en-us").lexicon.entries


def test_binary_and_text_forms_hold_the_same_model(stock, tmp_path):
    ja.export_sphinx(dataclasses.replace(stock, origin=None), tmp_path / "text")
    assert (tmp_path / "text/mdef").read_text().startswith("0.3")
    assert_same_model(ja.load_model(tmp_path / "text"), stock)
    pocketsphinx.Decoder(hmm=str(tmp_path / "text"), lm=None, dict=None, loglevel="FATAL")


def test_unchanged_files_are_copied_and_new_weights_replace_sendump(stock, tmp_path):
    ja.export_sphinx(
        stock.with_mixtures(replace(stock.mixtures, means=stock.mixtures.means + 1)), tmp_path / "a"
    )
    for name in "mdef", "sendump", "feat.params", "README":
        assert (tmp_path / "a" / name).read_bytes() == (locate_model("en-us") / name).read_bytes()
    changed = stock.with_mixtures(replace(stock.mixtures, weights=stock.mixtures.weights[::-1]))
    ja.export_sphinx(changed, tmp_path / "b")
    assert not (tmp_path / "b/sendump").exists()
    assert_same_model(ja.load_model(tmp_path / "b"), changed)


def swapped(data, start, layout):
    """`data` with the byte order changed from `start`, for (dtype, count) in `layout`."""
    result = bytearray(data)
    for dtype, count in layout:
        values = np.frombuffer(data, dtype, count, start).byteswap().tobytes()
        result[start : start + len(values)] = values
        start += len(values)
    return bytes(result)


def test_big_endian_files(stock, tmp_path):
    folder = shutil.copytree(locate_model("en-us"), tmp_path / "big")
    for name in "means", "variances", "transition_matrices":
        data = (folder / name).read_bytes()
        (folder / name).write_bytes(swapped(data, data.index(b"endhdr\n") + 7, [("u4", -1)]))
    data, layout, offset = (folder / "sendump").read_bytes(), [], 0
    while size := struct.unpack_from("<i", data, offset)[0]:
        layout, offset = [*layout, ("u4", 1), ("u1", size)], offset + 4 + size
    (folder / "sendump").write_bytes(swapped(data, 0, [*layout, ("u4", 3)]))
    data = (folder / "mdef").read_bytes()
    (text,) = struct.unpack_from("<i", data, 8)
    counts = struct.unpack_from("<10i", data, 12 + text)
    names = sum(len(p) + 1 for p in stock.topology.phones)
    layout = [
        ("u4", 3),
        ("u1", text),
        ("u4", 10),
        ("u1", names + -names % 4),
        ("u2,u2,u4", counts[8]),
    ]
    (folder / "mdef").write_bytes(
        swapped(data, 0, [*layout, ("u4,u4,4u1", counts[1]), ("u4", 1), ("u2", -1)])
    )
    pocketsphinx.Decoder(hmm=str(folder), lm=None, dict=None, loglevel="FATAL")
    assert_same_model(ja.load_model(folder), stock)


def test_four_bit_sendump(tmp_path):
    lines = [b"title\0", b"cluster_count 15\0", b"cluster_bits 4\0"]
    header = b"".join(struct.pack("<i", len(line)) + line for line in lines) + bytes(4)
    weights = parse_sendump(
        header + bytes(range(0, 160, 10)) + bytes([0x21, 0x03]), tmp_path, 3, 1, 1
    )
    assert_allclose(weights.ravel(), 1.0001 ** (-1024.0 * np.array([10, 20, 30])), rtol=1e-5)


@pytest.mark.parametrize("kind", ["tied", "semi", "projected"])
def test_other_kinds_of_model_round_trip_and_load_in_pocketsphinx(kind, tmp_path):
    rng, topology = np.random.default_rng(0), synthetic.topology()
    frontend, streams, books = {
        "tied": (ja.Frontend(columns=(5, 4, 3, 20, 21)), (3, 2), np.arange(15) // 3),
        "semi": (ja.Frontend(layout="s2_4x"), (12, 24, 3, 12), np.zeros(15, int)),
        "projected": (
            ja.Frontend(projection=np.float32(rng.normal(size=(9, 39)))),
            (9,),
            np.arange(15),
        ),
    }[kind]
    m, count = synthetic.mixtures(rng, states=15, components=8, streams=streams), books.max() + 1
    mixtures = ja.Mixtures(m.means[:count], 100 * m.variances[:count], m.weights, books, streams)
    model = ja.Model(frontend, mixtures, topology, synthetic.LEXICON)
    ja.export_sphinx(model, tmp_path / "m")
    assert_same_model(ja.load_model(tmp_path / "m"), model)
    recognise(tmp_path / "m", synthetic.say(rng, "ab")[0])


def test_pocketsphinx_hears_the_same_through_an_mllr_matrix_and_through_changed_means(
    tone_model, folder
):
    rng, root = np.random.default_rng(0), folder.parent
    matrix, offset = np.eye(39) + rng.normal(0, 0.02, (39, 39)), rng.normal(size=39)
    transform = ja.Transform(*(np.float32(x)[None] for x in (matrix, offset, np.full(39, 1.5))))
    ja.write_mllr_matrix(tone_model.mixtures, transform, root / "mllr")
    assert_array_equal(ja.read_mllr_matrix(root / "mllr").matrix, transform.matrix)
    ja.export_sphinx(
        tone_model.with_mixtures(ja.apply_transform(tone_model.mixtures, transform)), root / "moved"
    )
    audio = synthetic.say(rng, "bad dc ab")[0]
    plain, moved = (
        recognise(folder, audio, bestpath=False),
        recognise(root / "moved", audio, bestpath=False),
    )
    applied = recognise(folder, audio, mllr=str(root / "mllr"), bestpath=False)
    assert moved.hypstr == applied.hypstr == "bad dc ab"
    assert applied.score == pytest.approx(moved.score, rel=1e-3) != plain.score


@pytest.mark.parametrize(
    "name", ["means", "variances", "mixture_weights", "transition_matrices", "mdef"]
)
@pytest.mark.parametrize("keep", [0, 0.1, 0.9])
def test_a_cut_file_is_named(folder, name, keep):
    data = (folder / name).read_bytes()
    (folder / name).write_bytes(data[: int(keep * len(data))])
    with pytest.raises(ja.InputError, match=name):
        ja.load_model(folder)


@pytest.mark.parametrize("name", ["means", "variances", "mixture_weights", "transition_matrices"])
def test_one_flipped_bit_in_what_we_wrote_is_refused_by_us_and_by_pocketsphinx(folder, name):
    data = bytearray((folder / name).read_bytes())
    data[-8] ^= 1
    (folder / name).write_bytes(data)
    with pytest.raises(ja.InputError, match=f"{name}: .*checksum"):
        ja.load_model(folder)
    # It may end its process on such a file.
    code = "import pocketsphinx, sys; pocketsphinx.Decoder(hmm=sys.argv[1], lm=None, dict=None)"
    peer = subprocess.run([sys.executable, "-c", code, folder], capture_output=True, text=True)
    assert peer.returncode and "hecksum" in peer.stderr


def test_we_write_the_checksum_that_sphinxtrain_wrote(stock, tmp_path):
    ja.export_sphinx(stock, tmp_path / "m")
    assert (tmp_path / "m/means").read_bytes() == (locate_model("en-us") / "means").read_bytes()


def test_a_header_with_huge_sizes_is_refused(folder):
    (folder / "means").write_bytes(
        b"s3\nendhdr\n" + struct.pack("<6i", 0x11223344, 2**15, 1, 2**10, 39, 39 * 2**25)
    )
    with pytest.raises(ja.InputError, match="means: cut short"):
        ja.load_model(folder)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-agc max", "-agc max is not implemented"),
        ("-warp_params 1.1", "-warp_params"),
        ("-novel 3", "-novel"),
        ("-feat 1s_3c", "1s_3c"),
        ("-nfilt many", "-nfilt many"),
        ("-ncep 12", r"\(39,\).*\(36,\)"),
    ],
)
def test_options_that_do_not_fit_are_refused_by_name(folder, line, message):
    with (folder / "feat.params").open("a") as file:
        file.write(line)
    with pytest.raises(ja.InputError, match=message):
        ja.load_model(folder)


def test_json_settings_and_none_at_all(data, tmp_path):
    folder = shutil.copytree(
        locate_model("en-us"),
        tmp_path / "m",
        ignore=shutil.ignore_patterns("feat.params", "noisedict"),
    )
    with (
        pytest.warns(ja.Notice, match="no feat.params"),
        pytest.raises(ja.InputError, match="streams"),
    ):
        ja.load_model(folder)
    for file in (data / "trouble/json-settings/model").iterdir():
        shutil.copyfile(file, folder / file.name)
    model = ja.load_model(folder)
    assert (model.frontend.highest_hz, model.frontend.filters) == (
        3700,
        20,
    ) and "[NOISE]" in model.lexicon.entries


def test_a_small_tied_model_with_other_cepstra_runs_in_pocketsphinx(tone_model, tmp_path):
    frontend, rng = ja.Frontend(cepstra=10), np.random.default_rng(0)
    mixtures = ja.Mixtures(
        rng.normal(size=(5, 2, 30)), np.ones((5, 2, 30)), np.full((15, 2), 0.5), np.arange(15) // 3
    )
    ja.export_sphinx(
        ja.Model(frontend, mixtures, tone_model.topology, tone_model.lexicon), out := tmp_path / "m"
    )
    decoder = pocketsphinx.Decoder(
        hmm=str(out), dict=str(out / "lexicon.dic"), lm=None, loglevel="FATAL"
    )
    assert (decoder.config["topn"], decoder.config["ceplen"]) == (2, 10)
    decoder.set_align_text("ab")
    decoder.start_utt()
    decoder.process_raw(np.int16(32767 * synthetic.say(rng, "ab")[0]).tobytes(), full_utt=True)
    decoder.end_utt()
    with (out / "feat.params").open("a") as file:
        file.write("-verbose yes -doublebw 0 -vad_threshold 2.0 -varfloor 0.0001")
    assert ja.load_model(out).frontend == frontend


def test_a_model_that_is_not_finite_is_not_written(tone_model, tmp_path):
    spoiled = dataclasses.replace(tone_model.mixtures, means=np.nan * tone_model.mixtures.means)
    with pytest.raises(ja.InputError, match="not finite"):
        ja.export_sphinx(tone_model.with_mixtures(spoiled), tmp_path / "out")
    assert not list(tmp_path.iterdir())
