"""The code in the README and the manual runs, and the flags that they name exist."""

import dataclasses
import re
import textwrap
import types
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile

import jaxadapt as ja
from jaxadapt.cli.commands import app
from jaxadapt.recipes.demo import ADAPT_ON, record

from . import synthetic

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
CODE = {name: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for name, text in PAGES.items()}


def execute(page):
    names = {}
    for block in CODE[page]:
        exec(compile(block, page, "exec"), names)
    return names


@pytest.mark.slow
def test_the_readme_with_the_real_en_us(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, voice in ("me", "en-us+m3"), ("you", "en-us+f3"):
        record(Path("recordings", name), voice, ADAPT_ON[:2])
    names = execute("README.md")
    result, gradient = names["result"], names["gradient"]
    assert result.transform.gain.shape == (2,) and result.transform.gain.min() > 0
    assert np.abs(result.mixtures.means - names["model"].mixtures.means[None]).mean() > 0.1
    assert np.isfinite(gradient) and gradient != 0


def fits_better(mixtures, model):
    scores = (ja.accumulate_corpus(x, "recordings") for x in (model.with_mixtures(mixtures), model))
    return next(scores).log_likelihood > next(scores).log_likelihood


# What each page's code must have achieved, from the names that it leaves.
OUTCOMES = {
    "adapting.md": lambda x: x.report.after > x.report.before and Path("adapted/me/means").exists(),
    "aligning.md": lambda x: (
        [word.label for word in x.timed.words] == x.text.split()
        and x.moved.words[1].start > x.timed.words[1].start
    ),
    "architecture.md": lambda x: (
        all(r.applied == "Shift" and r.after > r.before for r in x.reports.values())
        and x.result.speaker.aligned(x.result.mixtures).log_likelihood
        > x.result.speaker.log_likelihood
    ),
    "e-step.md": lambda x: (
        np.isfinite(x.held)
        and np.abs(x.gradient_in_offset).min() > 0
        and np.abs(x.learn(x.layer).bias).min() > 0
    ),
    "library.md": lambda x: (
        [word.label for word in x.words] == x.utterance.text.split()
        and x.result.speaker.utterances == 2
    ),
    "methods.md": lambda x: (
        x.fine.score >= x.coarse.score and fits_better(x.adapted.mixtures, x.model)
    ),
    "scale.md": lambda x: x.found.frames > 500 and any(Path("features").iterdir()),
}


MARKS = dict.fromkeys(["architecture.md", "e-step.md", "methods.md"], pytest.mark.slow)
MARKS["adapting.md"] = pytest.mark.optimised
RUN = sorted({name for name in CODE if CODE[name]} - {"README.md", "tutorial.md"})


@pytest.fixture
def users_folder(tone_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ja.export_sphinx(tone_model, "en-us")  # a folder of that name takes the real one's place
    synthetic.write_corpus(Path("recordings"), {"me": 1.03, "you": 0.97}, 2)
    for path in list(Path("recordings/me").glob("me1.*")):
        path.rename(path.with_stem("1"))
    rng = np.random.default_rng(0)
    soundfile.write("noise.wav", rng.normal(0, 0.01, 8000), 16000)
    grams = "".join(f"-1 {word}\n" for word in ["<s>", "</s>", *synthetic.WORDS])
    Path("words.arpa").write_text(f"\\data\\\nngram 1=7\n\\1-grams:\n{grams}\\end\\\n")
    arrays = {"means": rng.normal(size=(3, 2, 4)), "variances": np.ones((3, 2, 4))}
    even = {"weights": np.full((3, 2), 1 / 2), "transitions": np.full((3, 3), 1 / 3)}
    np.savez("hmm.npz", **arrays, **even, initial=np.eye(3)[0])
    np.savez("features.npz", a=rng.normal(size=(50, 4)), b=rng.normal(size=(50, 4)))


@pytest.mark.parametrize("page", [pytest.param(x, marks=MARKS.get(x, ())) for x in RUN])
def test_the_manual_with_a_small_model(page, users_folder):
    assert OUTCOMES[page](types.SimpleNamespace(**execute(page)))


MAIN = re.findall(r"::: jaxadapt\.(\w+)", PAGES["reference.md"].partition("## In `")[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", MAIN)
def test_each_main_name_has_an_example_that_runs(name, users_folder, tone_model):
    (example,) = re.findall(r"```python\n(.*?)```", getattr(ja, name).__doc__, re.DOTALL)
    corpus = ja.read_corpus("recordings")
    audio = ja.read_audio(corpus[0].path)
    speakers = ja.batch_speakers(tone_model, corpus, keep_audio=True)
    found = ja.e_step(tone_model.mixtures, speakers[0])
    names = {x: getattr(ja, x) for x in ja.__all__}
    names |= {"jax": jax, "jnp": jax.numpy, "np": np, "dataclasses": dataclasses}
    names |= {"model": tone_model, "mixtures": tone_model.mixtures, "corpus": corpus}
    names |= {"audio": audio, "text": corpus[0].text, "graph": tone_model.graph(corpus[0].text)}
    names |= {"features": ja.extract_features(tone_model.frontend, audio), "speakers": speakers}
    names |= {"speech": speakers[0], "alignment": found.alignment, "statistics": found.statistics}
    exec(textwrap.dedent(example), names)


def test_every_flag_in_the_docs_exists():
    commands = (app[name] for name in app if not name.startswith("-"))
    flags = {n for c in commands for a in c.assemble_argument_collection() for n in a.names}
    named = set(re.findall(r"(?<=[ `\[])--[a-z][a-z0-9-]*", "".join(PAGES.values())))
    assert "--method" in named and not named - flags - {"--help"}
