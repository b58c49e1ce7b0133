"""Each estimator for all speakers in one `vmap`, judged on speech that it has not seen."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from voices import load

import jaxadapt as ja

model, names, corpus = load(speakers=4)
mixtures, speech = model.mixtures, ja.batch_speakers(model, corpus)
tree = ja.class_tree(mixtures, 4, model.silence)
alignments = jax.vmap(ja.align_speech, (None, 0))(mixtures, speech)
# Each speaker's utterances go into four folds, of which the last is held out.
parts = jnp.arange(speech.lengths.shape[1]) % 4 == jnp.arange(4)[:, None]


@jax.vmap
def by_fold(speaker: ja.Speech, alignment: ja.Alignment) -> tuple[ja.Statistics, ...]:
    *folds, held = (ja.accumulate_speech(mixtures, speaker, alignment, part) for part in parts)
    return jax.tree.map(lambda *x: jnp.stack(x), *folds), sum(folds[1:], folds[0]), held


def moved(statistics: ja.Statistics, **options: object) -> ja.Mixtures:
    return ja.apply_transform(mixtures, ja.mllr(mixtures, statistics, **options))


folds, seen, held = by_fold(speech, alignments)
methods: dict[str, tuple[Callable[..., ja.Mixtures], ja.Statistics]] = {
    "ML": (functools.partial(ja.ml_estimate, mixtures), seen),
    "MAP": (functools.partial(ja.map_estimate, mixtures), seen),
    "VFS": (functools.partial(ja.vfs_estimate, mixtures), seen),
    "MLLR's ladder": (
        functools.partial(moved, mask=ja.structure_ladder("ladder", model.blocks)),
        seen,
    ),
    "MLLR in 4 classes": (functools.partial(moved, tree=tree, prior=100.0), seen),
    "auto": (lambda sums: ja.auto_estimate(mixtures, sums, tree)[0], folds),
}
print("held-out gain per frame for", *names)
before = jax.vmap(ja.expected_log_likelihood, (None, 0))(mixtures, held)
for name, (method, statistics) in methods.items():
    after = jax.vmap(ja.expected_log_likelihood)(jax.jit(jax.vmap(method))(statistics), held)
    print(f"{name:18}", *(f"{gain:8.2f}" for gain in (after - before) / held.frames))

# fMLLR moves the features, and leaves the model as it is.
moments = jax.vmap(ja.accumulate_speech_features, (None, 0, 0))(mixtures, speech, alignments)
transforms = jax.vmap(ja.fmllr, (None, 0))(mixtures, moments)
print("fMLLR, on all seen", *(f"{x:8.2f}" for x in jnp.asarray(transforms.gain) / moments.frames))
