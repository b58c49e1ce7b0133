"""The program as a user meets it: mistakes, missing extras, odd text and being killed."""

import io
import os
import signal
import subprocess
import sys
import time

import pytest

import jaxadapt as ja
from jaxadapt.cli import compilations, terminal
from jaxadapt.cli.main import run

from .. import synthetic


def launch(*words, **variables):
    def heed_signals():  # a shell's background jobs ignore them
        for number in signal.SIGINT, signal.SIGHUP:
            signal.signal(number, signal.SIG_DFL)

    command, env = [sys.executable, "-m", "jaxadapt", *words], os.environ | variables
    return subprocess.Popen(
        command, env=env, stderr=subprocess.PIPE, text=True, preexec_fn=heed_signals
    )


@pytest.fixture
def root(tone_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ja.export_sphinx(tone_model, "model")
    synthetic.write_corpus(tmp_path / "data", {"s": 1.0}, 2)
    return tmp_path


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("adapt nowhere data out", "nowhere: not a model folder"),
        ("adapt data data out", "data: not a model"),
        ("adapt model nowhere out", "nowhere: "),
        ("adapt model data out --lexicon nowhere", "nowhere: "),
        ("adapt model data out --tau 3", "--tau has no effect"),
        ("adapt model data out --bank model", "model: not a bank"),
        ("adapt model data data/s/s0.wav/out", "not written"),
        ("train data out --lexicon data/s/s0.wav", "s0.wav: not text"),
        ("decode model data out --lm model/lexicon.dic", "lexicon.dic: "),
        ("bank model data out --noise data/s/s0.txt --snr 10", "s0.txt: not readable as audio"),
        ("adapt model data out --cache out/features", "--cache is inside out"),
        ("bank model data out --cache out/features", "--cache is inside out"),
        ("train data out --lexicon model/lexicon.dic --cache out", "--cache is inside out"),
        ("warp model data out --warps 4", "--warps must be odd"),
    ],
)
def test_a_mistake_gives_one_line_and_no_output(root, words, message, capsys):
    assert run(words.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ") and message in line
    assert sorted(path.name for path in root.iterdir()) == ["data", "model"]


@pytest.mark.parametrize(
    ("words", "named"),
    [("adapt m", "DATA"), ("adapt m d o --method x", "auto"), ("adopt", "adapt")],
)
def test_wrong_arguments_exit_with_a_message(words, named, capsys):
    with pytest.raises(SystemExit) as ended:
        run(words.split())
    assert ended.value.code and named in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "extra"), [("demo", "demo"), ("adapt en-us data out", "pocketsphinx")]
)
def test_a_missing_extra_is_named(root, words, extra, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pocketsphinx", None)
    assert run(words.split()) == 1 and f"the '{extra}' extra" in capsys.readouterr().err


def test_the_library_imports_with_no_extras():
    extras = "pocketsphinx", "espeakng_loader", "matplotlib"
    code = f"import sys; sys.modules.update(dict.fromkeys({extras})); from jaxadapt import *"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_markup_and_control_codes_stay_text(capsys):
    word = '[bold]"a"[/] :smile:\x1b[2J\u202e'
    terminal.table(["word"], [[word]], word)
    assert capsys.readouterr().out.count(word.encode("unicode_escape").decode()) == 2


def test_names_that_the_terminal_cannot_show_are_escaped(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    terminal.table(["speaker"], [["Zoë"]])
    assert b"Zo\\xeb" in sys.stdout.buffer.getvalue()


def test_an_empty_feat_params_is_not_taken_for_the_defaults(root, capsys):
    (root / "model/feat.params").write_text("")
    assert run(["align", "model", "data", "out"]) == 1 and "feat.params" in capsys.readouterr().err


def wait_until(condition, process):
    while not condition() and process.poll() is None:
        time.sleep(0.005)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGKILL"])
def test_a_signal_leaves_the_old_output(root, name):
    (root / "out").mkdir()
    (root / "out/mine").touch()
    number = getattr(signal, name)
    with launch("adapt", "model", "data", "out", "--force") as process:
        wait_until(lambda: list(root.glob(".out.partial-*/new")), process)
        process.send_signal(number)
        assert not process.stderr.read()
    assert [path.name for path in (root / "out").iterdir()] == ["mine"]
    if name != "SIGKILL":
        assert process.returncode == 128 + number and not list(root.glob(".out.*"))


def test_ctrl_c_during_the_imports_ends_the_run_with_no_traceback(root):
    with launch("adapt", "model", "data", "out", PYTHONPROFILEIMPORTTIME="1") as process:
        next(line for line in process.stderr if "cyclopts" in line)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130 and "Traceback" not in rest and "recipes.adapt.job" not in rest


@pytest.mark.parametrize("chosen", [{}, {"JAX_COMPILATION_CACHE_DIR": "mine"}])
def test_a_home_that_takes_no_cache_leaves_the_users_own_in_force(tmp_path, monkeypatch, chosen):
    (tmp_path / "file").touch()
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / "file")
    monkeypatch.setattr(os, "environ", variables := dict(chosen))
    compilations.keep()
    assert variables.get("JAXADAPT_TRACES") == ("mine/traces" if chosen else None)


def test_help_imports_no_jax():
    code = "import sys; sys.modules['jax'] = None; from jaxadapt.cli.main import main; main()"
    said = subprocess.check_output([sys.executable, "-c", code, "adapt", "--help"], text=True)
    assert "--variance-tau" in said and "--structure" in said


def test_one_is_singular_and_the_advice_is_of_use(root, capsys):
    (root / "data/s/s1.wav").unlink()
    (root / "data/s/s1.txt").unlink()
    assert run(["align", "model", "data", "out"]) == 0
    assert "of 1 utterance are" in capsys.readouterr().out
    (root / "large.dic").write_text("".join(f"w{i} A B\n" for i in range(10_001)))
    assert (
        run(["adapt", "model", "data", "models", "--unsupervised", "--lexicon", "large.dic"]) == 1
    )
    said = capsys.readouterr().err
    assert "give a language model in ARPA format with --lm" in said and "PocketSphinx" not in said
