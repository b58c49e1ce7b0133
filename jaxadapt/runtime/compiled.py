"""Keeping traced functions on disk, so that a command starts without tracing them again.

JAX's own cache spares the compiler, but only after a function has been traced and lowered.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox
import jax
import jaxlib

from ..errors import notify

T = TypeVar("T")

VARIABLE = "JAXADAPT_TRACES"  # the folder; without it nothing is kept
_WAIT = "compiling for this model and these sizes; this wait is one-off, as the result is kept"
_LOCK = threading.Lock()  # or every thread would trace the same function at the start


def _build() -> str:
    """Stands for all the code that a trace depends on."""
    digest = hashlib.sha256(repr([x.__version__ for x in (jax, jaxlib, equinox)]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


_BUILD = _build()  # now, before any upgrade can change the files under this process


def _load(
    path: Path, trace: Callable[[], tuple[bytearray, Any]], jit: Callable
) -> Callable[..., Any]:
    """The function in `path`, which is written first if it is missing or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        data = b""
    if hashlib.sha256(data[32:]).digest() != data[:32]:
        data = pickle.dumps(trace())
        data = hashlib.sha256(data).digest() + data
        with contextlib.suppress(OSError):  # a folder that cannot be written only costs time
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as work:
                (new := Path(work, path.name)).write_bytes(data)
                new.replace(path)
    exported, outline = pickle.loads(data[32:])
    function, results = jax.export.deserialize(exported).call, jax.tree.structure(outline)

    # Unless the device is named, each mix of placed and unplaced arguments compiles anew.
    @functools.cache
    def on(device: Any) -> Callable[..., Any]:
        return jit(function, in_shardings=jax.sharding.SingleDeviceSharding(device))

    def call(*arrays: Any) -> Any:
        device = jax.default_device.value or jax.local_devices()[0]
        moved = (
            x if getattr(x, "device", "cpu") in ("cpu", device) else jax.device_put(x, device)
            for x in arrays
        )
        return jax.tree.unflatten(results, on(device)(*moved))

    return call


def _flattened(function: Callable[..., T], tree: Any, static: list[int | None]) -> Callable[..., T]:
    """As a function of just the leaves that are not static."""

    def flat(*arrays: Any) -> T:
        given = iter(arrays)
        own, named = jax.tree.unflatten(tree, (next(given) if x is None else x for x in static))
        return function(*own, **named)

    return flat


def _compiler_options(scans: bool) -> dict[str, Any]:
    """On CPUs these compile in a third of the time, and the passes then take a tenth longer."""
    options: dict[str, Any] = {}
    if jax.default_backend() != "cpu":
        return options
    if jax.__version_info__ < (0, 11):  # XLA refuses options that it does not know
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
    if scans:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if scans and not jax.config.read("jax_disable_most_optimizations"):
        options |= {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    return options


def stored(function: Callable[..., T], *, scans: bool = False) -> Callable[..., T]:
    """A jitted function, for calls from the host. Its Python integers and booleans are static.

    One that `scans` stays on one core: its steps are too short to share, and others are in flight.
    """
    known: dict[Any, Callable[..., T]] = {}

    def call(*arguments: Any, **options: Any) -> T:
        if not ((folder := os.environ.get(VARIABLE)) or scans):
            return function(*arguments, **options)
        leaves, tree = jax.tree.flatten((arguments, options))
        arrays = [x for x in leaves if not isinstance(x, int)]
        flat = _flattened(function, tree, [x if isinstance(x, int) else None for x in leaves])

        def trace() -> tuple[bytearray, Any]:
            exported = jax.export.export(jax.jit(lambda *x: jax.tree.leaves(flat(*x))))(*arrays)
            return exported.serialize(), jax.tree.map(lambda _: 0, jax.eval_shape(flat, *arrays))

        key = tree, *(x if isinstance(x, int) else jax.typeof(x) for x in leaves)
        if key not in known:
            jit = functools.partial(jax.jit, compiler_options=_compiler_options(scans))
            where = function.__module__, function.__name__, jax.default_backend(), _BUILD
            name = hashlib.sha256(
                repr((where, key, jax.dtypes.result_type(float))).encode()
            ).hexdigest()
            with _LOCK:
                if key not in known:
                    if folder and scans and not Path(folder, name[:40]).exists():
                        notify(_WAIT)
                    known[key] = _load(Path(folder, name[:40]), trace, jit) if folder else jit(flat)
        return known[key](*arrays)

    return call


def prepare(*calls: Callable[[], object]) -> None:
    """Make trial calls of `stored` functions side by side, while the caller reads its input.

    Only the command line does this, since it alone knows that the functions will be needed at once.
    """
    for call in calls if os.environ.get(VARIABLE) else ():
        threading.Thread(target=call).start()
