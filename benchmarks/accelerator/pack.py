"""Put what the trial needs into `trial/`: a model, speech, and wheels that JAX's machines lack.

python -m benchmarks.accelerator.pack [PYTHON_VERSION]

The wheels are for x86-64 Linux, and by default for Python 3.12.
"""

import shutil
import subprocess
import sys

from jaxadapt import read_corpus
from jaxadapt.io.models import locate_model

from ..common import data_folder
from . import MODEL, SPEECH, TRIAL, WHEELS

# With their own dependencies named, since resolving those would add NumPy and others.
PACKAGES = """
    attrs cachetools cffi cyclopts docstring-parser docutils num2words platformdirs
    praatio pycparser pysubs2 rich-rst soundfile soxr typing-extensions
"""


def pack(python: str = "3.12") -> None:
    shutil.rmtree(TRIAL, ignore_errors=True)
    shutil.copytree(locate_model("en-us"), MODEL)
    shutil.copy(data_folder() / "ocean/lexicon.dic", MODEL)
    for utterance in read_corpus(data_folder() / "ocean/adapt"):
        copy = SPEECH / utterance.speaker / utterance.path.name
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(utterance.path, copy)
        copy.with_suffix(".txt").write_text(utterance.text)
    download = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--dest", WHEELS]
    target = ["--only-binary=:all:", "--python-version", python]
    platforms = ["--platform=manylinux2014_x86_64", "--platform=manylinux_2_28_x86_64"]
    subprocess.run([*download, *target, *platforms, *PACKAGES.split()], check=True)
    size = sum(path.stat().st_size for path in TRIAL.rglob("*") if path.is_file())
    print(f"{TRIAL} holds {size / 1e6:.0f} MB")


if __name__ == "__main__":
    pack(*sys.argv[1:])
