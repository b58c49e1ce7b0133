"""What has been released keeps its names, arguments and defaults."""

import ast
import dataclasses
import enum
import functools
import importlib.metadata
import inspect
import pkgutil
import re
import typing
from pathlib import Path

import pytest

import jaxadapt as ja
from jaxadapt.cli.commands import app
from jaxadapt.options import keywords

ROOT = Path(__file__).parents[1]
ENTRY = r"::: (\S+)(?:\n +options: \{members: \[(.*)\])?"
LISTED = re.findall(ENTRY, (ROOT / "docs/reference.md").read_text())


def signature(thing):
    """Without annotations, which are no part of the promise."""
    if isinstance(thing, property | functools.cached_property) or (
        inspect.isclass(thing) and issubclass(thing, Exception | enum.Enum)
    ):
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


def parameters(line):
    """The name; the parameters that can be given by position, in order; and the others."""
    name, _, own = line.partition("(")
    source = re.sub(r"<[^<>]*>", "...", own or ")")
    found = ast.parse(f"def f({source}: ...").body[0].args
    ordered = [*found.posonlyargs, *found.args]
    defaults = [None] * (len(ordered) - len(found.defaults)) + found.defaults
    pairs = zip(ordered + found.kwonlyargs, defaults + found.kw_defaults, strict=True)
    every = [
        (x.arg, x in found.posonlyargs, default and ast.unparse(default)) for x, default in pairs
    ]
    return name, every[: len(ordered)], {*every[len(ordered) :], (found.kwarg and "**", False, "")}


def takes_all_calls_of(new, old):
    (name, ordered, named), (was, before, former) = parameters(new), parameters(old)
    added = [*ordered[len(before) :], *(named - former)]
    kept = name == was and ordered[: len(before)] == before and former <= named
    return kept and all(default is not None for *_, default in added)


def test_names_and_signatures_are_as_pinned():
    """Add lines to the file, and never take one out: each stands for someone's calls."""
    pinned, today = (ROOT / "tests/fixtures/api.txt").read_text().splitlines(), list(public())
    assert not [line for line in today if line not in pinned]
    by_name = {line.partition("(")[0]: line for line in today}
    assert not [x for x in pinned if not takes_all_calls_of(by_name[x.partition("(")[0]], x)]


def test_the_check_of_signatures_finds_each_break():
    assert takes_all_calls_of("f(a, b=1, c=2, *, e=0, d=3)", "f(a, b=1, *, d=3)")
    broken = [
        "a, b=2, *, d=3",
        "a, c=1, *, d=3",
        "a, b=1",
        "a, b=1, *, d=3, e",
        "a, /, b=1, *, d=3",
    ]
    assert not any(takes_all_calls_of(f"f({x})", "f(a, b=1, *, d=3)") for x in broken)


def test_the_types_of_keywords_are_those_of_the_options():
    for name in (name for name in ja.__all__ if name.endswith("Options")):
        typed = typing.get_type_hints(getattr(keywords, name.replace("Options", "Keywords")))
        fields = typing.get_type_hints(getattr(ja, name))
        assert typed.keys() == fields.keys()
        assert {key for key in typed if typed[key] != fields[key]} <= {"lm", "bank", "snr"}


def test_the_version_is_the_installed_one():
    assert ja.__version__ == importlib.metadata.version("jaxadapt")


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
    {
        "__version__",
        "_arrays",
        "_checks",
        "_device",
        "_jit",
        "_loops",
        "_solve",
        "_moved",
        "errors",
    },
    {"features"},
    {"hmm"},
    {"adapt"},
    {"language"},
    {"model"},
    {"methods", "segment"},
    {"options"},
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
    for path in (package := ROOT / "jaxadapt").rglob("[!_]*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                seen.add((parts[0], (node.module or node.names[0].name).split(".")[0]))
    assert ("adapt", "hmm") in seen
    assert not {(a, b) for a, b in seen if level[a] < level[b]}
    assert {b for a, b in seen if a == "runtime"} <= {"_arrays", "_device", "_jit", "errors", "io"}


def test_the_package_is_marked_as_typed():
    assert Path(ja.__file__).with_name("py.typed").exists()
