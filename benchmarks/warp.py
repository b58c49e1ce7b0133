"""Children's warps under en-us."""

import tempfile
from pathlib import Path

import numpy as np

import jaxadapt as ja
from jaxadapt.io.models import locate_model

from . import judge
from .common import data_folder, machine, rate


def area(lower: list[float], higher: list[float]) -> float:
    """Under the ROC curve: how often a pair is in the right order, with ties as half."""
    return float(np.mean(np.sign(np.subtract.outer(higher, lower))) + 1) / 2


def ocean() -> None:
    folder = data_folder() / "ocean"
    model = ja.load_model("en-us", folder / "lexicon.dic")
    age, gender = (
        dict(map(str.split, (folder / "adapt" / name).read_text().splitlines()))
        for name in ("spk2age", "spk2gender")
    )
    children = [s for s in age if int(age[s]) < 13]
    men = [s for s in age if s not in children and gender[s] == "m"]
    for options in {}, {"jacobian": True}, {"unsupervised": True}, {"search": "gradient"}:
        warps = ja.warp_corpus(model, folder / "adapt", **options).warps
        lower, higher = ([float(warps[s].alpha) for s in group] for group in (children, men))
        print(
            f"{options}: area {area(lower, higher):.3f}; "
            f"children {np.mean(lower):.3f}, men {np.mean(higher):.3f}"
        )
    gains = np.array([w.score - w.scores[:9].max() for w in warps.values()])
    print(f"gradient over grid: better for {np.sum(gains > 0)}, equal for {np.sum(gains == 0)}")

    test = [u for u in ja.read_corpus(folder / "test") if u.speaker in children]
    with tempfile.TemporaryDirectory() as root:
        ja.adapt_model(model, folder / "adapt", Path(root, "out"), method="warp")
        for name, models in ("unadapted", locate_model("en-us")), ("warp", Path(root, "out")):
            errors = judge.speaker_errors(models, test, judge.ocean(data_folder()))
            print(f"children under PocketSphinx, {name}: {rate(errors['all'])}")


if __name__ == "__main__":
    print(machine())
    ocean()
