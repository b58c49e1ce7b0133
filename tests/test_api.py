"""The public names, and the layers of the package."""

import ast
import importlib.metadata
import re
from pathlib import Path

import jaxadapt as ja

ROOT = Path(__file__).parents[1]
ENTRY = r"::: (\S+)(?:\n +options: \{members: \[(.*)\])?"
LISTED = re.findall(ENTRY, (ROOT / "docs/reference.md").read_text())


def test_the_reference_lists_every_public_name():
    assert {path.split(".")[1] for path, _ in LISTED if path.count(".") == 1} == set(ja.__all__) - {
        "methods"
    }
    assert {x.split(".")[2] for x, _ in LISTED if ".methods." in x} == set(ja.methods.__all__)


def test_the_version_is_the_installed_one():
    assert ja.__version__ == importlib.metadata.version("jaxadapt")


LAYERS = [
    {"__version__", "_arrays", "_batched", "_checks", "errors"},
    {"_device", "_jit"},
    {"_loops", "_staged"},
    {"_solve"},
    {"features"},
    {"hmm"},
    {"adapt"},
    {"language"},
    {"model"},
    {"options"},
    {"methods", "segment"},
    {"io", "plots"},
    {"runtime", "grammar"},
    {"corpus"},
    {"training"},
    {"recipes"},
    {"cli"},
]


def test_imports_point_one_way():
    level = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    seen = set()
    for path in set((package := ROOT / "jaxadapt").rglob("*.py")) - {*package.glob("__*")}:
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                seen |= {(parts[0], name.split(".")[0]) for name in names}
    assert {("adapt", "hmm"), ("hmm", "_staged"), ("_staged", "_jit")} <= seen
    assert not {(a, b) for a, b in seen if level[a] < level[b]}
    assert {b for a, b in seen if a == "runtime"} <= {"_arrays", "_device", "_jit", "errors", "io"}


def test_the_package_is_marked_as_typed():
    assert Path(ja.__file__).with_name("py.typed").exists()
