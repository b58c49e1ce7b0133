"""Real speech and text: unknown words, and transcripts that belong to other recordings."""

import dataclasses
import sys
import warnings

import numpy as np
import soundfile

import jaxadapt as ja
from jaxadapt.io.corpus import by_speaker
from jaxadapt.language.lexicon import Lexicon

from . import judge
from .common import data_folder, machine, rate, scratch


def exchanged(corpus: list[ja.Utterance], share: float, seed: int) -> list[ja.Utterance]:
    """A share of each speaker's utterances pass their transcripts round."""
    rng, changed = np.random.default_rng(seed), {}
    for own in by_speaker(corpus).values():
        chosen = [own[i] for i in rng.permutation(len(own))[: round(share * len(own))]]
        changed |= {u.id: v.text for u, v in zip(chosen, chosen[1:] + chosen[:1], strict=True)}
    return [dataclasses.replace(u, text=changed.get(u.id, u.text)) for u in corpus]


def mismatch() -> None:
    data = data_folder()
    for name, trials in {
        "ocean": [0, 0.2, 0.2, 0.2, 1],
        "libri": [0, 0.2, 1],
        "digits": [0],
    }.items():
        lexicon = data / name / "lexicon.dic"
        model = ja.load_model("en-us", lexicon if lexicon.exists() else None)
        corpus, counts = ja.read_corpus(data / name / "adapt"), {}
        for seed, share in enumerate(trials):
            given = exchanged(corpus, share, seed)
            # One right utterance keeps a run in which all are wrong from ending in an error.
            anchor = dataclasses.replace(corpus[0], id="anchor", speaker="anchor")
            report = ja.adapt_model(model, [*given, anchor], scratch() / "out", method="none")
            doubted = np.array([u.id in report[u.speaker].skipped for u in given])
            wrong = np.array([u.text != v.text for u, v in zip(given, corpus, strict=True)])
            own = [x.sum() for x in (doubted & wrong, wrong, doubted & ~wrong, ~wrong)]
            counts[share] = np.add(counts.get(share, 0), own)
        for share, own in counts.items():
            print(
                f"{name}, {share:.0%} exchanged:",
                "{} of {} caught; {} of {} right ones doubted".format(*own),
            )


def joined(corpus: list[ja.Utterance]) -> list[ja.Utterance]:
    """Each speaker's utterances as one recording, with one transcript."""
    root, recordings = scratch(), []
    for name, own in by_speaker(corpus).items():
        audio = np.concatenate([ja.read_audio(u.path, start=u.start, end=u.end) for u in own])
        soundfile.write(path := root / f"{name}.wav", audio, 16000)
        text = " ".join(u.text for u in own)
        recordings.append(ja.Utterance(name, name, path, text, end=len(audio) / 16000))
    return recordings


def whole_recordings() -> None:
    data = data_folder()
    for name, parts in ("ocean", ["adapt", "test"]), ("libri", ["test"]):
        lexicon = data / name / "lexicon.dic"
        model = ja.load_model("en-us", lexicon if lexicon.exists() else None)
        right = joined([u for part in parts for u in ja.read_corpus(data / name / part)])
        wrong = [dataclasses.replace(u, text=right[i - 1].text) for i, u in enumerate(right)]
        anchor = dataclasses.replace(right[0], id="anchor", speaker="anchor")
        for whose, given in ("their own", right), ("another's", wrong):
            report = ja.adapt_model(model, [*given, anchor], scratch() / "out", method="none")
            used, whole = sum(report[u.speaker].seconds for u in given), sum(u.end for u in given)
            print(f"{name}, with {whose} text: {used:.0f} of {whole:.0f} s are adapted on")


def a_fifth_wrong() -> None:
    data = data_folder()
    model = ja.load_model("en-us", data / "ocean/lexicon.dic")
    corpus, test = (ja.read_corpus(data / "ocean" / name) for name in ("adapt", "test"))
    given = exchanged(corpus, 0.2, 0)
    for name, own in ("a fifth wrong", given), ("that fifth left out", [*{*given} & {*corpus}]):
        ja.adapt_model(model, own, out := scratch() / "out")
        print(f"ocean, {name}: {rate(judge.speaker_errors(out, test, judge.ocean(data))['all'])}")


def audiobooks() -> None:
    data = data_folder()
    reports = ja.adapt_model("en-us", data / "libri/adapt", out := scratch() / "out")
    errors = judge.speaker_errors(out, ja.read_corpus(data / "libri/test"), {})["all"]
    print(f"libri: {sum(r.used for r in reports.values())} utterances used; errors {rate(errors)}")


class _NoGuesses(Lexicon):
    def guess(self, *_: object) -> tuple[str, ...]:
        return ()


def guesses() -> None:
    """Hide the rare words of `libri/adapt`, and see how far the others' edges move."""
    model, corpus = ja.load_model("en-us"), ja.read_corpus(data_folder() / "libri/adapt")
    words = [word for u in corpus for word in model.lexicon.tokenize(u.text or "")]
    hidden = {word for word in words if len(word) > 7 and word.isalpha() and words.count(word) == 1}
    entries = {word: ways for word, ways in model.lexicon.entries.items() if word not in hidden}

    def edges(lexicon: Lexicon) -> np.ndarray:
        timed = ja.align_corpus(
            dataclasses.replace(model, lexicon=lexicon), corpus
        ).utterances.values()
        return np.array([word[:2] for own in timed for word in own.words])

    beside = np.convolve(np.isin(words, list(hidden)), [1, 0, 1], "same") > 0
    known = edges(model.lexicon)[beside]
    for name, kind in ("a guess or the loop", Lexicon), ("the loop alone", _NoGuesses):
        moved = np.abs(edges(kind(entries))[beside] - known).max(1)
        print(
            f"{name}: of {len(moved)} neighbours, {np.mean(moved > 0.051):.1%} move by over 50 ms"
        )


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", ja.Notice)
    parts = {
        part.__name__: part
        for part in (audiobooks, guesses, mismatch, whole_recordings, a_fifth_wrong)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
