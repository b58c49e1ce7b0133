"""The E-step's memory and speed, and the default method's, some beside the first release.

python -m benchmarks.engine [adapting | warping | warm | length | default]
"""

import dataclasses
import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import soundfile

import jaxadapt as ja

from .common import (
    DOCS,
    all_known,
    data_folder,
    machine,
    peak_gigabytes,
    process,
    race,
    scratch,
    seconds,
)

FIRST_RELEASE = "62e49df"
_OLD_PASS = """
import sys, time, jaxadapt as ja
model, corpus = ja.load_model("en-us", sys.argv[1]), ja.read_corpus(sys.argv[2])
for _ in sys.stdin:
    print(ja.accumulate_corpus(model, corpus).statistics.frames, flush=True)
"""


def _ocean() -> tuple[Path, Path]:
    return data_folder() / "ocean/lexicon.dic", data_folder() / "ocean/adapt"


def _first_release() -> Path:
    """A folder in which `python` finds that release's package."""
    tree = subprocess.check_output(["git", "-C", DOCS.parent, "archive", FIRST_RELEASE, "jaxadapt"])
    subprocess.run(["tar", "-x", "-C", folder := scratch()], input=tree, check=True)
    return folder


def adapting() -> None:
    lexicon, corpus = _ocean()
    model = ja.load_model("en-us", lexicon)

    @jax.jit
    def example(speech: ja.Speech) -> ja.Expectation:
        found = jax.vmap(ja.e_step, (None, 0))(model.mixtures, speech)
        transforms = jax.vmap(ja.mllr, (None, 0))(model.mixtures, found.statistics)
        adapted = jax.vmap(ja.apply_transform, (None, 0))(model.mixtures, transforms)
        return jax.vmap(ja.e_step)(adapted, speech)

    jax.block_until_ready(example(ja.batch_speakers(model, corpus)))
    print(f"E-step, MLLR and E-step for 24 speakers, in one jit: {peak_gigabytes():.2f} GB")


def warping() -> None:
    lexicon, corpus = _ocean()
    model = ja.load_model("en-us", lexicon)
    speech = ja.batch_speakers(model, corpus, keep_audio=True)

    def total(alphas: jax.Array) -> jax.Array:
        each = jax.vmap(lambda own, alpha: ja.e_step(model.mixtures, own, alpha=alpha))
        return each(speech, alphas).log_likelihood.sum()

    jax.block_until_ready(jax.jit(jax.grad(total))(jnp.zeros(len(speech.lengths))))
    print(f"The gradient in their 24 alphas: {peak_gigabytes():.2f} GB")


def _apart(*parts: str) -> None:
    """Each in a new process, since a process and its children keep its peak of memory."""
    for part in parts:
        subprocess.run([sys.executable, "-m", __spec__.name, part], check=True)


def warm() -> None:
    lexicon, corpus = _ocean()
    model = ja.load_model("en-us", lexicon)
    speech, every = ja.batch_speakers(model, corpus), jax.jit(jax.vmap(ja.e_step, (None, 0)))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", _OLD_PASS, lexicon, corpus]
    with subprocess.Popen(command, cwd=_first_release(), **pipes) as old:
        works = (
            lambda: every(model.mixtures, speech),
            lambda: ja.accumulate_corpus(model, corpus).statistics,
            lambda: print(file=old.stdin, flush=True) or old.stdout.readline(),
        )
        race(1, *works)
        mapped, own, first = race(3, *works)
        old.stdin.close()
    print(
        f"A warm pass over ocean/adapt: {mapped:.2f} s under vmap and {own:.2f} s in "
        f"accumulate_corpus; {first / mapped:.2f} and {first / own:.2f} times as fast as "
        f"{FIRST_RELEASE}'s accumulate_corpus"
    )


def _joined(task: str, lexicon: Path | None) -> None:
    """The same recordings, as they are and joined into three utterances of four minutes."""
    model, root = ja.load_model("en-us", lexicon), scratch()
    parts = (ja.read_corpus(data_folder() / task / part) for part in ("adapt", "test"))
    corpus = all_known(model, (u for part in parts for u in part))
    audio = [ja.read_audio(u.path, start=u.start, end=u.end) for u in corpus]
    numbers, long = np.cumsum(list(map(len, audio))) // (240 * 16000), []
    for index in range(3):
        own, path = np.flatnonzero(numbers == index), root / f"{index}.wav"
        soundfile.write(path, np.concatenate([audio[i] for i in own]), 16000)
        long.append(ja.Utterance(str(index), "all", path, " ".join(corpus[i].text for i in own)))
    short = [dataclasses.replace(u, speaker="all") for u in corpus[: np.sum(numbers < 3)]]
    both = [jax.tree.map(lambda x: x[0], ja.batch_speakers(model, own)) for own in (short, long)]
    works = [lambda speech=speech: ja.e_step(model.mixtures, speech) for speech in both]
    widened = works[1]().alignment.widened
    seconds(works[0])
    costs = [1e6 * time / x.lengths.sum() for time, x in zip(race(3, *works), both, strict=True)]
    means = [x.lengths.mean() / 100 for x in both]
    print(
        f"{task}: a frame costs {costs[0]:.0f} µs in utterances of {means[0]:.0f} s, and "
        f"{costs[1] / costs[0]:.2f} times that in those of {means[1]:.0f} s. Widened: {widened}"
    )


def length() -> None:
    _joined("libri", None)
    _joined("ocean", _ocean()[0])


def default() -> None:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(scratch())
    command, peaks = ("adapt", "en-us", data_folder() / "libri/adapt", scratch(), "--force"), {}

    def run(folder: Path) -> None:
        peaks.setdefault(folder, []).append(process(*command, folder=folder)[1])

    works = [lambda folder=folder: run(folder) for folder in (DOCS.parent, _first_release())]
    race(1, *works)
    own, first = race(3, *works)
    ours, theirs = (np.median(each[1:]) for each in peaks.values())
    print(
        f"adapt on libri/adapt: {own:.1f} s and {ours:.2f} GB, against {first:.1f} s and "
        f"{theirs:.2f} GB at {FIRST_RELEASE}: {first / own:.2f} times as fast"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ja.Notice)
    parts = {f.__name__: f for f in (adapting, warping, warm, length, default)}
    if len(sys.argv) == 2:
        parts[sys.argv[1]]()
    else:
        print(machine(), flush=True)
        _apart(*sys.argv[1:] or parts)
