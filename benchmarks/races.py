"""Races, kills and refusals, each tried 20 times on the command line, with synthetic speech."""

import contextlib
import random
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jaxadapt as ja
from tests import synthetic

from .common import machine, scratch

TRIALS = 20


def prepare(root: Path) -> None:
    ja.export_sphinx(model := synthetic.tone_model(), root / "model")
    for seed, name in enumerate("abc"):
        synthetic.write_corpus(root / name, {f"{name}{i}": 1 + i / 50 for i in range(2)}, 2, seed)
    ja.build_bank(model, root / "a", root / "first")


def start(root: Path, words: str) -> subprocess.Popen:
    def heed() -> None:  # a shell's background jobs ignore it
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [sys.executable, "-m", "jaxadapt", *words.split()]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=root, text=True, preexec_fn=heed, **quiet)


def finish(run: subprocess.Popen) -> tuple[int, str]:
    said = run.communicate()[1]
    return run.returncode, said


def _wait(condition: Callable[[], object], run: subprocess.Popen) -> None:
    while not condition() and run.poll() is None:
        time.sleep(0.002)


def _fresh_bank(root: Path) -> None:
    shutil.rmtree(root / "bank", ignore_errors=True)
    shutil.copytree(root / "first", root / "bank")


def _speakers(root: Path) -> list[str]:
    """Those of a bank that opens, has a folder for each and no other, and has nothing hidden."""
    bank = ja.Bank(ja.load_model(root / "model"), root / "bank")
    names, folders = bank.index.speakers, list((root / "bank/speakers").iterdir())
    return sorted(names) * (len(folders) == len(names) and not list(root.rglob(".*partial*")))


def two_additions(root: Path, rng: random.Random) -> bool:
    _fresh_bank(root)
    first = start(root, "bank model b bank --add")
    time.sleep(rng.uniform(0, 0.5))
    statuses = [finish(x)[0] for x in (start(root, "bank model c bank --add"), first)]
    return statuses == [0, 0] and _speakers(root) == ["a0", "a1", "b0", "b1", "c0", "c1"]


def killed_addition(root: Path, rng: random.Random) -> bool:
    _fresh_bank(root)
    run = start(root, "bank model b bank --add")
    _wait((root / "bank/speakers/2").exists, run)
    time.sleep(rng.uniform(0, 0.1))
    run.kill()
    finish(run)
    either = ["a0", "a1", "c0", "c1"], ["a0", "a1", "b0", "b1", "c0", "c1"]
    return finish(start(root, "bank model c bank --add"))[0] == 0 and _speakers(root) in either


def killed_run(root: Path, rng: random.Random) -> bool:
    run = start(root, "align model a timings --force --adapt none")
    _wait(lambda: list(root.glob(".timings.*")), run)
    time.sleep(rng.uniform(0, 0.5))
    run.kill()
    finish(run)
    status, _ = finish(start(root, "align model a timings --force --adapt none"))
    return status == 0 and (root / "timings/words.ctm").exists() and not list(root.glob(".tim*"))


def refusal(root: Path, rng: random.Random) -> bool:
    """Before the work, or in its midst while other threads compile."""
    (root / "none").mkdir(exist_ok=True)
    (root / "none/a.wav").touch()
    words = rng.choice(["align model a first", "align model none out", "adapt model none out"])
    status, said = finish(start(root, words))
    return status == 1 and "error: " in said and "Traceback" not in said


def _children(run: subprocess.Popen) -> list[int]:
    with contextlib.suppress(OSError):
        lists = Path(f"/proc/{run.pid}/task").glob("*/children")
        found = (int(x) for path in lists for x in path.read_text().split())
        return [x for x in found if b"decoder" in Path(f"/proc/{x}/cmdline").read_bytes()]
    return []


def _is_running(process: int) -> bool:
    with contextlib.suppress(OSError):
        return bool(Path(f"/proc/{process}/cmdline").read_bytes())
    return False


def interrupted_first_pass(root: Path, rng: random.Random) -> bool:
    """PocketSphinx's workers end with the command. This one needs Linux."""
    run = start(root, "adapt en-us a heard --unsupervised --method map")
    _wait(lambda: _children(run), run)
    workers = _children(run)
    time.sleep(rng.uniform(0, 0.3))
    run.send_signal(number := rng.choice([signal.SIGINT, signal.SIGTERM]))
    status, _ = finish(run)
    time.sleep(0.2)
    return bool(workers) and status == 128 + number and not any(map(_is_running, workers))


TRIED = two_additions, killed_addition, killed_run, refusal, interrupted_first_pass

if __name__ == "__main__":
    print(machine())
    prepare(root := scratch())
    for trial in (x for x in TRIED if x.__name__ in sys.argv[1:] or not sys.argv[1:]):
        failures = sum(not trial(root, random.Random(seed)) for seed in range(TRIALS))
        print(f"{trial.__name__}: {failures} failures in {TRIALS}", flush=True)
