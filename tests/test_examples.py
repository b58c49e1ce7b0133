"""The examples use what is public and typed, and the tutorial is the script that its page shows."""

import ast
import runpy
import sys
from pathlib import Path

import pytest

import jaxadapt as ja

from . import synthetic
from .test_docs import CODE, ROOT

EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_only_public_names_are_used(path):
    nodes = list(ast.walk(ast.parse(path.read_text())))
    modules = {x.module for x in nodes if isinstance(x, ast.ImportFrom)}
    modules |= {alias.name for x in nodes if isinstance(x, ast.Import) for alias in x.names}
    assert {name for name in modules if "jaxadapt" in name} == {"jaxadapt"}
    used = {x.attr for x in nodes if isinstance(x, ast.Attribute) and ast.unparse(x.value) == "ja"}
    assert used <= set(ja.__all__)
    assert used & {"batch_speakers", "minibatches"} or path.stem == "voices"


@pytest.mark.slow
def test_the_tutorial_is_its_page_and_learns(tone_model, tmp_path, monkeypatch):
    def statements(source):
        return list(map(ast.unparse, ast.parse(source).body))

    script = ROOT / "examples/tutorial.py"
    assert statements("".join(CODE["tutorial.md"])) == statements(script.read_text())[1:]
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", ["tutorial.py", "data"])
    ja.export_sphinx(tone_model, "en-us")  # a folder of that name takes the real one's place
    synthetic.write_corpus(Path("data"), {"a": 1.05, "b": 0.96, "c": 0.94}, 5)
    curve = runpy.run_path(str(script))["curve"]
    assert curve[-1] > curve[0] > 0 and len(list(tmp_path.glob("tutorial-*.png"))) == 2
