"""Keeping traced functions on disk, so that a command starts without tracing them again.

JAX's own cache spares the compiler, but only after a function has been traced and lowered. An entry
here is data: the outline of the function's result as JSON, and `jax.export`'s bytes.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from .._device import budget_gigabytes, is_wide
from .._jit import Jitted, compiler_options
from ..errors import notify
from ..io.cache import code_digest, read_entry, write_entry

VARIABLE = "JAXADAPT_TRACES"  # the folder; without it nothing is kept
_WAIT = "compiling for this model and these sizes; this wait is one-off, as the result is kept"
_LOCK = threading.Lock()  # or every thread would trace the same function at the start
_ARRAY = "array"
_USUAL_LAUNCH = Jitted.launch


def _outline(tree: Any) -> Any:
    """All of a pytree but its arrays."""
    if isinstance(tree, eqx.Module):
        fields = [getattr(tree, field.name) for field in dataclasses.fields(tree)]
    elif isinstance(tree, tuple | list):
        fields = list(tree)
    else:
        return _ARRAY if isinstance(tree, jax.ShapeDtypeStruct) else {"value": tree}
    return [type(tree).__module__, type(tree).__name__, *map(_outline, fields)]


def _hollow(outline: Any) -> Any:
    """The pytree of an outline. It imports nothing, and calls no code that the outline names."""
    if not isinstance(outline, list):
        return 0 if outline == _ARRAY else outline["value"]
    kind = vars(sys.modules[outline[0]])[outline[1]]
    fields = map(_hollow, outline[2:])
    if not issubclass(kind, eqx.Module):
        return list(fields) if kind is list else tuple.__new__(kind, fields)
    tree = object.__new__(kind)
    vars(tree).update(zip((field.name for field in dataclasses.fields(kind)), fields, strict=True))
    return tree


def _program(entry: bytes, scans: bool) -> Callable[..., Any]:
    outline, _, exported = entry.partition(b"\n")
    function = jax.export.deserialize(bytearray(exported)).call
    results = jax.tree.structure(_hollow(json.loads(outline)))

    # Unless the device is named, each mix of placed and unplaced arguments compiles anew.
    @functools.cache
    def on(device: Any) -> Callable[..., Any]:
        placed = jax.device_put(0, device).sharding
        return jax.jit(function, in_shardings=placed, compiler_options=compiler_options(scans))

    def call(*arrays: Any) -> Any:
        device = jax.default_device.value or jax.local_devices()[0]
        moved = (
            x if getattr(x, "device", "cpu") in ("cpu", device) else jax.device_put(x, device)
            for x in arrays
        )
        return jax.tree.unflatten(results, on(device)(*moved))

    return call


class _Store:
    """Runs the core's jitted functions from their traces in a folder."""

    def __init__(self, folder: Path) -> None:
        # The code is read now, before any upgrade can change the files under this process.
        self.folder = folder
        self.build = code_digest(), eqx.__version__
        self.programs = dict[Any, Callable]()

    def __call__(self, function: Jitted, given: dict[str, Any]) -> Any:
        static = {name: given.pop(name) for name in function.static if name in given}
        arrays, tree = jax.tree.flatten(given)

        def flat(*arrays: Any) -> Any:
            return function.traced(**jax.tree.unflatten(tree, arrays), **static)

        def trace(path: Path) -> bytes:
            if function.scans:
                notify(_WAIT)
            exported = jax.export.export(jax.jit(lambda *x: jax.tree.leaves(flat(*x))))(*arrays)
            outline = json.dumps(_outline(jax.eval_shape(flat, *arrays)))
            entry = outline.encode() + b"\n" + exported.serialize()
            with contextlib.suppress(OSError):  # a folder that cannot be written only costs time
                write_entry(path, entry)
            return entry

        names = function.__module__, function.__qualname__
        key = *names, is_wide(), budget_gigabytes(), tree, *static.items(), *map(jax.typeof, arrays)
        if key not in self.programs:
            setting = key, self.build, jax.default_backend(), jax.dtypes.result_type(float)
            path = self.folder / hashlib.sha256(repr(setting).encode()).hexdigest()[:40]
            with _LOCK:
                if key not in self.programs:
                    self.programs[key] = _program(read_entry(path) or trace(path), function.scans)
        return self.programs[key](*arrays)


def keep_traces() -> None:
    """For the rest of this process, launch the core's functions from the store, if there is one."""
    folder = os.environ.get(VARIABLE)
    launch = functools.partialmethod(_Store(Path(folder))) if folder else _USUAL_LAUNCH
    Jitted.launch = launch  # type: ignore[method-assign, assignment]


def keeps_traces() -> bool:
    return Jitted.launch is not _USUAL_LAUNCH
