"""The bank and spectral subtraction on AN4 in noise: the papers' tables.

python -m benchmarks.noise [continuous|tied [SNR ...]]

Models are made at each SNR, by default 15 dB. The papers have 15, 20 and 25.
"""

import collections
import dataclasses
import functools
import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxadapt as ja
from jaxadapt.corpus.extraction import read_utterances, with_features
from jaxadapt.corpus.noise import with_noise
from jaxadapt.corpus.packing import batches
from jaxadapt.corpus.transcripts import with_networks
from jaxadapt.io.corpus import by_speaker
from jaxadapt.recipes.accumulate import baum_welch
from jaxadapt.runtime.threads import parallel_map

from . import judge
from .common import data_folder, machine, save_plot

NOISES, TESTED_AT = ("room", "kitchen", "babble"), (10, 15, 20, 25, 30)
ADAPT_ON = 5  # of each test speaker's 13 utterances, for supervised MLLR; the rest are scored
Models = dict[str, ja.Model]  # by test speaker


class Experiment:
    """One clean model and one noise. Banks hear the noise's first half, and tests its second."""

    def __init__(self, model: ja.Model, noise: str) -> None:
        self.model, self.etc = model, data_folder() / "an4/etc"
        samples = ja.read_audio(data_folder() / f"noise/{noise}.flac")
        self.known, unknown = np.array_split(samples, 2)
        self.train, test = (
            ja.read_corpus(self.etc / f"an4_{x}.fileids") for x in ("train", "test")
        )
        self.recognizer = ja.Recognizer(model, lm=self.etc / "an4.lm")
        clean = {
            name: list(read_utterances(own, ja.Frontend(), {}))
            for name, own in by_speaker(test).items()
        }
        self.heard = {
            snr: {name: list(with_noise(own, unknown, [snr])) for name, own in clean.items()}
            for snr in TESTED_AT
        }

    def error(self, models: Models, snr: int, supervised: bool = False) -> float:
        def one(name: str) -> tuple[list, list]:
            model = models[name]
            items, mixtures = (
                list(with_features(model.frontend, self.heard[snr][name])),
                model.mixtures,
            )
            if supervised:
                speech = batches(with_networks(model, items[:ADAPT_ON], {}), model.topology)
                seen = baum_welch(model.mixtures, speech, {}).statistics
                mixtures = ja.apply_transform(
                    mixtures, ja.mllr(mixtures, seen, prior=100.0, min_frames=0.0)
                )
                items = items[ADAPT_ON:]
            found = self.recognizer.search([x for _, x in items], mixtures)
            return judge.references([u for u, _ in items]), found.words

        said, heard = zip(*parallel_map(one, models), strict=True)
        return ja.word_errors([*itertools.chain(*said)], [*itertools.chain(*heard)]).rate

    def shared(self, model: ja.Model, snr: int) -> Models:
        return dict.fromkeys(self.heard[snr], model)

    def selected(self, bank: ja.Bank, snr: int) -> dict:
        return {name: bank([own[0][1]]) for name, own in self.heard[snr].items()}

    def banked(self, bank: ja.Bank, snr: int) -> Models:
        return {name: found.model for name, found in self.selected(bank, snr).items()}

    def older(self, bank: ja.Bank, made_at: int, snr: int) -> Models:
        return {
            name: found.model.with_mixtures(
                ja.mllr_on_noisy_speakers(found, self.train, self.known, made_at)
            )
            for name, found in self.selected(bank, snr).items()
        }

    def run(
        self, clean_bank: ja.Bank, label: str, levels: list[int]
    ) -> dict[int, dict[str, dict[int, float]]]:
        """Error rates by the ratio that the models were made at, system, and tested ratio."""
        frontend = dataclasses.replace(self.model.frontend, subtraction=ja.Subtraction())
        cleans = {
            "clean": self.model,
            "clean, subtracted": dataclasses.replace(self.model, frontend=frontend),
        }
        results, known = collections.defaultdict(dict), {}
        for made_at in levels:
            with tempfile.TemporaryDirectory() as root:
                systems = {name: functools.partial(self.shared, m) for name, m in cleans.items()}
                for suffix in "", ", subtracted":
                    path, how = (
                        Path(root, f"bank{suffix}"),
                        {"snr": made_at, "subtract": bool(suffix)},
                    )
                    ja.build_bank(self.model, self.train, path, noise=self.known, **how)
                    bank = ja.Bank(self.model, path, nearest=True)
                    systems[f"matched{suffix}"] = functools.partial(self.shared, bank.start)
                    systems[f"bank{suffix}"] = functools.partial(self.banked, bank)
                # This aligns the chosen speakers' speech anew for every test, so it is tested once.
                systems["older method"] = functools.partial(self.older, clean_bank, made_at)
                for name, system in systems.items():
                    matching = system(made_at)
                    ratios = [made_at] if name == "older method" else TESTED_AT
                    row = known.get(name) or {
                        snr: self.error(matching if snr == made_at else system(snr), snr)
                        for snr in ratios
                    }
                    results[made_at][name] = row
                    if name in cleans:
                        known[name] = row
                    rates = " ".join(f"{x:.1f}" for x in row.values())
                    tuned = self.error(matching, made_at, supervised=True)
                    print(
                        f"{label}, made at {made_at} dB, {name}: {rates}; then MLLR {tuned:.1f}",
                        flush=True,
                    )
        return results


def experiments(kind: str, levels: list[int]) -> None:
    etc = data_folder() / "an4/etc"
    # Sphinx's own noise suppression would do part of what subtraction is being tested for.
    options = {"mixtures": kind, "projection": "none", "keep_noise": True}
    model = ja.train_model(etc / "an4_train.fileids", lexicon=etc / "an4.dic", **options).model
    figure = Figure((11, 0.9 + 3.2 * len(levels)), layout="constrained")
    grid = figure.subplots(len(levels), len(NOISES), sharex=True, sharey=True, squeeze=False)
    with tempfile.TemporaryDirectory() as root:
        ja.build_bank(model, etc / "an4_train.fileids", Path(root, "clean"))
        clean_bank = ja.Bank(model, Path(root, "clean"), select=20)
        for noise, panels in zip(NOISES, grid.T, strict=True):
            results = Experiment(model, noise).run(clean_bank, f"{kind}, {noise}", levels)
            for axes, (made_at, systems) in zip(panels, results.items(), strict=True):
                for name, row in systems.items():
                    colour = (
                        f"C{['clean', 'matched', 'bank', 'older method'].index(name.split(',')[0])}"
                    )
                    axes.semilogy(
                        [*row],
                        [*row.values()],
                        "o--" if "," in name else "o-",
                        color=colour,
                        label=name,
                        markersize=3,
                    )
                axes.set(title=f"{noise}, made at {made_at} dB", xticks=TESTED_AT)
                axes.minorticks_off()
                axes.set_yticks(ticks := [10, 15, 20, 30, 50, 80], map(str, ticks))
    figure.supxlabel("signal-to-noise ratio of the test, dB")
    figure.supylabel(f"word errors, % ({kind} mixtures)")
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=7, fontsize=8
    )
    save_plot(figure, f"noise-{kind}")


if __name__ == "__main__":
    print(machine())
    for kind in sys.argv[1:2] or ["continuous", "tied"]:
        experiments(kind, [*map(int, sys.argv[2:])] or [15])
