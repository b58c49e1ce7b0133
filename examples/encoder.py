"""Turn audio into a pretrained encoder's features, and then train, adapt and align on those.

This example alone needs `pip install torch transformers`, and downloads the encoder (380 MB).
"""

import functools
from pathlib import Path

import numpy as np
import torch
import transformers
from jaxtyping import Float

import jaxadapt as ja

ENCODER = "facebook/wav2vec2-base-960h"
LAYER = 10  # chosen by `python -m benchmarks.encoder tuning`
FRAME_RATE = 50


@functools.cache
def _pretrained() -> tuple[transformers.FeatureExtractionMixin, transformers.PreTrainedModel]:
    prepare = transformers.AutoFeatureExtractor.from_pretrained(ENCODER)
    return prepare, transformers.AutoModel.from_pretrained(ENCODER).eval()


@torch.inference_mode()
def layers(u: ja.Utterance) -> Float[np.ndarray, "layers frames dim"]:
    """The encoder's hidden states. Half precision is enough, and halves the files."""
    prepare, encoder = _pretrained()
    samples = ja.read_audio(u.path, start=u.start, end=u.end, channel=u.channel)
    inputs = prepare(samples, sampling_rate=16000, return_tensors="pt")
    return torch.cat(encoder(**inputs, output_hidden_states=True).hidden_states).half().numpy()


def write_features(corpus: list[ja.Utterance], folder: Path) -> list[ja.Utterance]:
    """Write a corpus that the commands take too: a `.npy` file beside each transcript."""
    for u in corpus:
        path = folder / u.speaker / f"{u.id}.npy"
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, layers(u)[LAYER])
        path.with_suffix(".txt").write_text(u.text or "", "utf-8")
    return ja.read_corpus(folder)


if __name__ == "__main__":
    from voices import SCRATCH, digit_corpus, load, own_words

    english, (*others, last), recordings = load(synthesize=digit_corpus)
    if not others:
        raise SystemExit("This example needs two speakers.")
    corpus = write_features(recordings, SCRATCH / "features")
    train = [u for u in corpus if u.speaker != last]
    held = [u for u in corpus if u.speaker == last]

    lexicon = own_words(english, corpus)
    model = ja.train_model(train, lexicon=lexicon, frame_rate=FRAME_RATE).model
    print(model)

    speech = ja.batch_speakers(model, held[::2])[0]
    adapted = model.with_mixtures(ja.adapter(model)(speech).mixtures)
    for label, own in ("unadapted", model), ("adapted", adapted):
        errors = ja.decode_corpus(own, held[1::2]).errors
        assert errors is not None
        print(f"{last}, {label}: {errors.rate:.1f}% of {errors.words} words wrong")

    timed = ja.align_corpus(adapted, held).utterances[held[0].id]
    print("aligned:", *(f"{word.label}@{word.start:.2f}" for word in timed.words))
