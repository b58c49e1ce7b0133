"""A model for a speaker in noise from one untranscribed utterance, with spectral subtraction."""

import dataclasses

import jax
import numpy as np
import soundfile
from voices import SCRATCH, load

import jaxadapt as ja

model, (name, *_), corpus = load(speakers=8)
noise = np.random.default_rng(0).normal(0, 0.1, 48000).astype(np.float32)
banked = [utterance for utterance in corpus if utterance.speaker != name]
ja.build_bank(model, banked, SCRATCH / "bank", noise=noise, snr=15, subtract=True)
bank = ja.Bank(model, SCRATCH / "bank", select=4)


def in_noise(utterance: ja.Utterance) -> ja.Utterance:
    audio = ja.read_audio(utterance.path, start=utterance.start, end=utterance.end)
    path = SCRATCH / f"{len(list(SCRATCH.iterdir()))}.wav"
    soundfile.write(path, ja.mix_noise(audio, noise, 15.0, jax.random.key(0)), 16000, "FLOAT")
    return dataclasses.replace(utterance, path=path, start=0.0, end=None)


first, *others = (in_noise(utterance) for utterance in corpus if utterance.speaker == name)
adapted, chosen = bank([ja.read_audio(first.path)])
print(f"for {name}, the bank chose", ", ".join(f"{s} ({w:.2f})" for s, w in chosen.items()))

# Both share a front end, so their likelihoods can be compared.
speech = ja.batch_speakers(adapted, others)[0]
for label, system in ("matched to the noise", bank.start), ("adapted", adapted):
    found = ja.e_step(system.mixtures, speech)
    print(f"{label}: {found.log_likelihood / found.frames:.2f} per frame of their other speech")
