"""How our costs grow."""

import functools
import itertools

import jaxadapt as ja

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


MEASURES = {
    "Growth": tenfold,
    "Streaming one hour": functools.partial(streaming, 1),
    "Streaming ten hours": functools.partial(streaming, 10),
}
