"""How near `e_step` comes to the exact one, speaker by speaker: pruned, and in the wide layout.

python -m benchmarks.agreement [wide|unknown]
"""

import functools
import sys
import warnings

import jax
import numpy as np

import jaxadapt as ja
from jaxadapt.language.lexicon import Lexicon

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


def compare_wide(task: str, model: ja.Model) -> None:
    """On every sixth speaker, since a CPU takes long over this layout."""
    speakers = ja.batch_speakers(model, data_folder() / task)
    wide = ja.Pruning(parallel=True)
    gaps, differing = [], 0
    for row in range(0, len(speakers.lengths), 6):
        search = functools.partial(ja.e_step, model.mixtures, speakers[row])
        ours = jax.tree.leaves(search(pruning=wide).statistics)
        exact = jax.tree.leaves(search(exact=True).statistics)
        gaps += [np.abs(a - b).sum() / np.abs(b).sum() for a, b in zip(ours, exact, strict=True)]
        path = search(best=True, pruning=wide).alignment.path
        differing += np.sum(path != search(best=True, exact=True).alignment.path)
    print(
        f"{task}: the statistics differ by {max(gaps):.0e} at most, "
        f"and the best paths in {differing} frames"
    )


def compare_unknown(task: str, model: ja.Model) -> None:
    """Twenty draws of eight utterances, with from 20% to 90% of the words out of vocabulary."""
    corpus = ja.read_corpus(data_folder() / task)
    entries = model.lexicon.entries
    words = sorted(
        {w for u in corpus for w in model.lexicon.tokenize(u.text or "") if w in entries}
    )
    rng = np.random.default_rng(10)
    losses = []
    retried = 0
    for share in np.linspace(0.2, 0.9, 20):
        few = model.with_lexicon(Lexicon({w: entries[w] for w in words if rng.random() > share}))
        chosen = [corpus[i] for i in rng.choice(len(corpus), 8, replace=False)]
        for batch in ja.batch_corpus(few, chosen):
            found, exact = (batch.aligned(few.mixtures, exact=x) for x in (False, True))
            losses.extend(exact.log_likelihoods - found.log_likelihoods)
            retried += int(np.count_nonzero(found.alignment.widened))
    print(
        f"{task}: the worst loss is {max(losses):.2f} nats; it retried {retried} of {len(losses)}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ja.Notice)
    print(machine())
    ocean = ja.load_model("en-us", data_folder() / "ocean/lexicon.dic")
    if sys.argv[1:] == ["wide"]:
        compare_wide("ocean/adapt", ocean)
    elif sys.argv[1:] == ["unknown"]:
        compare_unknown("libri/adapt", ja.load_model("en-us"))
    else:
        compare("ocean/adapt", ocean)
        compare("libri/adapt", ja.load_model("en-us"))
