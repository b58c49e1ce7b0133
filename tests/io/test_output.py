"""`--force` replaces what we write, and nothing else."""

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
    assert contents(Path("out")) == ours | dict.fromkeys(mine, b"mine")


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
