"""Cut and altered files give each of our parsers a value or our own error, and nothing else."""

import gzip
import itertools
import pickle
import struct
import warnings

import jax
import numpy as np
import pytest
import soundfile

import jaxadapt as ja
from jaxadapt.io.arpa import read_arpa
from jaxadapt.io.bank import read_index
from jaxadapt.io.lexicon import read_lexicon
from jaxadapt.io.sphinx.binary import parse_sendump

from .. import synthetic
from .kaldi_peer import write_archive
from .test_foreign_features import FEATURES, htk_file
from .test_store import VERSION_1

ARPA = """\\data\\
ngram 1=3
ngram 2=2

\\1-grams:
-0.5 </s>
-99 <s> -0.25
-0.25 ab -0.125

\\2-grams:
-0.75 <s> ab
-0.5 ab </s>

\\end\\
"""
TEXTS = {
    "words.arpa": ARPA,
    "words.dic": "ab A B\nab(2) 0.5 A D # rare\nb B\n",
    "kaldi/wav.scp": "r a.wav\ns sub/b.wav\n",
    "kaldi/segments": "u r 0.5 1.25\nv s 0 -1\n",
    "kaldi/utt2spk": "u x\nv y\n",
    "kaldi/text": "u one two\nv three\n",
    "etc/a.fileids": "x/u\ny/v\n",
    "etc/a.transcription": "<s> ONE </s> (u)\nTWO (v)\n",
}
NASTY = [
    b"\xff\xff\xff\x7f",
    b"\xff" * 4,
    b"\0" * 4,
    b"nan",
    b"1e999",
    b"-",
    b"9" * 30,
    b"\n",
    b" ",
]


def binary_mdef(topology):
    names = b"".join(name.encode() + b"\0" for name in topology.phones).ljust(12, b"\0")
    units = b"".join(struct.pack("<ii4B", i, i, i == 4, 0, 0, 0) for i in range(5))
    header = struct.pack("<12i", 1, 0, 5, 5, 3, 15, 15, 5, 5, 3, 0, 4)
    states = struct.pack("<i", 15) + topology.states.astype("<u2").tobytes()
    return b"BMDF" + header + names + units + states


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("damage"), np.random.default_rng(0)
    for name, text in TEXTS.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text)
    (root / "words.arpa.gz").write_bytes(gzip.compress(ARPA.encode("utf-16"), mtime=0))
    mixtures = synthetic.mixtures(rng, states=15, components=2, streams=(3,))
    frontend = ja.Frontend(cepstra=2, layout="1s_c_d", projection=np.eye(3, 4, dtype=np.float32))
    model = ja.Model(frontend, mixtures, synthetic.topology(), synthetic.LEXICON)
    for name in "sphinx", "binary":
        ja.export_sphinx(model, root / name)
    (root / "binary/mdef").write_bytes(binary_mdef(model.topology))
    title = struct.pack("<i", 16) + b"feature_count 1\0"
    (root / "sendump").write_bytes(title + struct.pack("<3i", 0, 2, 15) + rng.bytes(30))
    ja.save(model, root / "model")
    ja.save(ja.load(VERSION_1 / "stream-state"), root / "state")
    ja.save(synthetic.statistics_at(mixtures, mixtures.means, 2.0), root / "statistics")
    (root / "bank/index").mkdir(parents=True)
    for path in (VERSION_1 / "bank/index").iterdir():
        (root / "bank/index" / path.name).write_bytes(path.read_bytes())
    transform = ja.Transform(*(np.full((1, *[3] * rank), 0.5) for rank in (2, 1, 1)))
    ja.write_mllr_matrix(mixtures, transform, root / "mllr_matrix")
    for name, form in {"f": "binary", "text": "text", "c": "kSpeechFeature"}.items():
        write_archive(root / f"{name}.ark", FEATURES, form)
    (root / "f.scp").write_text("a f.ark:2[0:3]\nb text.ark:2\n")
    (root / "f.htk").write_bytes(htk_file(FEATURES["a"], compressed=True))
    np.save(root / "f.npy", FEATURES["a"])
    np.savez_compressed(root / "f.npz", **FEATURES)
    for name, kind in {"a.wav": "WAV", "a.flac": "FLAC", "a.sph": "NIST"}.items():
        soundfile.write(root / name, rng.normal(0, 0.1, 400), 16000, format=kind)
    return root


