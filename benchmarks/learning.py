"""The network of `examples/warp_network.py`, trained on `ocean/bank` and tried on others."""

import runpy
import sys

import numpy as np

import jaxadapt as ja
from jaxadapt.io.corpus import by_speaker

from . import judge
from .common import DOCS, data_folder, machine, rate, scratch


def main() -> None:
    folder, script = data_folder() / "ocean", DOCS.parent / "examples/warp_network.py"
    sys.path.append(str(script.parent))
    sys.argv[1:] = str(folder / "bank"), str(folder / "lexicon.dic")
    example = runpy.run_path(str(script))
    model, speakers = example["model"], by_speaker(ja.read_corpus(folder / "adapt"))
    reports = ja.adapt_model(model, folder / "adapt", searched := scratch() / "out", method="warp")
    alphas, predicted = [], scratch()
    for name, utterances in speakers.items():
        alpha = example["network"](example["clip"](utterances[0]))
        alphas.append((alpha, reports[name].choice["alpha"]))
        ja.export_sphinx(model.with_mixtures(example["warped"](alpha)), predicted / name)
    print(f"correlation on {len(speakers)} speakers: {np.corrcoef(np.transpose(alphas))[0, 1]:.2f}")
    test, settings = ja.read_corpus(folder / "test"), judge.ocean(data_folder())
    for name, models in {"predicted": predicted, "searched": searched}.items():
        print(f"{name} warps: {rate(judge.speaker_errors(models, test, settings)['all'])}")


if __name__ == "__main__":
    print(machine())
    main()
