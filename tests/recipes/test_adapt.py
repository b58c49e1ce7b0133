import dataclasses
import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile

import jaxadapt as ja
from jaxadapt.cli.main import run
from jaxadapt.corpus.transcripts import nothing_usable
from jaxadapt.options.adapt import AdaptOptions
from jaxadapt.recipes.demo import run_demo

from .. import synthetic

pytestmark = pytest.mark.optimised


@pytest.fixture
def root(tone_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ja.export_sphinx(tone_model, "model")
    synthetic.write_corpus(tmp_path / "data", {"high": 1.08, "low": 0.93}, 7)
    return tmp_path


@pytest.mark.parametrize("method", ["auto", "mllr", "map", "mllr+map", "vfs"])
def test_each_speakers_model_fits_their_other_speech_best(root, method, capsys):
    assert run(["adapt", "model", "data", "out", "--method", method, "--max-utterances", "5"]) == 0
    report = json.loads((root / "out/report.json").read_text())["speakers"]
    assert all(r["used"] == 5 and r["after"] > r["before"] for r in report.values())
    assert f"{report['high']['after']:.1f}" in capsys.readouterr().out
    held_out = ja.read_corpus("data")[5:7]
    own, start, other = (
        ja.accumulate_corpus(ja.load_model(folder, synthetic.LEXICON), held_out).log_likelihood
        for folder in ("out/high", "model", "out/low")
    )
    assert own > max(start, other)


def test_the_saved_transform_gives_the_saved_means(root, tone_model):
    ja.adapt_model("model", "data", "out", method="mllr")
    moved = ja.apply_transform(
        tone_model.mixtures, ja.read_mllr_matrix("out/low/mllr_matrix.applied")
    )
    np.testing.assert_allclose(moved.means, ja.load_model("out/low").mixtures.means, atol=1e-4)


def test_bad_utterances_are_named_and_change_nothing(root, tone_model):
    ja.adapt_model("model", "data", "clean")
    folder, rng = root / "data/high", np.random.default_rng(0)
    good = synthetic.say(rng, "ab ab b ab ab b ab ab")[0]
    cases = {
        "empty": (None, "ab", "empty.wav: the file is empty"),
        "unknown": (good, "zork, quux", "zork quux"),
        "short": (good[:4960], "ab " * 10, "needs 60 frames, and the audio has 30"),
        "silent": (np.zeros(16000), "ab", "every frame is the same"),
        "wordless": (good, "", "transcript has no words"),
        "swapped": (good, "dc " * 12, "do not match"),
    }
    for name, (audio, text, _) in cases.items():
        (folder / f"{name}.txt").write_text(text)
        (folder / f"{name}.wav").touch() if audio is None else soundfile.write(
            folder / f"{name}.wav", audio, 16000
        )
    lost = ja.Utterance("lost", "../nobody", root / "gone/lost.wav", "ab")
    reports = ja.adapt_model("model", [*ja.read_corpus("data"), lost], "out")
    assert set(reports["high"].skipped) == set(cases)
    assert all(why in reports["high"].skipped[name] for name, (*_, why) in cases.items())
    assert (root / "out/high/means").read_bytes() == (root / "clean/high/means").read_bytes()
    nobody = reports["../nobody"]
    assert "no such file" in nobody.skipped["lost"] and nobody.applied.startswith("none")
    assert (root / "out" / nobody.folder / "means").read_bytes() == (
        root / "model/means"
    ).read_bytes()
    assert not (root / "nobody").exists()


def test_nothing_usable_is_an_error_with_no_output(root, capsys):
    for path in root.glob("data/*/*.txt"):
        path.write_text("[bold]zork")
    assert run(["adapt", "model", "data", "out"]) == 1
    assert "high3: not in the lexicon" in capsys.readouterr().err
    assert sorted(path.name for path in root.iterdir()) == ["data", "model"]


def test_every_missing_word_is_listed_however_many_utterances_fail():
    skipped = {
        f"u{i}": ja.Skip(ja.Reason.NO_WORDS, f"not in the lexicon: w{i}x") for i in range(30)
    }
    assert all(f"w{i}x" in str(nothing_usable("data", skipped)) for i in range(30))


def test_the_report_names_the_smaller_transform(root):
    reports = (
        ja.adapt_model("model", "data", "out", method="mllr", force=True, **options)["high"]
        for options in ({"max_utterances": 2}, {"min_frames": 1e6})
    )
    assert [r.applied for r in reports] == ["diagonal MLLR", "no MLLR (too little speech)"]


def test_settings_that_a_first_pass_would_override_are_refused(root):
    for options in {"unsupervised": True, "language_weight": 3}, {"bank": "b", "method": "none"}:
        with pytest.raises(ja.InputError, match="has no effect"):
            ja.adapt_model("model", "data", "out", first_pass=str, **options)


def test_nothing_is_overwritten_without_force_and_input_never(root, capsys):
    (root / "out").mkdir()
    (root / "out/mine").touch()
    assert run(["adapt", "model", "data", "out"]) == 1 and (root / "out/mine").exists()
    assert "--force" in capsys.readouterr().err
    for out in "model", "data", "data/low", ".":
        assert run(["adapt", "model", "data", out, "--force"]) == 1
        assert "could replace" in capsys.readouterr().err
    assert run(["adapt", "model", "data", "out", "--force", "--method", "map"]) == 0
    assert sorted(path.name for path in (root / "out").iterdir()) == [
        "high",
        "low",
        "mine",
        "report.json",
    ]


def test_audio_below_the_models_rate_gives_one_notice(root, capsys):
    for path in root.glob("data/*/*.wav"):
        soundfile.write(path, ja.read_audio(path, 12000), 12000)
    assert run(["adapt", "model", "data", "out", "--method", "map"]) == 0
    assert capsys.readouterr().err.count("12000 Hz") == 1


def test_bad_options_are_refused():
    with pytest.raises(ja.InputError, match="--method must be one of"):
        AdaptOptions(method="best")
    with pytest.raises(ja.InputError, match="--max-utterances must be 1 or more"):
        dataclasses.replace(AdaptOptions(), max_utterances=0)


def test_help_needs_no_jax():
    code = "import sys, jaxadapt.cli.main as m; m.run(['--help']); sys.exit('jax' in sys.modules)"
    assert (
        "adapt"
        in subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout
    )


@pytest.mark.slow
@pytest.mark.xdist_group("recordings")
def test_the_demo_helps_pocketsphinx_with_every_voice():
    results = run_demo()
    assert len(results) == 3 and all(result.after < result.before for result in results)


def test_auto_reports_its_choice(root):
    far = ja.adapt_model("model", "data", "out")["high"]
    assert far.choice["held_out_gain"] > 1 and "MLLR" in far.applied
    alone = ja.adapt_model("model", "data", "one", max_utterances=1)["high"]
    assert alone.choice["held_out_gain"] is None and alone.after > alone.before


@pytest.mark.slow
def test_classes_ladders_and_passes_each_fit_better(root):
    settings = [
        {"structure": "diagonal"},
        {"structure": "diagonal", "classes": 2},
        {"structure": "banded-ladder", "classes": 2, "min_frames": 100},
        {"structure": "ladder", "classes": 2, "min_frames": 100, "variances": True, "passes": 2},
    ]
    fits = [
        ja.adapt_model("model", "data", f"out{i}", method="mllr", **options)["high"].after
        for i, options in enumerate(settings)
    ]
    assert fits == sorted(set(fits))
