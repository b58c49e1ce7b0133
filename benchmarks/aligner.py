"""The aligner: its boundaries, its confidence, whole recordings, and its speed."""

import collections
import dataclasses
import itertools
import os
import sys
import warnings
from pathlib import Path

import kaldialign
import numpy as np
import pocketsphinx
import soundfile
from matplotlib.figure import Figure

import jaxadapt as ja
from jaxadapt.io.corpus import by_speaker

from . import judge
from .common import data_folder, machine, process, race, save_plot, scratch

# TIMIT's labels are finer than a dictionary's.
_RELEASES = {f"{x}cl": (x,) for x in "bgpk"} | {"dcl": ("d", "jh"), "tcl": ("t", "ch")}
_ALIKE = "ah ax ax-h, ih ix, uw ux, er axr, hh hv, n nx en, l el, m em, ng eng, aa ao, t dx"
_MERGED = {x: own[0] for own in map(str.split, _ALIKE.split(",")) for x in own}

Span = tuple[str, float, float]


def readers() -> dict[str, list[ja.Utterance]]:
    """Each reader's twenty utterances, in the order of their one recording."""
    parts = (ja.read_corpus(data_folder() / "libri" / name) for name in ("adapt", "test"))
    groups = by_speaker(u for part in parts for u in part)
    return {name: sorted(own, key=lambda u: u.start) for name, own in groups.items()}


def whole(own: list[ja.Utterance], texts: list[str]) -> ja.Utterance:
    return ja.Utterance(own[0].speaker, own[0].speaker, own[0].path, " ".join(texts))


def as_dictionary(tier: list[ja.Interval]) -> list[Span]:
    """The labels as a dictionary would give them: a closure is part of its stop."""
    spans, held = [], ""
    for start, end, given in tier:
        label = given.lower().rstrip("012")
        if label in _RELEASES.get(held, ()):
            spans[-1] = label, spans[-1][1], end
        elif label not in ("h#", "pau", "epi", "q"):
            spans.append(
                (label[0] if label in _RELEASES else _MERGED.get(label, label), start, end)
            )
        held = label
    return spans


def read_spans(path: Path) -> dict[str, list[Span]]:
    tiers = collections.defaultdict(list)
    for name, _, start, length, label in map(str.split, path.read_text().lower().splitlines()):
        tiers[name].append(ja.Interval(float(start), round(float(start) + float(length), 6), label))
    return {name: as_dictionary(tier) for name, tier in tiers.items()}


def gaps(theirs: list[Span], ours: list[Span], edges: slice) -> list[np.ndarray]:
    """In seconds, for the labels that both have."""
    pairs = np.array(kaldialign.align(*([x[0] for x in side] for side in (theirs, ours)), "-"))
    places = (pairs != "-").cumsum(0) - 1
    same = places[pairs[:, 0] == pairs[:, 1]]
    return [np.subtract(theirs[a][edges], ours[b][edges]) for a, b in same]


def _distance(labels: Path, found: Path, edges: slice) -> float:
    """The mean in milliseconds."""
    ours = read_spans(found)
    each = (gaps(theirs, ours.get(name, []), edges) for name, theirs in read_spans(labels).items())
    return 1000 * np.abs([x for own in each for x in own]).mean()


def timit_errors(out: Path) -> str:
    """Both edges of TIMIT's words, and the starts of its phones."""
    word, phone = (
        _distance(data_folder() / f"timit/{tier}.ctm", out / f"{tier}.ctm", edges)
        for tier, edges in (("words", slice(1, 3)), ("phones", slice(1, 2)))
    )
    return f"words {word:.1f} ms, phones {phone:.1f}"


def boundaries() -> None:
    data, out = data_folder(), scratch() / "out"
    words = ja.load_model("en-us").lexicon
    models = {"en-us": None, "kaldi/english": words, "htk/p2fa": None, "htk/prosodylab": None}
    for (name, lexicon), adapt in itertools.product(models.items(), ("none", "auto")):
        if name == "en-us" or (data / name).exists():
            model = name if name == "en-us" else data / name
            ja.align_corpus(
                model, data / "timit/speech", out, lexicon=lexicon, adapt=adapt, force=True
            )
            print(f"{name}, --adapt {adapt}: {timit_errors(out)}", flush=True)


def _near(expected: list[ja.Interval], found: list[ja.Interval]) -> list[bool]:
    return [
        any(x.label == y.label and abs(x.start - y.start) <= 0.05 for y in found) for x in expected
    ]


