"""Corpora of stored features, from a made-up encoder whose phones' boundaries are known."""

import dataclasses
import struct

import jax
import kaldi_native_io as kaldi
import numpy as np
import pytest
from praatio import textgrid

import jaxadapt as ja
from jaxadapt import methods
from jaxadapt.cli.main import run
from jaxadapt.corpus.extraction import read_utterances
from jaxadapt.corpus.pauses import cut_at_pauses

from .. import synthetic

DIM = 300
RATE = 50
FRONTEND = ja.Frontend.stored(DIM, RATE)
_CENTRES = np.random.default_rng(0).normal(size=(len(synthetic.PHONES), DIM))


def encode(rng, text, frames=(4, 9), pause=True):
    """The features of `text`, and when each word starts. The first feature is always 0."""
    phones = ["SIL"] * 8
    starts = []
    for word in text.split():
        starts.append(len(phones) / RATE)
        for phone in [*synthetic.WORDS[word][0].split(), *["SIL"] * pause]:
            phones += [phone] * rng.integers(*frames)
    rows = _CENTRES[[list(synthetic.PHONES).index(x) for x in [*phones, *["SIL"] * 8]]]
    features = np.float32(rows + 2 * rng.normal(size=rows.shape))
    features[:, 0] = 0
    return features, starts


def corpus_of(seed, speakers=("ann", "bob"), count=12):
    rng = np.random.default_rng(seed)
    texts = {(who, n): synthetic.sentence(rng) for who in speakers for n in range(count)}
    return [
        ja.Utterance(f"{who}{n:02}", who, text=text, features=encode(rng, text)[0])
        for (who, n), text in texts.items()
    ]


def write_htk(path, features):
    header = struct.pack(">iihh", len(features), 200_000, 4 * features.shape[1], 9)
    path.write_bytes(header + features.astype(">f4").tobytes())


def write_folder(root, corpus, suffix=".npy", write=np.save):
    for u in corpus:
        (root / u.speaker).mkdir(parents=True, exist_ok=True)
        write(root / u.speaker / (u.id + suffix), u.features)
        (root / u.speaker / f"{u.id}.txt").write_text(u.text)
    return root


def write_kaldi(root, corpus):
    root.mkdir()
    with kaldi.FloatMatrixWriter(f"ark,scp:{root}/feats.ark,{root}/feats.scp") as writer:
        for u in corpus:
            writer.write(u.id, u.features)
    (root / "text").write_text("".join(f"{u.id} {u.text}\n" for u in corpus))
    (root / "utt2spk").write_text("".join(f"{u.id} {u.speaker}\n" for u in corpus))
    return root


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    root = tmp_path_factory.mktemp("stored")
    words = (f"{word} {way}\n" for word, ways in synthetic.WORDS.items() for way in ways)
    (root / "words.dic").write_text("".join(words))
    corpus = write_folder(root / "corpus", corpus_of(0, count=25))
    flags = ["--frame-rate", "50", "--context", "monophone", "--gaussians", "1", "--lexicon"]
    assert not run(["train", str(corpus), str(root / "model"), *flags, str(root / "words.dic")])
    return ja.load_model(root / "model")


def read(corpus, frontend=FRONTEND):
    skipped = {}
    found = {u.id: x for u, x in read_utterances(corpus, frontend, skipped)}
    return found, skipped


def test_every_layout_gives_the_arrays(tmp_path):
    corpus = corpus_of(1, count=2)
    with_audio = write_folder(tmp_path / "both", corpus)
    for path in list(with_audio.rglob("*.npy")):
        path.with_suffix(".wav").touch()
    untranscribed = write_folder(tmp_path / "untranscribed", corpus)
    for path in list(untranscribed.rglob("*.txt")):
        path.unlink()
    piped = write_kaldi(tmp_path / "piped", corpus)
    (piped / "wav.scp").write_text("".join(f"{u.id} unknown {u.id} |\n" for u in corpus))
    layouts = [
        write_folder(tmp_path / "npy", corpus),
        write_folder(tmp_path / "batched", corpus, write=lambda path, x: np.save(path, x[None])),
        write_folder(tmp_path / "htk", corpus, ".mfc", write_htk),
        write_kaldi(tmp_path / "kaldi", corpus),
        piped,
        with_audio,
        untranscribed,
    ]
    for layout in layouts:
        utterances = ja.read_corpus(layout)
        assert [u.speaker for u in utterances] == [u.speaker for u in corpus]
        np.testing.assert_equal(read(utterances), ({u.id: u.features for u in corpus}, {}))