def features(path):
    return list(ja.read_features(path))


def model(path):
    found = ja.load_model(path.parent)
    return found.frontend, found.mixtures, vars(found.topology), found.lexicon.entries


# Besides an error, a cut file may give the WHOLE value; or LESS, if its format has no end mark.
# A SEALED file has a checksum, so an altered one too gives the whole value or an error.
SEALED, WHOLE, LESS = "sealed", "whole", "less"
OURS = "jaxadapt.json", "arrays.safetensors"
SPHINX = "mdef", "means", "variances", "mixture_weights", "transition_matrices", "feature_transform"
READERS = {
    "words.arpa": (lambda path: vars(read_arpa(path)), WHOLE),
    "words.arpa.gz": (lambda path: vars(read_arpa(path)), SEALED),
    "words.dic": (lambda path: read_lexicon(path).entries, LESS),
    **{name: (lambda p: ja.read_corpus(p.parent), LESS) for name in TEXTS if "kaldi" in name},
    **{
        name: (lambda p: ja.read_corpus(p.with_suffix(".fileids")), LESS)
        for name in TEXTS
        if "etc" in name
    },
    **{f"sphinx/{name}": (model, WHOLE) for name in SPHINX},
    **{f"sphinx/{name}": (model, LESS) for name in ("feat.params", "noisedict")},
    "binary/mdef": (model, WHOLE),
    "sendump": (lambda path: parse_sendump(path.read_bytes(), path, 15, 1, 2), WHOLE),
    "mllr_matrix": (ja.read_mllr_matrix, LESS),
    **{f"model/{name}": (model, SEALED) for name in OURS},
    **{
        f"{kind}/{name}": (lambda path: ja.load(path.parent), SEALED)
        for kind, name in itertools.product(["state", "statistics"], OURS)
    },
    **{f"bank/index/{name}": (lambda p: vars(read_index(p.parents[1])), SEALED) for name in OURS},
    **dict.fromkeys(["f.ark", "text.ark", "c.ark", "f.scp"], (features, LESS)),
    **dict.fromkeys(["f.htk", "f.npy", "f.npz"], (features, WHOLE)),
    **dict.fromkeys(["a.wav", "a.flac", "a.sph"], (ja.read_audio, WHOLE)),
}


def outcome(read, path, data):
    """The value's leaves as bytes, or None for an error of ours that names the place."""
    path.write_bytes(data)
    try:
        with warnings.catch_warnings(action="ignore", category=ja.Notice):
            leaves, structure = jax.tree.flatten(read(path))
    except ja.InputError as error:
        assert any(str(folder) in str(error) for folder in path.parents[:2])
        return None
    arrays = [np.asarray(x) for x in leaves if hasattr(x, "dtype")]
    assert all(np.isfinite(x).all() for x in arrays)
    return structure, pickle.dumps([x.tolist() for x in arrays]), repr(leaves)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", READERS)
def test_the_only_outcomes_are_a_value_and_our_error(root, name):
    (read, promise), path, rng = READERS[name], root / name, np.random.default_rng(0)
    data = path.read_bytes()
    assert (whole := outcome(read, path, data))
    try:
        for size in {0, len(data) - 1, *rng.integers(len(data), size=40).tolist()}:
            assert outcome(read, path, data[:size]) in (None, whole) or promise == LESS
        for trial in range(150):
            # Half of the changes fall in the header, where they matter most.
            place = int(rng.integers(min(len(data), 80) if trial % 2 else len(data)))
            new = NASTY[rng.integers(len(NASTY))] if trial % 3 else rng.bytes(1)
            altered = data[:place] + new + data[place + len(new) * int(rng.random() < 0.8) :]
            assert outcome(read, path, altered) in (None, whole) or promise != SEALED
    finally:
        path.write_bytes(data)
