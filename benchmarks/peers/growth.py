"""How our costs grow, and how near scoring comes to the machine's matrix-product rate."""

import functools
import itertools

import jax
import numpy as np

import jaxadapt as ja
from jaxadapt.runtime.threads import parallel_map

from ..common import peak_gigabytes, race, scratch, seconds
from . import searches
from .sphinx import load


def _ratio(small: searches.Work, large: searches.Work, repeats: int) -> float:
    race(1, small, large)
    first, second = race(repeats, small, large)
    return second / first


def tenfold() -> str:
    def search(states: int, frames: int) -> searches.Work:
        return searches.ours(searches.problem(True, states, frames), best=False)

    frames = _ratio(search(200, 500), search(200, 5000), 3)
    states = _ratio(search(200, 500), search(2000, 500), 3)
    model, utterances = load("an4")
    names, out = sorted({u.speaker for u in utterances}), scratch() / "out"

    def adapt(count: int) -> searches.Work:
        own = [u for u in utterances if u.speaker in names[:count]]
        return lambda: ja.adapt_model(model, own, out, method="mllr+map", force=True)

    return (
        f"Forward-backward takes {frames:.1f} times as long on ten times the frames, and "
        f"{states:.1f} times on ten times the states. Adapting ten times the speakers takes "
        f"{_ratio(adapt(7), adapt(70), 1):.1f} times as long."
    )


def streaming(hours: float) -> str:
    model, utterances = load("an4")
    ja.accumulate_corpus(model, utterances[:40])
    count, found = round(len(utterances) * hours / 0.7), []  # the corpus has 0.7 hours
    repeated = itertools.islice(itertools.cycle(utterances), count)
    time = seconds(lambda: found.append(ja.accumulate_corpus(model, repeated).frames))
    return (
        f"A pass over {found[0] / 360_000:.1f} hours of AN4's audio files takes {time:.0f} s and "
        f"{peak_gigabytes():.2f} GB."
    )


def scoring_share(task: str) -> str:
    """Every codebook of the model against tiles of frames, on all cores."""
    mixtures, rng = load(task)[0].mixtures, np.random.default_rng(0)
    books = np.asarray(mixtures.codebooks)
    states = np.unique(books, return_index=True)[1]
    scorer = Scorer(mixtures)
    plan, columns = scorer.plan(np.tile(states, 4), np.arange(4).repeat(len(states)))
    tile = rng.standard_normal((4, TILE, mixtures.dim), np.float32)
    live = np.isin(np.arange(len(plan.lanes)), columns // plan.states[0].size)
    arguments = jax.device_put((scorer.stacks, books, tile, *plan, live))
    square, product = jax.device_put(rng.random((2048, 2048), np.float32)), jax.jit(jax.numpy.dot)

    def score() -> None:
        list(parallel_map(lambda _: jax.block_until_ready(score_tile(*arguments)), range(400)))

    works = score, lambda: product(square, square)
    race(1, *works)
    scoring, multiplying = race(5, *works)
    terms = 2 * mixtures.dim + len(mixtures.streams)
    ours = 2 * 400 * 4 * TILE * len(states) * mixtures.means.shape[1] * terms / scoring
    best = 2 * 2048**3 / multiplying
    return (
        f"Scoring with {'the AN4 model' if task == 'an4' else 'en-us'} reaches "
        f"{100 * ours / best:.0f}% of the {best / 1e9:.0f} GFLOP/s of a large matrix product."
    )


MEASURES = {
    "Growth": tenfold,
    "Streaming one hour": functools.partial(streaming, 1),
    "Streaming ten hours": functools.partial(streaming, 10),
    "Scoring, AN4": functools.partial(scoring_share, "an4"),
    "Scoring, en-us": functools.partial(scoring_share, "adapt"),
}