def test_kaldis_features_are_already_cut_to_their_segments(tmp_path):
    (u,) = corpus_of(1, ["ann"], 1)
    root = write_kaldi(tmp_path / "kaldi", [u])
    (root / "segments").write_text(f"{u.id} talk 7.0 {7 + len(u.features) / RATE}\n")
    (whole,) = ja.read_corpus(root)
    part = dataclasses.replace(whole, id="part", start=7.2, end=7.6)
    np.testing.assert_equal(read([whole, part])[0], {u.id: u.features, "part": u.features[10:30]})
    for rate in 25, 100:
        assert "check the frame rate" in read([whole], ja.Frontend.stored(DIM, rate))[1][u.id]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.T, "is transposed"),
        (lambda x: x[:, 1:], r"wrong dimension: its shape is \(\d+, 299\), not \(frames, 300\)"),
        (lambda x: np.where(x > 6, np.nan, x), "NaN"),
        (lambda x: x[0], "expected a row for each frame"),
    ],
)
def test_a_bad_array_is_named(spoil, message, tmp_path):
    corpus = [dataclasses.replace(u, features=spoil(u.features)) for u in corpus_of(1, count=3)]
    utterances = ja.read_corpus(write_folder(tmp_path, corpus))
    with pytest.raises(ja.InputError, match=f"ann00.npy: .*{message}"):
        raise ja.InputError(read(utterances)[1]["ann00"])
    if "dimension" not in message:
        with pytest.raises(ja.InputError, match=f"ann00.npy: .*{message}"):
            ja.train_model(tmp_path, lexicon=synthetic.LEXICON, frame_rate=RATE)


def test_audio_and_features_are_not_taken_for_each_other(tmp_path):
    corpus = corpus_of(1, ["ann"], 1)
    stored = write_folder(tmp_path / "npy", corpus), write_kaldi(tmp_path / "kaldi", corpus)
    for utterances in corpus, *map(ja.read_corpus, stored):
        assert "holds features, and the model takes" in read(utterances, ja.Frontend())[1]["ann00"]
    audio = ja.read_corpus(synthetic.write_corpus(tmp_path / "audio", {"ann": 1.0}, 1))
    assert "ann0.wav: is audio, and the model takes stored features" in read(audio)[1]["ann0"]


@pytest.mark.parametrize(("rate", "repeats"), [(12.5, 8), (50, 2), (86.13, 1), (400, 1)])
def test_the_front_end_repeats_frames_to_about_a_hundred_a_second(rate, repeats):
    x = np.random.default_rng(0).normal(size=(9, 3)).astype(np.float32)
    frontend = ja.Frontend.stored(3, rate, normalize_mean="utterance")
    expected = (x - x.mean(0)).repeat(repeats, 0)
    np.testing.assert_allclose(ja.extract_features(frontend, x), expected, atol=1e-6)
    assert len(expected) * frontend.period == pytest.approx(9 / rate)


def test_training_stores_the_dimension_and_the_rate(model):
    frontend = model.frontend
    assert (frontend.cepstra, frontend.frame_rate) == (DIM, RATE)
    assert frontend.projection.shape == (39, DIM)


def test_other_speakers_are_recognised(model):
    corpus = corpus_of(2, ["cy"])
    assert ja.decode_corpus(model, corpus).errors.rate == 0
    assert ja.decode_corpus(model, corpus, adapt="auto").errors.rate == 0
    stream = ja.Stream(ja.Recognizer(model))
    heard, _ = stream.step(stream.init(), [corpus[0].features])
    assert heard.words == [corpus[0].text.split()]