def recordings() -> None:
    model, groups, rng = ja.load_model("en-us"), readers(), np.random.default_rng(0)
    apart = ja.align_corpus(model, [u for own in groups.values() for u in own]).utterances
    joined = ja.align_corpus(model, [whole(own, [u.text for u in own]) for own in groups.values()])
    near = [
        x
        for name, own in groups.items()
        for u in own
        for x in _near(apart[u.id].words, joined.details[name].words)
    ]
    print(f"joined: {np.mean(near):.2%} of {len(near)} words start within 50 ms")

    corpus, kept, foreign = [], {}, 0
    for name, own in groups.items():
        kept[name] = [own[i] for i in np.sort(rng.permutation(len(own))[len(own) // 10 :])]
        texts, others = (
            [u.text for u in kept[name]],
            [u for k in groups if k != name for u in groups[k]],
        )
        for index in rng.permutation(len(others))[: len(own) // 10]:
            texts.insert(rng.integers(len(texts) + 1), others[index].text)
            foreign += len(others[index].text.split())
        corpus.append(whole(own, texts))
    found, near, believed = ja.align_corpus(model, corpus).details, [], 0
    for name, own in kept.items():
        near += _near([x for u in own for x in apart[u.id].words], found[name].words)
        # A word that is timed outside the sentences that were kept can only be a foreign one.
        for word, sure in zip(found[name].words, found[name].word_confidence, strict=True):
            believed += sure >= 0.5 and not any(
                u.start <= (word.start + word.end) / 2 <= u.end for u in own
            )
    print(
        f"a tenth changed: {np.mean(near):.2%} within 50 ms;",
        f"{1 - believed / foreign:.2%} of {foreign} foreign words left out or in doubt",
    )


def confidence() -> None:
    model, corpus = ja.load_model("en-us"), ja.read_corpus(data_folder() / "libri/adapt")
    rng, said = np.random.default_rng(1), {u.id: model.lexicon.tokenize(u.text) for u in corpus}
    pool = [word for own in said.values() for word in own]
    told = {
        k: [rng.choice(pool) if rng.random() < 0.05 else w for w in own] for k, own in said.items()
    }
    found = ja.align_corpus(
        model, [dataclasses.replace(u, text=" ".join(told[u.id])) for u in corpus]
    )
    wrong, right = [], []
    for name, own in found.details.items():
        timed = list(zip(own.words, own.word_confidence, strict=True))
        for word, truth in zip(told[name], said[name], strict=True):
            sure = timed.pop(0)[1] if timed and timed[0][0].label == word else 0.0  # or left out
            (right if word == truth else wrong).append(sure)
    area = np.mean((np.sign(np.subtract.outer(right, wrong)) + 1) / 2)
    print(
        f"area under the ROC curve {area:.3f};",
        f"below 0.5 are {np.mean(np.less(right, 0.5)):.1%} of",
        end=" ",
    )
    print(f"{len(right)} right, and {np.mean(np.less(wrong, 0.5)):.0%} of {len(wrong)} wrong")


def picture() -> None:
    """A sentence with one word changed."""
    (utterance,) = (
        u for u in ja.read_corpus(data_folder() / "timit/speech") if u.id == "falk0_sa1"
    )
    audio, figure = ja.read_audio(utterance.path), Figure((9, 2.8), layout="constrained")
    timed = ja.Aligner()(audio, utterance.text.replace("greasy", "muddy"))
    ja.plot_alignment(audio, timed, axes=figure.subplots())
    save_plot(figure, "alignment")


def _recording(minutes: float) -> tuple[Path, float]:
    """The readers one after another, again and again."""
    folder, audio, texts = scratch(), [], []
    for u in [u for own in readers().values() for u in own] * 3:
        if sum(map(len, audio)) < minutes * 60 * 16000:
            audio.append(ja.read_audio(u.path, start=u.start, end=u.end))
            texts.append(u.text)
    soundfile.write(folder / "all.flac", samples := np.concatenate(audio), 16000)
    (folder / "all.txt").write_text(" ".join(texts))
    return folder, len(samples) / 16000


def hour() -> None:
    """It comes first, since a child's peak memory counts what its parent holds."""
    for minutes in 6, 60:
        (folder, length), out = _recording(minutes), scratch() / "out"
        time, peak = np.median(
            [process("align", "en-us", folder, out, "--force") for _ in range(3)], 0
        )
        found = len((out / "words.ctm").read_text().splitlines())
        words = len((folder / "all.txt").read_text().split())
        print(
            f"{minutes} minutes: {time:.1f} s, {length / time:.0f} times real time, {peak:.2f} GB;",
            f"{found} of {words} words",
        )


def warm(model: str = "en-us") -> None:
    """Run this under `taskset -c 0`."""
    stock = ja.load_model("en-us")
    aligner = ja.Aligner(model, lexicon=stock.lexicon if model != "en-us" else None)
    peer = pocketsphinx.Decoder(lm=None, bestpath=False, loglevel="FATAL")
    for name in "timit/speech", "libri/adapt":
        corpus = ja.read_corpus(data_folder() / name)
        texts = {u: stock.lexicon.tokenize(u.text) for u in corpus}
        corpus = [u for u in corpus if all(map(stock.lexicon.find, texts[u]))][:20]
        audio = [ja.read_audio(u.path, start=u.start, end=u.end) for u in corpus]
        pairs = list(
            zip(judge.samples(corpus), audio, (" ".join(texts[u]) for u in corpus), strict=True)
        )

        def theirs(pairs: list = pairs) -> None:
            for pcm, _, text in pairs:
                peer.set_align_text(text)
                judge.hear(peer, pcm)
                peer.set_alignment()
                peer.start_utt()
                peer.process_raw(pcm, full_utt=True)
                peer.end_utt()

        def ours(pairs: list = pairs) -> None:
            for _, samples, text in pairs:
                aligner(samples, text)

        ours()
        slow, quick = race(3, theirs, ours)
        print(
            f"{name}: {slow / quick:.2f} times PocketSphinx's speed,",
            f"on {len(os.sched_getaffinity(0))} cores ({quick:.2f} s)",
        )


def warm_kaldi() -> None:
    warm(str(data_folder() / "kaldi/english"))


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", ja.Notice)
    parts = {
        part.__name__: part
        for part in (hour, boundaries, recordings, confidence, picture, warm, warm_kaldi)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
