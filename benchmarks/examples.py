"""Each example on `ocean/adapt`: its time, its peak memory and what it prints."""

import os
import subprocess
import sys
import time

from .common import DOCS, data_folder, machine, peak_gigabytes

if __name__ == "__main__":
    print(machine())
    ocean = data_folder() / "ocean"
    for script in sorted((DOCS.parent / "examples").glob("*.py")):
        # The encoder's libraries are in no extra, so that example runs only if it is named.
        if script.stem not in (sys.argv[1:] or {script.stem} - {"voices", "encoder"}):
            continue
        start, command = (
            time.perf_counter(),
            [sys.executable, script, ocean / "adapt", ocean / "lexicon.dic"],
        )
        # The tutorial draws the manual's plots.
        _, status, usage = os.wait4(subprocess.Popen(command, cwd=DOCS / "plots").pid, 0)
        if status:
            sys.exit(f"{script.name} failed")
        taken = time.perf_counter() - start
        print(f"{script.name}: {taken:.0f} s, {peak_gigabytes(usage):.2f} GB", flush=True)
