"""What the benchmarks share: the data folder, clocks and counters."""

import contextlib
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.extend
import numpy as np
from matplotlib.figure import Figure

import jaxadapt as ja
from jaxadapt.recipes.recognize.word_errors import WordErrors

DOCS = Path(__file__).parents[1] / "docs"
_SCRATCH = tempfile.TemporaryDirectory(prefix="jaxadapt-benchmark-")


def scratch() -> Path:
    """A new folder that lasts as long as the process."""
    return Path(tempfile.mkdtemp(dir=_SCRATCH.name))


def data_folder() -> Path:
    if "JAXADAPT_DATA" not in os.environ:
        sys.exit("Set JAXADAPT_DATA to the folder of corpora; see docs/corpora.md.")
    return Path(os.environ["JAXADAPT_DATA"]).resolve()


def all_known(model: ja.Model, corpus: Iterable[ja.Utterance]) -> list[ja.Utterance]:
    """The utterances of which the lexicon has every word."""
    known = model.lexicon.entries.keys()
    return [u for u in corpus if known >= set(model.lexicon.tokenize(u.text or ""))]


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((s.split(": ")[1] for s in lines if s.startswith("model name")), platform.machine())
    return f"{name}, {os.cpu_count()} cores, JAX {jax.__version__} on {jax.default_backend()}"


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def race(repeats: int, *works: Callable[[], object]) -> list[float]:
    """The median time of each. They take turns, so that a busy spell slows all alike."""
    times = [[seconds(work) for work in works] for _ in range(repeats)]
    return [sorted(column)[repeats // 2] for column in zip(*times, strict=True)]


def peak_gigabytes(usage: resource.struct_rusage | None = None) -> float:
    scale = 1 if sys.platform == "darwin" else 1024
    return (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss * scale / 1e9


@contextlib.contextmanager
def compilations() -> Iterator[list[float]]:
    """Collects the duration of each compilation."""
    durations: list[float] = []

    def listen(event: str, duration: float, **_: object) -> None:
        if event.endswith("backend_compile_duration"):
            durations.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield durations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def process(*arguments: object, folder: Path | None = None) -> tuple[float, float]:
    """Run the command line, in `folder`. Returns its seconds and its peak memory in gigabytes."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "jaxadapt", *map(str, arguments)]
    child = subprocess.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(command)} failed")
    return time.perf_counter() - start, peak_gigabytes(usage)


def rate(errors: WordErrors) -> str:
    return f"{errors.rate:.1f} ({errors.interval[0]:.1f} to {errors.interval[1]:.1f})"


def paired(a: WordErrors, b: WordErrors) -> str:
    """`a`'s rate less `b`'s, with a 95% interval from resampling the utterances that both heard."""
    first, second = np.array(a.by_utterance), np.array(b.by_utterance)
    words = first[:, 0]
    if not np.array_equal(words, second[:, 0]):
        raise ValueError("a paired interval needs the same utterances, in the same order")
    more = first[:, 1:].sum(1) - second[:, 1:].sum(1)
    draws = np.random.default_rng(0).integers(len(words), size=(2000, len(words)))
    low, high = np.percentile(100 * more[draws].sum(1) / words[draws].sum(1), [2.5, 97.5])
    return f"{a.rate - b.rate:+.1f} ({low:+.1f} to {high:+.1f})"


def save_plot(figure: Figure, name: str) -> None:
    figure.savefig(DOCS / f"plots/{name}.png", dpi=90)


def loops(jaxpr: Any) -> tuple[int, int]:
    """The number of `while` loops, and the longest chain of steps, with each `while` taken once."""
    whiles = chain = 0
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        inner = [loops(x) for x in jax.extend.core.jaxprs_in_params(equation.params)]
        name, longest = equation.primitive.name, max((x[1] for x in inner), default=0)
        whiles += sum(x[0] for x in inner) + (name == "while")
        chain += equation.params["length"] * max(longest, 1) if name == "scan" else longest
    return whiles, chain
