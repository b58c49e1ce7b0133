import dataclasses
import itertools
import shutil
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose
from praatio import textgrid

import jaxadapt as ja
from benchmarks import judge
from jaxadapt.cli.main import run
from jaxadapt.io.lexicon import format_lexicon
from jaxadapt.language.tying import tie_states

from .. import synthetic
from ..io.test_sphinx import recognise

pytestmark = [pytest.mark.optimised, pytest.mark.xdist_group("test_train")]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("train")
    synthetic.write_corpus(root / "train", {"a": 0.98, "b": 1.0, "c": 1.02}, 10)
    synthetic.write_corpus(root / "test", {"d": 1.01}, 4, seed=1)
    (root / "words.dic").write_text(format_lexicon(synthetic.LEXICON))
    assert run(["train", f"{root}/train", f"{root}/model", "--lexicon", f"{root}/words.dic"]) == 0
    return root


@pytest.fixture(scope="module")
def trained(root):
    """From a run that was killed and resumed, which must give the same model as the command."""
    out = root / "resumed/m"
    out.parent.mkdir()
    steps = itertools.count()

    def kill(task, total):
        if task == "Training" and next(steps) == 7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ja.train_model(root / "train", out, lexicon=synthetic.LEXICON, progress=kill)
    assert [path.name for path in out.parent.iterdir()] == ["m.checkpoint"]
    with pytest.raises(ja.InputError, match="other data or options"):
        ja.train_model(root / "train", out, lexicon=synthetic.LEXICON, viterbi=True)
    with pytest.warns(ja.Notice, match="resuming after round 7"):
        return ja.train_model(root / "train", out, lexicon=synthetic.LEXICON)


