"""Whether tuned priors beat the usual ones, on speakers of ocean/bank who played no part."""

import dataclasses

import jax
import numpy as np

import jaxadapt as ja
from jaxadapt.methods.bank import SCALE

from .common import data_folder, machine


def main() -> None:
    folder = data_folder() / "ocean"
    model = ja.load_model("en-us", folder / "lexicon.dic")
    speech, loop = ja.batch_speakers(model, folder / "bank"), ja.Grammar.phone_loop(model).graph
    # Half the speakers give the eigenvoices, a quarter tune the priors, and a quarter judge them.
    part = np.arange(len(speech.lengths)) % 4
    known, tuning, judging = (
        jax.tree.map(lambda x, own=own: x[own], speech) for own in (part > 1, part == 1, part == 0)
    )
    statistics = jax.vmap(ja.e_step, (None, 0))(model.mixtures, known).statistics
    total = jax.tree.map(lambda x: x.sum(0), statistics)
    pooled = ja.map_estimate(model.mixtures, total, variance_tau=10.0, weight_tau=10.0)
    tree = ja.class_tree(model.mixtures, 16, model.silence, branches=4)
    voices = ja.train_eigenvoices(pooled, statistics, tree=tree)

    @jax.vmap
    def split(own: ja.Speech) -> tuple[ja.Statistics, ja.Statistics]:
        """The first utterance with no transcript, and the others with theirs."""
        first = np.arange(len(own.lengths)) == 0
        heard = dataclasses.replace(own, lengths=own.lengths * first).with_graph(loop)
        seen = ja.accumulate_speech(pooled, heard, ja.align_speech(pooled, heard, scale=SCALE))
        return seen, ja.accumulate_speech(pooled, own, ja.align_speech(pooled, own), ~first)

    tuned, _ = ja.tune_priors(pooled, *split(tuning), voices)
    print(
        f"tuned: transform {tuned.transform:.0f}, means {tuned.means:.0f}, voices",
        tuned.voices.round(),
    )
    seen, held = split(judging)
    before = jax.vmap(ja.expected_log_likelihood, (None, 0))(pooled, held)
    rivals = {
        "usual": ja.Priors(),
        "eigenvoices alone": ja.Priors(transform=np.inf, means=np.inf),
        "tuned": tuned,
        "tuned, one prior for all eigenvoices": dataclasses.replace(
            tuned, voices=np.median(tuned.voices)
        ),
    }
    for name, priors in rivals.items():
        adapted = jax.vmap(ja.chain_estimate, (None, 0, None, None))(pooled, seen, priors, voices)
        gains = (jax.vmap(ja.expected_log_likelihood)(adapted, held) - before) / held.frames
        print(f"{name}: {gains.mean():.3f} a frame; {np.sum(gains > 0)} of {len(gains)} gain")


if __name__ == "__main__":
    print(machine())
    main()
