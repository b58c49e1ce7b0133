"""Train from a flat start with speaker-adaptive training, and recognise with and without fMLLR."""

from voices import digit_corpus, load, own_words

import jaxadapt as ja

# A flat start needs many examples of each word, so the synthetic voices say only digits.
english, (*others, last), corpus = load(synthesize=digit_corpus)
if not others:
    raise SystemExit("This example needs two speakers.")
train, held = ([u for u in corpus if (u.speaker == last) == is_held] for is_held in (False, True))

lexicon = own_words(english, corpus)
trained = ja.train_model(
    train, lexicon=lexicon, normalize="sat", context="monophone", gaussians=2, projection="none"
)
print("log-likelihood by round:", *(f"{r.log_likelihood:.1f}" for r in trained.rounds))
plain = ja.decode_corpus(trained.model, held)
adapted = ja.decode_corpus(trained.model, held, adapt="fmllr")
for label, errors in ("as they come", plain.errors), ("with fMLLR", adapted.errors):
    assert errors is not None
    print(f"{last}, {label}: {errors.rate:.1f}% of {errors.words} words wrong")

# Recognition by hand is the best path through a grammar.
grammar = ja.Grammar.from_ngram(trained.model)
speech = ja.batch_speakers(trained.model, held[:1])[0].with_graph(grammar.graph)
(path,) = ja.best_paths(speech, ja.align_speech(trained.model.mixtures, speech, best=True))
print("first heard:", *(f"{word.label}@{word.start:.2f}" for word in grammar.timings(path).words))
