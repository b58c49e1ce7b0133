"""What warping costs: the 3-D search, and a gradient in alpha."""

import jax
import numpy as np

import jaxadapt as ja

from .common import data_folder, machine, race


def search(model: ja.Model, graph: ja.Graph, audio: np.ndarray) -> None:
    """On scores that are already computed, against the faster way to do nine 2-D searches."""
    extract = jax.vmap(ja.extract_features, (None, None, 0))
    features = extract(model.frontend, audio, ja.warp_grid(model.frontend))
    scores = jax.vmap(ja.score, (None, 0), 2)(model.mixtures, features)
    apart = jax.numpy.moveaxis(scores, 2, 0)
    works = [
        lambda: ja.viterbi(graph, scores, rule=ja.WarpRule()),
        lambda f=jax.jit(jax.vmap(ja.viterbi, (None, 0))): f(graph, apart),
        lambda each=list(apart): [ja.viterbi(graph, one) for one in each],
    ]
    race(1, *works)
    whole, *separate = race(21, *works)
    print(
        f"3-D search, {len(graph.loops)} states: {whole / min(separate):.2f} of nine 2-D searches"
    )


def gradient(model: ja.Model, graph: ja.Graph, audio: np.ndarray, frontend: ja.Frontend) -> None:
    def score(alpha: float, audio: jax.Array) -> jax.Array:
        return ja.log_likelihood(model.mixtures, graph, ja.extract_features(frontend, audio, alpha))

    works = [lambda f=jax.jit(f): f(frontend.alpha, audio) for f in (score, jax.grad(score))]
    race(1, *works)
    value, slope = race(11, *works)
    print(f"gradient in alpha, {frontend.analysis}: {slope / value:.1f} times the value")


if __name__ == "__main__":
    print(machine())
    an4 = data_folder() / "an4"
    model = ja.load_model(an4 / "sphinxtrain_model", an4 / "etc/an4.dic")
    speech = ja.read_corpus(an4 / "etc/an4_test.fileids")
    recordings = [ja.read_audio(utterance.path) for utterance in speech]
    for count in 1, 5:
        graph = jax.device_put(model.graph(" ".join(u.text or "" for u in speech[7 : 7 + count])))
        search(model, graph, audio := np.concatenate(recordings[7 : 7 + count]))
    for frontend in model.frontend, ja.Frontend(analysis="melcep", alpha=0.46):
        gradient(model, graph, audio, frontend)
