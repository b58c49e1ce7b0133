"""Unsupervised incremental adaptation of en-us on streams of digits: short chunks, and changes."""

import dataclasses
import sys
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxadapt as ja
from jaxadapt.corpus.extraction import read_utterances, with_features
from jaxadapt.corpus.noise import with_noise
from jaxadapt.io.corpus import by_speaker
from jaxadapt.runtime.threads import parallel_map

from .common import compilations, data_folder, machine, save_plot
from .papers.kalman import as_in_the_paper

LENGTH, CHUNKS = 256, (1, 2, 4, 8, 16, 32)
CONDITIONS = "as recorded", "drifting noise", "change of speaker"
SYSTEMS: dict[str, dict[str, Any]] = {
    "Kalman, default": {},
    "Kalman, MLLR as in the paper": as_in_the_paper({}),
    "Kalman, bias as in the paper": as_in_the_paper({"structure": "bias"}),
    "incremental MLLR": as_in_the_paper({"update": "mllr"}),
    "incremental MAP": as_in_the_paper({"update": "map"}),
    "incremental MLLR + MAP": as_in_the_paper({"update": "mllr+map"}),
}
Item = tuple[ja.Utterance, np.ndarray]


def make_streams(model: ja.Model, condition: str, span: slice = slice(LENGTH)) -> list[list[Item]]:
    speakers = by_speaker(ja.read_corpus(data_folder() / "digits/adapt")).values()
    streams = [list(read_utterances(own[span], ja.Frontend(), {})) for own in speakers]
    length = len(streams[0])
    if condition == "drifting noise":
        noise, ratios = ja.read_audio(data_folder() / "noise/room.flac"), np.linspace(40, 5, length)
        streams = [
            [next(with_noise([item], noise, [snr])) for item, snr in zip(own, ratios, strict=True)]
            for own in streams[::2]
        ]
    if condition == "change of speaker":
        pairs = zip(streams[::2], streams[1::2], strict=True)
        streams = [first[: length // 2] + second[length // 2 :] for first, second in pairs]
    return [list(with_features(model.frontend, own)) for own in streams]


def follow(
    stream: ja.Stream, items: Sequence[Item], chunk: int, batch_start: bool = False
) -> np.ndarray:
    """For each utterance: wrong before adapting, wrong after, and seconds."""
    features, rows = [x for _, x in items], []
    state = stream.batch_start(features) if batch_start else stream.init()
    for start in range(0, len(items), chunk):
        began = time.perf_counter()
        heard, state = stream.advance(state, features[start : start + chunk])
        for index, pair in enumerate(zip(heard.before, heard.words, strict=True)):
            wrong = [words != [items[start + index][0].text] for words in pair]
            rows.append([*wrong, time.perf_counter() - began])
    return np.array(rows, float)


def measure(stream: ja.Stream, streams: list[list[Item]], *how: Any) -> np.ndarray:
    return np.stack(list(parallel_map(lambda items: follow(stream, items, *how), streams)))


def rates(rows: np.ndarray) -> np.ndarray:
    return 100 * rows[..., :2].mean((0, 1))


def trimmed(recognizer: ja.Recognizer) -> ja.Recognizer:
    """With only the states that digits use. That is faster, and the same if MLLR has no prior."""
    model, old = recognizer.model, recognizer.model.mixtures
    states = np.unique(model.topology.states[recognizer.grammar.network.units])
    books, codebooks = np.unique(old.codebooks[states], return_inverse=True)
    mixtures = ja.Mixtures(
        old.means[books], old.variances[books], old.weights[states], codebooks, old.streams
    )
    numbers = np.searchsorted(states, model.topology.states).clip(0, len(states) - 1)
    topology = dataclasses.replace(model.topology, states=numbers.astype(np.int32))
    small = ja.Model(model.frontend, mixtures, topology, model.lexicon)
    return ja.Recognizer(small, lm=recognizer.options.lm)


def chunks(recognizer: ja.Recognizer) -> None:
    condition = "as recorded"
    streams = make_streams(recognizer.model, condition)
    figure = Figure((11, 4.5), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    runs = {name: (options, False) for name, options in SYSTEMS.items()}
    runs["Kalman, default, from batch MLLR"] = {}, True
    for name, (options, batch_start) in runs.items():
        stream = ja.Stream(trimmed(recognizer) if options else recognizer, **options)
        results = [measure(stream, streams, chunk, batch_start) for chunk in CHUNKS]
        table = np.array(list(map(rates, results)))
        print(f"{condition}, {name}:", *(f"{a:.1f}/{b:.1f}" for a, b in table), flush=True)
        colour = [
            axes.plot(CHUNKS, y, "o-", label=name, markersize=3)
            for axes, y in zip(panels, table.T, strict=True)
        ]
        if name.startswith("incremental"):
            plain, batch = rates(measure(stream, streams, LENGTH))
            label = name.replace("incremental", "batch")
            panels[1].axhline(
                batch, color=colour[1][0].get_color(), linestyle="--", linewidth=1, label=label
            )
            print(f"{condition}, {label}: {batch:.1f}; unadapted {plain:.1f}")
    for axes, when in zip(panels, ("before", "after"), strict=True):
        axes.axhline(plain, color="black", linestyle=":", label="unadapted")
        axes.set(
            xscale="log", yscale="log", xlabel="utterances in a chunk", ylabel="word errors, %"
        )
        axes.set_title(f"{condition}: {when} adapting on the chunk")
        axes.minorticks_off()
        axes.set_xticks(CHUNKS, map(str, CHUNKS))
        axes.set_yticks(ticks := [5, 7, 10, 15, 20, 30, 50, 100], map(str, ticks))
    figure.legend(*panels[1].get_legend_handles_labels(), loc="outside right", fontsize=8)
    save_plot(figure, "stream-recorded")


def baselines(recognizer: ja.Recognizer) -> None:
    stream = ja.Stream(trimmed(recognizer), **SYSTEMS["incremental MLLR + MAP"])
    for condition in CONDITIONS:
        plain, batch = rates(measure(stream, make_streams(recognizer.model, condition), LENGTH))
        print(f"{condition}: unadapted {plain:.1f}, batch MLLR + MAP {batch:.1f}", flush=True)


def defaults(recognizer: ja.Recognizer) -> None:
    stream = ja.Stream(recognizer)
    for condition in CONDITIONS:
        _, after = rates(measure(stream, make_streams(recognizer.model, condition), 1))
        print(f"{condition}: Kalman in chunks of 1, {after:.1f}", flush=True)


def steadiness(recognizer: ja.Recognizer) -> None:
    stream, (first, *others) = ja.Stream(recognizer), make_streams(recognizer.model, "as recorded")
    follow(stream, others[0][:32], 1)
    with compilations() as compiled:
        early, late = 1000 * np.median(follow(stream, first, 1)[:, 2].reshape(2, -1), 1)
    print(f"per chunk: {early:.0f} ms in the first half, {late:.0f} ms in the second")
    print(f"compilations along the stream: {len(compiled)}")


def orders(recognizer: ja.Recognizer) -> None:
    """The defaults, with each speaker's utterances in five shuffled orders."""
    streams, stream = make_streams(recognizer.model, "as recorded"), ja.Stream(recognizer)
    items = [item for own in streams for item in own]
    heard = recognizer.search([x for _, x in items]).words
    plain = 100 * np.mean([words != [u.text] for words, (u, _) in zip(heard, items, strict=True)])
    for seed in range(1, 6):
        rng = np.random.default_rng(seed)
        rows = measure(stream, [[own[i] for i in rng.permutation(LENGTH)] for own in streams], 1)
        print(f"order {seed}: {rates(rows)[1]:.1f}, against {plain:.1f} unadapted", flush=True)


def changes(recognizer: ja.Recognizer) -> None:
    """Every speaker of `digits/test` is followed by each of the others, and by themselves."""
    stream, before, after = ja.Stream(recognizer), 60, 20
    speakers = by_speaker(ja.read_corpus(data_folder() / "digits/test")).values()
    recordings = (read_utterances(x[: before + after], ja.Frontend(), {}) for x in speakers)
    heard = [[x for _, x in with_features(recognizer.model.frontend, own)] for own in recordings]

    def until_noticed(state: ja.StreamState, features: list) -> tuple[ja.StreamState, int]:
        for count, x in enumerate(features, 1):
            result, state = stream.advance(state, [x])
            if result.changed:
                return state, count
        return state, 0

    def one(first: list) -> list[int]:
        state, early = until_noticed(stream.init(), first[:before])
        return [early, *(until_noticed(state, second[before:])[1] for second in heard)]

    table = np.array(list(parallel_map(one, heard)))
    same = np.eye(len(heard), dtype=bool)
    delays, false = table[:, 1:][~same], np.sum(table[:, 0] > 0) + np.sum(table[:, 1:][same] > 0)
    print(
        f"noticed {np.sum(delays > 0)} of {len(delays)} changes within {after} utterances, after a",
        f"median of {np.median(delays[delays > 0]):.0f}; {false} false alarms in",
        f"{len(heard) * (before + after)} utterances",
    )


def digit_recognizer() -> ja.Recognizer:
    folder = data_folder() / "digits"
    return ja.Recognizer(ja.load_model("en-us", folder / "lexicon.dic"), lm=folder / "digits.arpa")


if __name__ == "__main__":
    print(machine())
    recognizer = digit_recognizer()
    parts = {x.__name__: x for x in (baselines, defaults, chunks, orders, changes, steadiness)}
    for name in sys.argv[1:] or parts:
        parts[name](recognizer)
