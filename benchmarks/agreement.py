"""How near the pruned `e_step` comes to the dense functions, speaker by speaker."""

from collections.abc import Sequence

import jax
import numpy as np

import jaxadapt as ja
from jaxadapt.io.corpus import by_speaker
from jaxadapt.language.arcs import Shape, pad_graph

from .common import all_known, data_folder, machine


@jax.jit
def _dense(mixtures: ja.Mixtures, graph: ja.Graph, features: jax.Array, length: int) -> tuple:
    found = ja.forward_backward(graph, ja.score(mixtures, features), length)
    statistics = ja.accumulate(mixtures, features, found.occupancy, graph.emissions, length)
    return found.log_likelihood, statistics


def dense_pass(
    model: ja.Model, utterances: Sequence[ja.Utterance], speech: ja.Speech
) -> tuple[float, ja.Statistics]:
    """The log-likelihood and statistics of those utterances that `speech` has."""
    totals, parts = [], []
    for u, start, length in zip(utterances, speech.starts, speech.lengths.tolist(), strict=False):
        if length:
            graph = model.graph(u.text or "")
            states = len(graph.loops) + -len(graph.loops) % 768
            graph = pad_graph(graph, Shape(states, 1, ((8, states // 4), (8, 8))))
            features = np.asarray(speech.features)[start : start + length]
            features = np.pad(features, [(0, -length % 1024), (0, 0)])
            total, statistics = _dense(model.mixtures, graph, features, length)
            totals.append(float(total))
            parts.append(statistics)
    return sum(totals), sum(parts)


def compare(task: str, model: ja.Model) -> None:
    corpus = all_known(model, ja.read_corpus(data_folder() / task))
    speech, gaps = ja.batch_speakers(model, corpus), []
    found = jax.vmap(ja.e_step, (None, 0))(model.mixtures, speech)
    for row, (_, own) in enumerate(sorted(by_speaker(corpus).items())):
        total, exact = dense_pass(model, own, jax.tree.map(lambda x, row=row: x[row], speech))
        moved = np.abs(found.statistics.occupancy[row] - exact.occupancy).sum()
        score = abs(found.log_likelihood[row] - total) / found.frames[row]
        gaps.append([score, 100 * moved / exact.occupancy.sum()])
    score, occupancy = np.max(gaps, 0)
    print(
        f"{task}: the worst speaker differs by {score:.1g} a frame, and by {occupancy:.2g}% of the "
        f"occupancies; it widened {found.widened.sum()} of {np.sum(speech.lengths > 0)} utterances"
    )


if __name__ == "__main__":
    print(machine())
    compare("ocean/adapt", ja.load_model("en-us", data_folder() / "ocean/lexicon.dic"))
    compare("libri/adapt", ja.load_model("en-us"))
