"""One side of the trial. It has a process of its own, since JAX chooses its device only once."""

import csv
import faulthandler
import functools
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxadapt as ja

from ..common import machine, race, scratch, seconds
from ..jobs import Jobs
from . import MODEL

PATIENCE = 300  # seconds for one step, after which the process says where it hangs, and ends

_prepared: dict[str, Callable[[], Any]] = {}


def describe() -> str:
    device = jax.devices()[0]
    return machine() if device.platform == "cpu" else f"{device.device_kind}; {machine()}"


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


@functools.cache
def _jobs(speech: Path) -> Jobs:
    warnings.simplefilter("ignore", ja.Notice)
    return Jobs(ja.load_model(MODEL), ja.read_corpus(speech))


def _function(name: str, speech: Path) -> Callable[[], Any]:
    function, speakers = _jobs(speech).makers()[name]()
    if os.environ["JAXADAPT_LAYOUT"] == "wide":
        return functools.partial(jax.jit(jax.vmap(function)), jax.device_put(speakers))
    # The commands' way on a CPU: a speaker on each core, and in stages where a job has them.
    each = [jax.device_put(speakers[i]) for i in range(len(speakers.lengths))]
    function = function if name in Jobs.STAGED else jax.jit(function)

    def on_all_cores() -> Any:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            results = list(pool.map(lambda x: jax.device_get(function(x)), each))
        return jax.tree.map(lambda *x: np.stack(x), *results)

    jax.block_until_ready(function(each[0]))  # or every thread would compile
    return on_all_cores


def _command(name: str, speech: Path) -> Callable[[], Any]:
    command, *options = name.split()[1:]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch())}

    def run() -> Any:
        out = scratch() / "out"
        line = [sys.executable, "-m", "jaxadapt", command, MODEL, speech, out, *options]
        done = subprocess.run(line, env=environment, capture_output=True, timeout=PATIENCE - 10)
        if done.returncode:
            raise RuntimeError(done.stderr.decode()[-2000:])
        if command == "adapt":
            reports = json.loads((out / "report.json").read_text())["speakers"].values()
            return np.float32([report["after"] - report["before"] for report in reports])
        rows = csv.DictReader((out / "words.csv").read_text().splitlines())
        return np.float32([float(row["end"]) - float(row["start"]) for row in rows])

    return run


def cold(name: str, speech: Path) -> tuple[float, list[np.ndarray]]:
    """The seconds of a first run, with reading and compiling; and its result."""
    faulthandler.dump_traceback_later(PATIENCE, exit=True)
    _prepared.clear()
    results = []

    def first() -> None:
        _prepared[name] = (_command if name.startswith("jaxadapt ") else _function)(name, speech)
        results.extend(jax.device_get(jax.tree.leaves(_prepared[name]())))

    try:
        return seconds(first), results
    finally:
        faulthandler.cancel_dump_traceback_later()


def warm(name: str, repeats: int) -> float:
    return race(repeats, _prepared[name])[0]
