"""How near the pruned `e_step` comes to the exact one, speaker by speaker."""

import warnings

import jax
import numpy as np

import jaxadapt as ja

from .common import data_folder, machine


def compare(task: str, model: ja.Model) -> None:
    speakers, gaps = ja.batch_speakers(model, data_folder() / task), []
    for row in range(len(speakers.lengths)):
        speech = jax.tree.map(lambda x, row=row: x[row], speakers)
        found, exact = (ja.e_step(model.mixtures, speech, exact=x) for x in (False, True))
        moved = np.abs(found.statistics.occupancy - exact.statistics.occupancy).sum()
        score = abs(found.log_likelihood - exact.log_likelihood) / found.frames
        gaps.append([score, 100 * moved / exact.statistics.occupancy.sum(), found.widened])
    score, occupancy, _ = np.max(gaps, 0)
    print(
        f"{task}: the worst speaker differs by {score:.1g} a frame, and by {occupancy:.2g}% of the "
        f"occupancies; it retried {np.sum(gaps, 0)[2]:.0f} of {np.sum(speakers.lengths > 0)} "
        "utterances"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ja.Notice)
    print(machine())
    compare("ocean/adapt", ja.load_model("en-us", data_folder() / "ocean/lexicon.dic"))
    compare("libri/adapt", ja.load_model("en-us"))
