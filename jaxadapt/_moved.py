"""Import paths that a release documented, and where their names live now."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old module: its names, by their module under `jaxadapt.recipes`.
MOVED: dict[str, dict[str, str]] = {
    "options": {},
    "options.commands": {
        "AdaptOptions": "adapt.options",
        "BankOptions": "bank.options",
        "DecodeOptions": "decode.options",
        "TrainOptions": "train.options",
        "WarpOptions": "warp.options",
    },
    "options.parts": {
        "BankUseOptions": "bank.options",
        "GridOptions": "warp.options",
        "MllrOptions": "adapt.options",
        "PathOptions": "warp.options",
        "SearchOptions": "recognize.options",
        "SelectionOptions": "bank.options",
        "SpeakerWarpOptions": "warp.options",
        "StreamOptions": "decode.options",
    },
    "recipes.adapt": {"SpeakerReport": "adapt.report"},
    "recipes.align": {"Aligned": "align.job"},
    "recipes.bank": {"Selected": "bank.selection"},
    "recipes.bank_building": {"Banked": "bank.job"},
    "recipes.baum_welch": {"Accumulated": "accumulate"},
    "recipes.decode": {"Decoded": "decode.job"},
    "recipes.stream": {"Heard": "decode.stream"},
    "recipes.train": {"Round": "train.job", "Trained": "train.job"},
    "recipes.warp": {"Warped": "warp.job"},
    "recipes.word_errors": {"WordErrors": "recognize.word_errors"},
}
MOVED["options"] = MOVED["options.commands"] | MOVED["options.parts"]


def former_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` that finds what `module` used to have."""
    old = module.removeprefix("jaxadapt.")

    def find(name: str) -> Any:
        if home := MOVED.get(old, {}).get(name):
            return getattr(importlib.import_module(f"jaxadapt.recipes.{home}"), name)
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
