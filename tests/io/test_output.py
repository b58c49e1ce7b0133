"""`--force` replaces what we write, and nothing else."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxadapt as ja
from jaxadapt.cli.main import run
from jaxadapt.io.output import staged

from .. import synthetic
from .test_corpus import write

pytestmark = pytest.mark.filterwarnings("ignore::jaxadapt.Notice")


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("command", ["adapt --method map", "align", "bank", "export"])
def test_other_files_stay(command, tone_model, tmp_path, monkeypatch):
    """Nothing but their names marks our files, so folders of earlier releases are treated alike."""
    monkeypatch.chdir(tmp_path)
    ja.export_sphinx(tone_model, "model")
    synthetic.write_corpus(tmp_path / "data", {"s": 1.0}, 2)
    name, *flags = command.split()
    words = [name, "model", *["data"] * (name != "export"), "out", *flags]
    assert run(words) == 0
    ours = contents(Path("out"))
    mine = dict.fromkeys(["notes.txt", "s/notes.txt", "index/.hidden", "mine/means"], "mine")
    write(Path("out"), mine | dict.fromkeys(ours, "old"))
    assert run([*words, "--force"]) == 0
    lock = {".lock": b""} if name == "bank" else {}
    assert contents(Path("out")) == ours | dict.fromkeys(mine, b"mine") | lock


def test_an_earlier_models_files_do_not_shadow_the_new_one(tone_model, tmp_path):
    ja.save(tone_model, tmp_path / "out")
    write(tmp_path / "out", {"sendump": "stale", "notes": "mine"})
    with pytest.warns(ja.Notice, match="left alone .*: notes$"):
        ja.export_sphinx(tone_model, tmp_path / "out", force=True)
    left = set(contents(tmp_path / "out"))
    assert "notes" in left and not left & {"sendump", "jaxadapt.json", "arrays.safetensors"}


@pytest.mark.parametrize(
    ("old", "new"), [("out/x/mine", "x"), ("out/x", "x/ours"), ("out/mine", "")]
)
def test_a_folder_never_gives_way_to_a_file_nor_a_file_to_a_folder(old, new, tmp_path):
    write(tmp_path, {old: "mine"})
    with pytest.raises(ja.InputError, match="move it"), staged(tmp_path / "out", True) as path:
        write(path.parent, {f"{path.name}/{new}": "ours"})
    assert contents(tmp_path) == {old: b"mine"}


def test_a_link_is_replaced_and_not_written_through(tmp_path):
    write(tmp_path, {"model/means": "mine", "out/notes": "mine"})
    (tmp_path / "out/s").symlink_to(tmp_path / "model")
    with staged(tmp_path / "out", True) as new:
        write(new, {"s/means": "ours"})
    assert [(tmp_path / x).read_text() for x in ("model/means", "out/s/means")] == ["mine", "ours"]


def test_an_input_in_out_is_not_replaced(tmp_path):
    write(tmp_path, {"out/lexicon.dic": "mine"})
    inputs = [tmp_path / "out/lexicon.dic"]
    with (
        pytest.raises(ja.InputError, match="was read"),
        staged(tmp_path / "out", True, inputs) as new,
    ):
        write(new, {"lexicon.dic": "ours"})
    assert contents(tmp_path) == {"out/lexicon.dic": b"mine"}


def test_a_failure_halfway_puts_the_old_files_back(tmp_path, monkeypatch):
    old, rename = dict.fromkeys(["out/a", "out/b", "out/mine"], "old"), Path.rename
    write(tmp_path, old)

    def failing(source, target):
        if source.parts[-2:] == ("new", "b"):
            raise OSError(28, "No space left on device")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", failing)
    with pytest.raises(ja.InputError, match="No space"), staged(tmp_path / "out", True) as new:
        write(new, {"a": "new", "b": "new"})
    assert contents(tmp_path) == dict.fromkeys(old, b"old")


def test_a_transform_and_a_model_do_not_remove_each_other(tone_model, tmp_path):
    ja.export_sphinx(tone_model, out := tmp_path / "out")
    model = contents(out)
    ja.save(ja.kalman_init(tone_model.mixtures), out, force=True)
    both = contents(out)
    ja.export_sphinx(tone_model, out, force=True)
    assert model.items() < both.items() and contents(out) == both


def test_a_corpuss_tables_are_not_written_over(tone_model, tmp_path):
    write(tmp_path, {"wav.scp": "u a.wav", "text": "u ab", "utt2spk": "u s"})
    with pytest.raises(ja.InputError, match="could replace"):
        ja.decode_corpus(tone_model, tmp_path, tmp_path / "text", force=True)


@pytest.fixture
def root(tone_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ja.export_sphinx(tone_model, "model")
    synthetic.write_corpus(tmp_path / "data", {"s": 1.0, "t": 1.03}, 2)
    return tmp_path


@pytest.mark.parametrize("command", ["decode", "warp", "align", "adapt", "bank"])
@pytest.mark.parametrize(
    "out", ["model/means", "model/lexicon.dic", "data/s/s0.wav", "data/t/t1.txt", "link", "data/s"]
)
def test_no_input_is_written_over(command, out, root, capsys):
    Path("link").symlink_to("model/mdef")
    before = contents(root)
    assert run([command, "model", "data", out, "--force"]) == 1
    assert "could replace" in capsys.readouterr().err and contents(root) == before


def test_an_earlier_result_among_the_inputs_is_written_over(root):
    for out in "data/words.txt", "model/words.txt":
        Path(out).write_text("old")
        assert run(["decode", "model", "data", out, "--force"]) == 0
        assert Path(out).read_text().startswith("s0 ")


def test_a_speaker_with_no_usable_speech_keeps_their_earlier_model(root):
    ja.adapt_model("model", "data", "out", method="map")
    earlier = contents(Path("out/s"))
    write(root, {"data/s/s0.wav": "", "data/s/s1.txt": ""})
    shutil.copytree("data/s", "data/new")
    reports = ja.adapt_model("model", "data", "out", method="map", force=True)
    assert contents(Path("out/s")) == earlier != contents(Path("out/new"))
    assert "earlier model stays" in reports["s"].applied and "earlier" not in reports["new"].applied
    assert "earlier model stays" in Path("out/report.json").read_text()


def test_a_killed_runs_folder_is_removed_and_a_live_runs_is_not(tmp_path):
    write(tmp_path, {".out.partial-dead/new/half": "", ".out.partial-dead/lock": ""})
    with staged(tmp_path / "out", True) as first:
        write(first, {"a": "first"})
        with staged(tmp_path / "out", True) as second:
            write(second, {"b": "second"})
    assert contents(tmp_path) == {"out/a": b"first", "out/b": b"second"}


def test_what_a_killed_run_had_moved_aside_is_not_removed(tmp_path):
    write(tmp_path, {".out.partial-dead/new/a": "new", ".out.partial-dead/old/0": "mine"})
    with pytest.warns(ja.Notice, match="moved out of its way"), staged(tmp_path / "out") as new:
        write(new, {"a": ""})
    assert (tmp_path / ".out.partial-dead/old/0").read_text() == "mine"


_ON_A_MOUNT = """
import os, pathlib, subprocess, sys
from jaxadapt.errors import InputError
from jaxadapt.io.output import staged
subprocess.run(["mount", *sys.argv[1:], "out"], check=True)
out = pathlib.Path("out")
for force, text in (not out.is_dir(), "first"), (True, "second"):
    with staged(out, force) as new:
        if out.is_dir():
            (new / "s").mkdir(parents=True)
        (new / "s/a" if out.is_dir() else new).write_text(text)
    print((out / "s/a" if out.is_dir() else out).read_text())
if out.is_dir():
    print(*os.listdir(out))
"""


@pytest.mark.parametrize("kind", ["-t tmpfs none", "--bind folder", "--bind file"])
def test_a_mount_point_is_written(kind, tmp_path):
    """In a namespace of the test's own."""
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"]).returncode:
        pytest.skip("needs a mount namespace")
    file = kind.endswith("file")
    for name in kind.split()[-1], "out":
        (Path.touch if file else Path.mkdir)(tmp_path / name)
    command = ["unshare", "-rm", sys.executable, "-c", _ON_A_MOUNT, *kind.split()]
    child = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    if "mount:" in child.stderr:
        pytest.skip("may not mount")
    assert child.stdout.split() == ["first", "second", "s"][: 3 - file], child.stderr
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("command", ["decode", "warp"])
def test_a_folder_in_a_files_way_is_refused_before_the_work(command, root):
    write(root, {"out/mine": ""})
    job, steps = getattr(ja, f"{command}_corpus"), []
    with pytest.raises(ja.InputError, match="is a folder"):
        job("model", "data", "out", force=True, progress=lambda *step: steps.append(step))
    assert not steps
