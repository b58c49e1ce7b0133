"""Find each speaker's warp on a grid, then off it by gradient."""

import jax
from voices import load

import jaxadapt as ja

model, names, corpus = load()
speech = ja.batch_speakers(model, corpus, keep_audio=True)


@jax.jit
def warps(speaker: ja.Speech) -> tuple[ja.WarpEstimate, ja.WarpEstimate]:
    # With the alignment held fixed, a warp costs only its features and their scores.
    alignment = ja.align_speech(model.mixtures, speaker)

    def score(alpha: jax.Array) -> jax.Array:
        total = ja.aligned_log_likelihood(model.mixtures, speaker.warped(alpha), alignment)
        return total / speaker.lengths.sum()

    coarse = ja.search_warp(score, ja.warp_grid(model.frontend))
    return coarse, ja.tune_warp(score, coarse.alpha)


for index, name in enumerate(names):
    coarse, fine = warps(speech[index])
    print(
        f"{name}: grid {coarse.alpha:+.3f} scores {coarse.score:.2f}; "
        f"gradient {fine.alpha:+.3f} scores {fine.score:.2f}"
    )