def test_a_killed_run_resumes_to_the_same_model(root, trained):
    assert eqx.tree_equal(trained.model.mixtures, ja.load_model(root / "model").mixtures)
    assert [path.name for path in (root / "resumed").iterdir()] == ["m"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"viterbi": True, "mean": "speaker"}, marks=pytest.mark.slow),
        pytest.param({"mixtures": "tied", "gaussians": 8}, marks=pytest.mark.slow),
        pytest.param({"context": "monophone"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_likelihood_never_falls_at_a_fixed_size_and_the_model_recognises(root, trained, options):
    if options:
        trained = ja.train_model(root / "train", lexicon=synthetic.LEXICON, **options)
    # The tying round scores the best path only, and so does Viterbi training after its first.
    pairs = list(itertools.pairwise(trained.rounds[options.get("viterbi", 0) :]))
    fixed = [(a, b) for a, b in pairs if not a.split_to and a.stage == b.stage]
    assert len(fixed) >= 3 and all(b.log_likelihood >= a.log_likelihood - 1e-4 for a, b in fixed)
    assert ja.decode_corpus(trained.model, root / "test").errors.rate <= 5


@pytest.mark.slow
def test_a_saved_model_gives_the_same_words_in_a_new_process(root, trained):
    for text in root.glob("test/*/*.txt"):
        text.rename(text.with_suffix(".hidden"))
    subprocess.run(
        [sys.executable, "-m", "jaxadapt", "decode", "model", "test", "words"], cwd=root, check=True
    )
    for text in root.glob("test/*/*.hidden"):
        text.rename(text.with_suffix(".txt"))
    lines = [line.split() for line in (root / "words").read_text().splitlines()]
    assert {name: words for name, *words in lines} == ja.decode_corpus(
        trained.model, root / "test"
    ).words


def test_a_checkpoint_of_other_audio_is_not_resumed(root, tmp_path):
    def kill(task, total):
        if task == "Training" and (tmp_path / "m.checkpoint").exists():
            raise KeyboardInterrupt

    data, given = shutil.copytree(root / "train", tmp_path / "data"), {"lexicon": synthetic.LEXICON}
    with pytest.raises(KeyboardInterrupt):
        ja.train_model(data, tmp_path / "m", progress=kill, **given)
    samples, rate = soundfile.read(path := min(data.rglob("*.wav")))
    soundfile.write(path, samples[::-1], rate)
    with pytest.warns(ja.Notice, match="training starts anew"), pytest.raises(KeyboardInterrupt):
        ja.train_model(data, tmp_path / "m", progress=kill, **given)


def test_an_exported_model_scores_as_before(root, tmp_path):
    assert run(["export", f"{root}/model", f"{tmp_path}/sphinx"]) == 0
    ours, exported = (
        ja.accumulate_corpus(ja.load_model(folder), root / "test").log_likelihood
        for folder in (root / "model", tmp_path / "sphinx")
    )
    assert_allclose(exported, ours, rtol=1e-5)


@pytest.mark.slow
def test_training_drops_wrong_transcripts_and_pocketsphinx_recognises_with_it(data, tmp_path):
    etc = data / "an4/etc"
    speech = ja.read_corpus(etc / "an4_train.fileids")
    pairs = zip(speech[2::30], speech[107::30], strict=False)
    wrong = {u.id: dataclasses.replace(u, text=v.text) for u, v in pairs if u.text != v.text}
    trained = ja.train_model([wrong.get(u.id, u) for u in speech[::2]], lexicon=etc / "an4.dic")
    assert len(trained.skipped.keys() & wrong) >= 0.8 * len(wrong)
    assert len(trained.skipped.keys() - wrong) <= 4
    model = trained.model
    ja.export_sphinx(model, tmp_path / "sphinx")
    held_out = speech[1::4]
    ours = ja.decode_corpus(model, held_out, lm=etc / "an4.lm").errors
    theirs = judge.errors(tmp_path / "sphinx", held_out, judge.an4(data))
    assert ours.rate < 25 and abs(theirs.rate - ours.rate) < 6


def test_transitions_follow_the_durations(root):
    stay = ja.load_model(root / "model").topology.transitions.diagonal(0, 1, 2)
    assert_allclose((1 / (1 - stay)).sum(1), 16, atol=4)  # phones last 120 to 200 ms


def test_trees_find_the_context_that_matters():
    rng, mono = np.random.default_rng(0), synthetic.topology()
    contexts = np.array(list(itertools.product([0], range(4), range(5), range(4), range(3))))
    sound = np.array([0.0, 0.5, 10, 10.5, 30])  # A and B are alike, and so are C and D
    coloured = (contexts[:, 1] == 0) & (contexts[:, 4] == 0) & np.isin(contexts[:, 2], [2, 3])
    mean = sound[contexts[:, 1]] + 2 * coloured + rng.normal(0, 0.01, len(contexts))
    moments = 100 * np.column_stack([np.ones(len(mean)), mean, mean**2 + 1])
    tied = tie_states(mono, contexts, moments, np.ones(1) / 100, 13, 10)
    first = tied.states[tied.units[:, 0], 0]  # by position, left and right; some never seen
    assert tied.states.max() + 1 == 15 + 13
    assert (
        len({*first[:, 2:4].ravel()})
        == len({*first[:, [0, 1, 4]].ravel()})
        == 1
        < len({*first.ravel()})
    )


def test_plain_gmms_recover_their_clusters_under_vmap():
    rng, centres = np.random.default_rng(0), np.float32([[-9, -9], [-3, -3], [3, 3], [9, 9]])
    features = np.float32(centres[rng.integers(4, size=(2, 2000))] + rng.normal(size=(2, 2000, 2)))
    features[1, 15:] = np.nan
    gmms = jax.vmap(lambda x, n: ja.train_gmm(x, 4, n, iterations=30))(
        features, np.array([2000, 15])
    )
    assert_allclose(np.sort(gmms.means[0, 0], 0), centres, atol=0.15)
    assert_allclose(gmms.weights[0], 0.25, atol=0.03)
    assert_allclose(gmms.weights[1].ravel(), [1, 0, 0, 0], atol=1e-6)  # too few frames to split
    assert_allclose(gmms.means[1, 0, 0], features[1, :15].mean(0), atol=1e-4)


def test_alignment_finds_the_planted_times(tone_model, tmp_path):
    audio, labels = synthetic.say(np.random.default_rng(2), "cad ab")
    soundfile.write(tmp_path / "long.wav", np.tile(audio, 2), 16000)
    seconds, word = len(audio) / 16000, 'say"[ab]'
    model = tone_model.with_lexicon(
        synthetic.LEXICON | type(synthetic.LEXICON)({word: (("A", "B"),)})
    )
    utterances = [
        ja.Utterance(
            f"u{i}",
            "s",
            tmp_path / "long.wav",
            f"cad {word}",
            i * seconds,
            (i + 1) * seconds,
            "../r",
        )
        for i in range(2)
    ]
    ja.align_corpus(model, utterances, tmp_path / "out")
    path = tmp_path / "out/_._r.TextGrid"
    grid = textgrid.openTextgrid(str(path), includeEmptyIntervals=False)
    assert [entry.label for entry in grid.getTier("words").entries] == ["cad", word] * 2
    phones, labels = grid.getTier("phones").entries, np.tile(labels, 2)
    onsets = np.flatnonzero((np.diff(labels) != 0) & (labels[1:] != 4)) / 16000
    assert "".join(entry.label for entry in phones) == "CADAB" * 2
    assert_allclose([entry.start for entry in phones], onsets, atol=0.04)
    first = (tmp_path / "out/words.ctm").read_text().split()[:5]
    assert first == [
        "../r",
        "1",
        f"{phones[0].start:.3f}",
        f"{phones[2].end - phones[0].start:.3f}",
        "cad",
    ]


@pytest.mark.slow
def test_unsupervised_adaptation_needs_no_transcripts(root, tone_model, tmp_path):
    told = ja.adapt_model(root / "model", root / "test", tmp_path / "told")
    silent = [ja.Utterance(u.id, u.speaker, u.path) for u in ja.read_corpus(root / "test")]
    heard = ja.adapt_model(root / "model", silent, tmp_path / "heard", unsupervised=True)["d"]
    # It hears the right words, but doubts a twentieth of the frames: those at the phones' edges.
    assert (heard.used, heard.applied) == (4, told["d"].applied)
    assert_allclose(heard.choice["held_out_gain"], told["d"].choice["held_out_gain"], 0.05)
    assert ja.load_model(tmp_path / "heard/d").lexicon.entries == synthetic.LEXICON.entries

    ja.export_sphinx(tone_model, tmp_path / "sphinx")
    other = ja.adapt_model(
        root / "model",
        silent,
        tmp_path / "other",
        first_pass=lambda audio: recognise(tmp_path / "sphinx", audio).hypstr,
    )
    assert other == told


@pytest.mark.parametrize("adapt", ["mllr", "fmllr"])
@pytest.mark.slow
def test_a_second_pass_rescues_a_distant_speaker(root, trained, tmp_path, adapt):
    if adapt == "fmllr":
        trained = ja.train_model(root / "train", lexicon=synthetic.LEXICON, normalize="sat")
    ja.save(trained.model, tmp_path / "m")
    assert (ja.load_model(tmp_path / "m").normalized is not None) == (adapt == "fmllr")
    data = synthetic.write_corpus(tmp_path / "far", {"e": 1.17}, 12, seed=2)
    once, twice = (ja.decode_corpus(tmp_path / "m", data, adapt=a).errors for a in ("none", adapt))
    assert twice.rate < once.rate


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxadapt.Notice")
def test_a_model_is_trained_from_long_recordings_alone(root, tmp_path):
    rng = np.random.default_rng(0)
    texts = [" ".join(rng.choice(["bad", "ab", "dc", "cad", "b"], 5)) for _ in range(45)]
    audio = np.concatenate([synthetic.say(rng, text)[0] for text in texts])
    assert len(audio) > 60 * 16000
    for name, text in ("talk", " ".join(texts)), ("music", "[music]"), ("untold", None):
        soundfile.write(tmp_path / f"{name}.wav", audio, 16000)
        if text:
            (tmp_path / f"{name}.txt").write_text(text)
    trained = ja.train_model(tmp_path, lexicon=root / "words.dic", context="monophone")
    assert set(trained.skipped) == {"music", "untold"}
    heard = ja.decode_corpus(trained.model, root / "test").words
    assert heard == {u.id: u.text.split() for u in ja.read_corpus(root / "test")}
