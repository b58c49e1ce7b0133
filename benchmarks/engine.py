"""The E-step's memory and speed, and the commands'.

python -m benchmarks.engine [adapting | warping | warm | compiling | length | commands]

With JAXADAPT_RIVAL set to a commit, `warm`, `compiling` and `commands` race that commit too.
"""

import contextlib
import dataclasses
import functools
import os
import re
import shutil
import subprocess
import sys
import time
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

_WARM = """
import sys, jax, jaxadapt as ja
model = ja.load_model("en-us", sys.argv[1])
mixtures, speech = model.mixtures, ja.batch_speakers(model, sys.argv[2])
every = jax.jit(jax.vmap(ja.e_step, (None, 0)))
found = every(mixtures, speech).alignment
misfit = jax.jit(lambda m, *x: jax.lax.map(lambda x: ja.misfit(m, *x, model.free_loop), x))
works = {"e_step": lambda: every(mixtures, speech)}
works["misfit"] = lambda: misfit(mixtures, speech, found)
for name in sys.stdin:
    print(len(jax.tree.leaves(jax.block_until_ready(works[name.strip()]()))), flush=True)
"""


def _ocean() -> tuple[Path, Path]:
    return data_folder() / "ocean/lexicon.dic", data_folder() / "ocean/adapt"


def _rival() -> Path | None:
    """A folder in which `python` finds the rival commit's package."""
    if not (commit := os.environ.get("JAXADAPT_RIVAL")):
        return None
    tree = subprocess.check_output(["git", "-C", DOCS.parent, "archive", commit, "jaxadapt"])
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

    early = jnp.arange(speech.lengths.shape[1]) < 5

    def held_out(own: ja.Speech, alpha: jax.Array) -> jax.Array:
        own = own.warped(alpha)
        seen, held = (dataclasses.replace(own, lengths=own.lengths * x) for x in (early, ~early))
        transform = ja.mllr(model.mixtures, ja.e_step(model.mixtures, seen).statistics, prior=100.0)
        return ja.e_step(ja.apply_transform(model.mixtures, transform), held).log_likelihood

    slopes = jax.jit(jax.vmap(jax.grad(held_out, 1)))
    slopes = slopes.lower(speech, alphas := jnp.zeros(len(speech.lengths))).compile()
    start, finite = time.perf_counter(), bool(np.isfinite(slopes(speech, alphas)).all())
    print(
        f"The gradient of a held-out likelihood after MLLR, in 24 alphas: {peak_gigabytes():.2f} "
        f"GB and {time.perf_counter() - start:.0f} s; all finite: {finite}"
    )


def _apart(*parts: str) -> None:
    """Each in a new process, since a process and its children keep its peak of memory."""
    for part in parts:
        subprocess.run([sys.executable, "-m", __spec__.name, part], check=True)


def warm() -> None:
    lexicon, corpus = _ocean()
    model = ja.load_model("en-us", lexicon)
    mixtures, speech = model.mixtures, ja.batch_speakers(model, corpus)
    mapped = jax.jit(jax.vmap(ja.e_step, (None, 0)))
    one_by_one = jax.jit(lambda m, *x: jax.lax.map(lambda x: ja.e_step(m, *x), x))
    misfit = jax.jit(lambda m, *x: jax.lax.map(lambda x: ja.misfit(m, *x, model.free_loop), x))
    found = mapped(mixtures, speech).alignment
    works = {
        "vmap(e_step)": lambda: mapped(mixtures, speech),
        "lax.map(e_step)": lambda: one_by_one(mixtures, speech),
        "lax.map(misfit)": lambda: misfit(mixtures, speech, found),
    }
    with contextlib.ExitStack() as stack:
        if folder := _rival():
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            command = [sys.executable, "-c", _WARM, lexicon, corpus]
            rival = stack.enter_context(subprocess.Popen(command, cwd=folder, **pipes))
            for name in "e_step", "misfit":
                works[f"the rival's {name}"] = lambda name=name: (
                    print(name, file=rival.stdin, flush=True) or int(rival.stdout.readline())
                )
        race(1, *works.values())
        for name, time_ in zip(works, race(3, *works.values()), strict=True):
            print(f"{name}: {1e6 * time_ / speech.lengths.sum():.1f} µs a frame")


def compiling() -> None:
    """The two calls of the README's example, on two speakers, each time in a new process."""
    lexicon, corpus = _ocean()
    example = re.search(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.S)[1]
    example = example.replace('"en-us"', f'"en-us", "{lexicon}"')
    example = example.replace('"recordings"', f'ja.read_corpus("{corpus}")[:20]')
    runs = {folder: [] for folder in [DOCS.parent, *filter(None, [_rival()])]}
    for folder in [*runs] * 3:
        work = functools.partial(
            subprocess.check_output, [sys.executable, "-c", example], cwd=folder
        )
        runs[folder].append(seconds(work))
    print(
        "The README's example:", "; the rival ".join(f"{np.median(x):.0f} s" for x in runs.values())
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
    costs = [1e6 * t / x.lengths.sum() for t, x in zip(race(3, *works), both, strict=True)]
    means = [x.lengths.mean() / 100 for x in both]
    print(
        f"{task}: a frame costs {costs[0]:.0f} µs in utterances of {means[0]:.0f} s, and "
        f"{costs[1] / costs[0]:.2f} times that in those of {means[1]:.0f} s. Widened: {widened}"
    )


def length() -> None:
    _joined("libri", None)
    _joined("ocean", _ocean()[0])


def commands() -> None:
    lexicon, corpus = _ocean()
    one = scratch()
    for u in ja.read_corpus(corpus)[:10]:
        (own := one / u.speaker).mkdir(exist_ok=True)
        shutil.copy(u.path, own)
        (own / u.path.name).with_suffix(".txt").write_text(u.text)
    jobs = {
        "adapt on one speaker, with an empty cache": ("adapt", one, "--lexicon", lexicon),
        "align on one speaker, with an empty cache": ("align", one, "--lexicon", lexicon),
        "adapt on libri/adapt": ("adapt", data_folder() / "libri/adapt"),
    }
    folders, kept = [DOCS.parent, *filter(None, [_rival()])], scratch()
    for name, (command, data, *options) in jobs.items():
        cold, runs = "empty" in name, {folder: [] for folder in folders}
        for folder in folders * (3 if cold else 4):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(scratch() if cold else kept)
            given = command, "en-us", data, scratch() / "out", *options
            runs[folder].append(process(*given, folder=folder))
        medians = ("{:.1f} s and {:.2f} GB".format(*np.median(x[-3:], 0)) for x in runs.values())
        print(f"{name}:", "; the rival ".join(medians), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ja.Notice)
    parts = {f.__name__: f for f in (adapting, warping, warm, compiling, length, commands)}
    if len(sys.argv) == 2:
        parts[sys.argv[1]]()
    else:
        print(machine(), flush=True)
        _apart(*sys.argv[1:] or parts)
