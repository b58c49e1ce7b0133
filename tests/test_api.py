"""What has been released keeps its names, arguments and defaults."""

import ast
import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import jaxadapt as ja
from jaxadapt.cli.commands import app

ROOT = Path(__file__).parents[1]
ENTRY = r"::: (\S+)(?:\n +options: \{members: \[(.*)\])?"
LISTED = re.findall(ENTRY, (ROOT / "docs/reference.md").read_text())


def signature(thing):
    """Without annotations, which are no part of the promise."""
    if isinstance(thing, property) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return ""

    def bare(parameter):
        default = parameter.default
        if inspect.isfunction(default) or dataclasses.is_dataclass(default):
            default = ...
        return parameter.replace(annotation=parameter.empty, default=default)

    function = thing.__init__ if dataclasses.is_dataclass(thing) else thing
    own = [bare(p) for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return str(inspect.Signature(own)).replace("Ellipsis", "...")


def public():
    for path, members in LISTED:
        thing, name = pkgutil.resolve_name(path), path.split(".")[-1]
        yield name + signature(thing)
        for member in filter(None, members.split(", ")):
            yield f"{name}.{member}{signature(getattr(thing, member))}"
    for name in (name for name in app if not name.startswith("-")):
        yield f"jaxadapt {name}{signature(app[name].default_command)}"


def test_the_reference_lists_every_public_name():
    assert {path.split(".")[1] for path, _ in LISTED if path.count(".") == 1} == set(ja.__all__)


def test_names_and_signatures_are_as_pinned():
    """Add to the file freely. Anything else that changes it breaks someone's program."""
    assert list(public()) == (ROOT / "tests/fixtures/api.txt").read_text().splitlines()


@pytest.mark.parametrize("style", ["from {0} import {1} as found", "import {0}; found = {0}.{1}"])
def test_released_import_paths_lead_to_todays_classes(style):
    today = {path.split(".")[-1]: pkgutil.resolve_name(path) for path, _ in LISTED}
    for path in (ROOT / "tests/fixtures/import-paths.txt").read_text().split():
        (module, _, name), names = path.rpartition("."), {}
        exec(style.format(module, name), names)
        assert names["found"] is today[name]
    with pytest.raises(ImportError):
        exec("from jaxadapt.recipes.stream import Unheard")


LAYERS = [
    {"_arrays", "_loops", "_solve", "_moved", "errors"},
    {"features"},
    {"hmm"},
    {"adapt"},
    {"language"},
    {"model"},
    {"io", "plots"},
    {"runtime"},
    {"corpus"},
    {"recipes"},
    {"cli"},
]


def test_imports_point_one_way():
    level = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    seen = set()
    for path in (package := ROOT / "jaxadapt").rglob("[!_]*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                seen.add((parts[0], (node.module or node.names[0].name).split(".")[0]))
    assert ("adapt", "hmm") in seen
    assert not {(a, b) for a, b in seen if level[a] < level[b]}
    assert {b for a, b in seen if a == "runtime"} <= {"errors", "io"}


def test_the_package_is_marked_as_typed():
    assert Path(ja.__file__).with_name("py.typed").exists()
