"""Check and time the wide layout on the default device, beside the lattice on all the CPU's cores.

python -m benchmarks.accelerator.pack    # beforehand, where there is a network
python -m benchmarks.accelerator [JOB ...]

The two sides compile at the same time, and then take turns for their warm runs. With no
accelerator it is a rehearsal: the CPU runs both layouts, on four utterances.
"""

import os
import shutil
import sys
import tempfile
import time
import traceback
import zipfile
from pathlib import Path

import numpy as np

from . import SPEECH, WHEELS
from .side import Side

TOLERANCE = 0.01  # of the summed magnitudes of a result
JOBS = (
    "e_step",
    "mllr+map",
    "3-D search",
    "Kalman scan",
    "gradient in alpha",
    "auto",
    "jaxadapt adapt --method mllr+map",
    "jaxadapt align",
)
_SIDES = (
    {"JAXADAPT_LAYOUT": "wide", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
    {"JAXADAPT_LAYOUT": "lattice", "JAX_PLATFORMS": "cpu"},
)


def _unpack_wheels(folder: Path) -> None:
    """For this process's children. It needs neither pip nor the right to install."""
    for wheel in WHEELS.glob("*.whl"):
        zipfile.ZipFile(wheel).extractall(folder)
    sys.path.insert(0, str(folder))
    os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)


def difference(ours: list[np.ndarray], theirs: list[np.ndarray]) -> float:
    """That of the array that differs most. Another shape, or a NaN, counts as infinite."""
    gaps = [
        np.abs(a - b).sum() / np.abs(b).sum() if a.shape == b.shape else np.inf
        for a, b in zip(ours, theirs, strict=True)
    ]
    return float(np.nan_to_num(gaps, nan=np.inf, posinf=np.inf).max())


def trial(name: str, speech: Path, sides: list[Side]) -> bool:
    firsts = [side.ask("cold", name, speech) for side in sides]
    (cold, ours), (_, theirs) = (first.result() for first in firsts)
    repeats = 1 if name.startswith("jaxadapt ") else 3
    warm, baseline = (side.ask("warm", name, repeats).result() for side in sides)
    gap = difference(ours, theirs)
    verdict = "agrees" if gap <= TOLERANCE else "DIFFERS"
    times = f"{cold:.1f} | {warm:.3f} | {baseline:.3f} | {baseline / warm:.2f}"
    print(f"| {name} | {times} | {verdict}, {gap:.0e} |", flush=True)
    return gap <= TOLERANCE


def _few_utterances(folder: Path) -> Path:
    for speaker in sorted(SPEECH.iterdir())[:2]:
        (folder / speaker.name).mkdir(parents=True)
        for path in sorted(speaker.iterdir())[:4]:
            shutil.copy(path, folder / speaker.name)
    return folder


def main(names: list[str], scratch: Path) -> bool:
    start = time.perf_counter()
    _unpack_wheels(scratch / "packages")
    sides = [Side(environment) for environment in _SIDES]
    print(sides[0].ask("describe").result())
    speech = SPEECH
    if not sides[0].ask("has_accelerator").result():
        print("There is no accelerator, so this is a rehearsal, and its times mean nothing.")
        speech = _few_utterances(scratch / "speech")
    print("| job | cold, s | warm, s | CPU, warm, s | ratio | difference |", flush=True)
    passed = []
    for name in names:
        try:
            passed.append(trial(name, speech, sides))
        except Exception:
            print(f"| {name} | FAILED |\n{traceback.format_exc(-3)[-1500:]}", flush=True)
            passed.append(False)
            for side in sides:
                side.pool.shutdown()
            sides = [Side(environment) for environment in _SIDES]
    print(f"{sum(passed)} of {len(passed)} passed, in {time.perf_counter() - start:.0f} s.")
    return all(passed)


if __name__ == "__main__":
    if not WHEELS.is_dir():
        sys.exit("Run python -m benchmarks.accelerator.pack first.")
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not main(sys.argv[1:] or list(JOBS), Path(folder)))
