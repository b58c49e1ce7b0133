"""Import paths that a release documented, and where their names live now."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old module: its names, by their module under `jaxadapt`.
MOVED: dict[str, dict[str, str]] = {
    "options": {},
    "options.commands": {
        "AdaptOptions": "options.adapt",
        "BankOptions": "options.bank",
        "DecodeOptions": "options.decode",
        "TrainOptions": "options.train",
        "WarpOptions": "options.warp",
    },
    "options.parts": {
        "BankUseOptions": "options.bank",
        "GridOptions": "options.warp",
        "MllrOptions": "options.adapt",
        "PathOptions": "options.warp",
        "SearchOptions": "options.search",
        "SelectionOptions": "options.bank",
        "SpeakerWarpOptions": "options.warp",
        "StreamOptions": "options.decode",
    },
    "recipes.adapt": {"SpeakerReport": "recipes.adapt.report"},
    "recipes.align": {"Aligned": "recipes.align.job"},
    "recipes.bank": {"Selected": "recipes.bank.selection"},
    "recipes.bank_building": {"Banked": "recipes.bank.job"},
    "recipes.baum_welch": {"Accumulated": "recipes.accumulate"},
    "recipes.decode": {"Decoded": "recipes.decode.job"},
    "recipes.stream": {"Heard": "recipes.decode.stream"},
    "recipes.train": {"Round": "recipes.train.job", "Trained": "recipes.train.job"},
    "recipes.warp": {"Warped": "recipes.warp.job"},
    "recipes.word_errors": {"WordErrors": "recipes.recognize.word_errors"},
}
MOVED["options"] = MOVED["options.commands"] | MOVED["options.parts"]


def former_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` that finds what `module` used to have."""
    old = module.removeprefix("jaxadapt.")

    def find(name: str) -> Any:
        if home := MOVED.get(old, {}).get(name):
            return getattr(importlib.import_module(f"jaxadapt.{home}"), name)
        if f"{old}.{name}" in MOVED:
            return importlib.import_module(f"{module}.{name}")
        raise AttributeError(f"module '{module}' has no attribute '{name}'")

    return find


class _FormerModules:
    """Stands in for the modules of the table that have no file any more."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.startswith("jaxadapt.") and name.removeprefix("jaxadapt.") in MOVED:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former_names(module.__name__)


sys.meta_path.append(_FormerModules())
