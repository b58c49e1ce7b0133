"""The 3-D search: the best path of warps through an utterance, and the warps' posteriors."""

from voices import load

import jaxadapt as ja

model, names, corpus = load(speakers=3)
alphas, batch = ja.warp_grid(model.frontend), ja.batch_speakers(model, corpus, keep_audio=True)
for index, name in enumerate(names):
    speech, rule = batch[index].warped(alphas), ja.WarpRule(step=1)
    best = ja.align_speech(model.mixtures, speech, rule=rule, best=True)
    path = ja.best_paths(speech, best)[0]
    assert path.warps is not None
    occupancy = ja.align_speech(model.mixtures, speech, rule=rule).occupancy
    posteriors = occupancy.sum(1).reshape(-1, len(alphas))[: len(path.warps)]
    print(f"{name}'s first utterance")
    print("  best path:     ", *(f"{a:+.2f}" for a in alphas[path.warps[::30]]))
    print("  posterior mean:", *(f"{a:+.2f}" for a in posteriors[::30] @ alphas))