@pytest.mark.parametrize(("words", "frames"), [(5, (4, 9)), (12, (2, 4)), (150, (4, 9))])
def test_slow_fast_and_long_speech_is_aligned(model, words, frames, tmp_path):
    rng = np.random.default_rng(3)
    text = synthetic.sentence(rng, words)
    features, starts = encode(rng, text, frames)
    corpus = [ja.Utterance("talk", "cy", text=text, features=features)]
    aligned = ja.align_corpus(model, write_folder(tmp_path / "in", corpus), tmp_path / "out")
    found = [word.start for word in aligned.utterances["talk"].words]
    np.testing.assert_allclose(found, starts, atol=0.021)
    grid = textgrid.openTextgrid(tmp_path / "out/talk.TextGrid", False)
    assert grid.maxTimestamp == pytest.approx(len(features) / RATE)


def test_adaptation_learns_a_speakers_shift_and_leaves_a_wrong_text_out(model, tmp_path):
    corpus = corpus_of(4, ["cy"])
    corpus = [dataclasses.replace(u, features=0.6 * u.features) for u in corpus]
    corpus[0] = dataclasses.replace(corpus[0], text="dc dc dc dc dc dc dc dc")
    report = ja.adapt_model(model, corpus, tmp_path / "out")["cy"]
    assert list(report.skipped) == ["cy00"]
    assert report.seconds == pytest.approx(sum(len(u.features) for u in corpus[1:]) / RATE)
    adapted = ja.load_model(tmp_path / "out/cy")
    spreads = [np.std(x.mixtures.means[:, 0], 0)[:4] for x in (adapted, model)]
    np.testing.assert_allclose(np.divide(*spreads), 0.6, atol=0.1)


def test_the_batch_functions_and_a_bank_take_features(model, tmp_path):
    corpus = corpus_of(5, count=4)
    speakers = ja.batch_speakers(model, corpus)
    assert speakers.lengths.ravel().tolist() == [2 * len(u.features) for u in corpus]
    expected = ja.extract_features(model.frontend, corpus[0].features)
    np.testing.assert_allclose(speakers.features[0, : len(expected)], expected, atol=1e-3)
    ja.build_bank(model, corpus, tmp_path / "bank")
    _, chosen = ja.Bank(model, tmp_path / "bank")([corpus[-1].features])
    assert next(iter(chosen)) == "bob"


def test_what_needs_audio_is_refused_by_name(model, tmp_path):
    corpus = corpus_of(5, ["cy"], 4)
    out = tmp_path / "out"
    speaker = jax.tree.map(lambda x: x[0], ja.batch_speakers(model, corpus))
    refused = {
        "a warp": [
            lambda: ja.adapter(model, "warp", screen=False)(speaker),
            lambda: ja.decode_corpus(model, corpus, adapt="warp3d"),
            lambda: ja.warp_corpus(model, corpus),
            lambda: ja.extract_features(model.frontend, corpus[0].features, 0.1),
            lambda: ja.warp_mixtures(model.mixtures, model.frontend, 0.1),
        ],
        "VTS": [lambda: ja.adapter(model, methods.VTS())(speaker)],
        "--noise": [lambda: ja.build_bank(model, corpus, out, noise=np.ones(9), snr=(5.0,))],
        "--subtract": [lambda: ja.build_bank(model, corpus, out, subtract=True)],
        "--cache": [lambda: ja.adapt_model(model, corpus, out, cache=tmp_path / "cache")],
        "keep_audio": [lambda: ja.batch_speakers(model, corpus, keep_audio=True)],
        "export to Sphinx": [lambda: ja.export_sphinx(model, out)],
        "export to MFA": [lambda: ja.export_mfa(model, tmp_path / "out.zip")],
        "--normalize": [lambda: ja.TrainOptions(frame_rate=RATE, normalize="warp")],
    }
    for name, calls in refused.items():
        for call in calls:
            with pytest.raises(ja.InputError, match=f"{name}.* needs audio"):
                call()
    assert not list(tmp_path.iterdir())


def test_untranscribed_features_are_cut_where_they_change_least():
    features = np.random.default_rng(0).normal(size=(40 * RATE, DIM))
    features[22 * RATE : 22 * RATE + 20] = 0
    first, second = cut_at_pauses(FRONTEND, [ja.Utterance("talk", "cy", features=features)])
    assert (first.start, second.end) == (0, 40)
    assert 22 < first.end == second.start < 22.4
