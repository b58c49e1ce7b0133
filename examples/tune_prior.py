"""Learn how to adapt: tune the priors of eigenvoices, MLLR and MAP through their solves."""

import jax
import jax.numpy as jnp
from voices import load

import jaxadapt as ja

model, names, corpus = load(speakers=12)
mixtures, speech = model.mixtures, ja.batch_speakers(model, corpus)


@jax.vmap
def split(speaker: ja.Speech) -> tuple[ja.Statistics, ja.Statistics]:
    """A speaker's first utterance is adapted on, and the others are held out."""
    found, first = ja.e_step(mixtures, speaker), jnp.arange(len(speaker.lengths)) == 0
    seen = ja.accumulate_speech(mixtures, speaker, found.alignment, first)
    return seen, found.statistics - seen


# Some speakers give the eigenvoices, and the others stand for new ones.
both, known = split(speech), max(2 * len(names) // 3, 2)
voices = ja.train_eigenvoices(mixtures, jax.tree.map(lambda x: x[:known], both[0] + both[1]))
seen, held = jax.tree.map(lambda x: x[known:], both)

priors, curve = ja.tune_priors(mixtures, seen, held, voices)
before = jax.vmap(ja.expected_log_likelihood, (None, 0))(mixtures, held).sum()
first, best = ((score - before) / held.frames.sum() for score in (curve[0], curve.max()))
print(f"held-out gain per frame: {first:.3f} with the usual priors, {best:.3f} tuned")
print(f"MLLR's prior is now {priors.transform:.0f} frames, and MAP's {priors.means:.0f}")
