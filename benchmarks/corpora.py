"""Build the folder for JAXADAPT_DATA, with our splits, from whichever public downloads you have."""

import argparse
import itertools
import math
import re
import shutil
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import soundfile

import jaxadapt as ja
from jaxadapt.io.corpus import by_speaker
from jaxadapt.io.lexicon import format_lexicon, read_lexicon
from jaxadapt.io.output import staged
from jaxadapt.language.lexicon import Lexicon

from .sphinxtrain import find, train_an4

OCEAN_SPEAKERS = """
0003 0024 0049 0094 0113 0563 1037 1050 1061 1156 1293 1422 2030 2031 2252 2441 2917 3014 3412
5017 5406 9608 9622 9647
"""
OCEAN_BANK = """
0001 0006 0048 0054 0070 0103 0135 0145 0482 0560 0575 0594 0813 1027 1044 1064 1203 1309 1336
1372 1419 1439 1447 2034 2059 2061 2129 2208 2236 2244 2282 2402 2430 2621 3002 3021 3049 3083
3088 3423 4005 5218 5401 5414 5424 6048 6121 6504 7551 8585 9070 9600 9604 9607 9611 9613 9616
9619 9624 9625 9628 9646 9649
"""
CHAPTERS = "19-198 118-47824 226-122538 460-172359 1898-145715 2136-5147 3526-176653 3664-178355"
TIMIT_SPEAKERS = "falk0 fblv0 ftlg0 fvmh0 madc0 madd0 mbgt0 mcpm0"
DIGITS = "ZERO ONE TWO THREE FOUR FIVE SIX SEVEN EIGHT NINE"
_DISCOUNT = 0.75


def _chosen(found: dict, wanted: str, source: Path) -> dict:
    if missing := [name for name in wanted.split() if name not in found]:
        raise ja.InputError(f"{source}: lacks {' '.join(missing)}")
    return {name: found[name] for name in wanted.split()}


def _write_kaldi(utterances: Iterable[ja.Utterance], folder: Path) -> None:
    """The audio lies in `audio`, beside the folder."""
    own = sorted(utterances, key=lambda u: u.id)
    tables = {
        "wav.scp": {u.recording or u.id: f"../audio/{u.path.name}" for u in own},
        "text": {u.id: u.text for u in own},
        "utt2spk": {u.id: u.speaker for u in own},
        "segments": {u.id: f"{u.recording} {u.start:.6f} {u.end:.6f}" for u in own if u.recording},
    }
    folder.mkdir(parents=True)
    for name, table in tables.items():
        if table:
            (folder / name).write_text("".join(f"{key} {x}\n" for key, x in table.items()))


def _joined(own: Sequence[ja.Utterance], folder: Path) -> list[ja.Utterance]:
    """One speaker's utterances, as segments of one recording."""
    parts, rates = zip(*(soundfile.read(u.path, dtype="int16") for u in own), strict=True)
    (path := folder / f"audio/{own[0].speaker}.flac").parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.concatenate(parts), rates[0])
    edges = itertools.pairwise(np.cumsum([0, *map(len, parts)]) / rates[0])
    return [
        ja.Utterance(u.id, u.speaker, path, u.text, a, b, u.speaker)
        for u, (a, b) in zip(own, edges, strict=True)
    ]


def _arpa(unigrams: dict[str, tuple[float, float]], bigrams: dict[tuple[str, str], float]) -> str:
    def log(value: float) -> str:
        return f"{math.log10(value) if value else -99:.4f}"

    lines = ["\\data\\", f"ngram 1={len(unigrams)}", f"ngram 2={len(bigrams)}", "", "\\1-grams:"]
    lines += [
        f"{log(p)}\t{word}\t{log(backoff)}" for word, (p, backoff) in sorted(unigrams.items())
    ]
    lines += ["", "\\2-grams:", *(f"{log(p)}\t{a} {b}" for (a, b), p in sorted(bigrams.items()))]
    return "\n".join([*lines, "", "\\end\\", ""])


def _bigram(texts: Iterable[str]) -> str:
    """With interpolated absolute discounting."""
    pairs = Counter(x for text in texts for x in itertools.pairwise(["<s>", *text.split(), "</s>"]))
    words, histories, kinds = Counter(), Counter(), Counter(a for a, _ in pairs)
    for (a, b), count in pairs.items():
        words[b] += count
        histories[a] += count
    backoffs = {a: _DISCOUNT * kinds[a] / count for a, count in histories.items()}
    unigrams = {w: (words[w] / pairs.total(), backoffs.get(w, 1.0)) for w in {*words, "<s>"}}
    return _arpa(
        unigrams,
        {
            (a, b): (n - _DISCOUNT) / histories[a] + backoffs[a] * unigrams[b][0]
            for (a, b), n in pairs.items()
        },
    )


def _ocean_lexicon(source: Path) -> Lexicon:
    def plain(ways: Iterable[tuple[str, ...]]) -> tuple[tuple[str, ...], ...]:
        return tuple(sorted({tuple(phone.rstrip("012") for phone in way) for way in ways}))

    return Lexicon(
        {
            word: plain(ways)
            for word, ways in read_lexicon(source / "resource/lexicon.txt").entries.items()
        }
    )


def ocean(source: Path, out: Path) -> None:
    """A speaker's utterances go to `adapt` and `test` in turn."""
    corpus = [u for part in ("train", "test") for u in ja.read_corpus(source / part)]
    speakers, bank = (
        _chosen(by_speaker(corpus), names, source).values()
        for names in (OCEAN_SPEAKERS, OCEAN_BANK)
    )
    parts = {"adapt": [x[::2] for x in speakers], "test": [x[1::2] for x in speakers], "bank": bank}
    (out / "audio").mkdir(parents=True)
    for name, groups in parts.items():
        _write_kaldi(own := [u for group in groups for u in group], out / name)
        for u in own:
            shutil.copyfile(u.path, out / "audio" / u.path.name)
        for table in "spk2age", "spk2gender":
            lines = (
                x
                for part in ("train", "test")
                for x in (source / part / table).read_text().splitlines()
            )
            (out / name / table).write_text(
                "".join(f"{x}\n" for x in sorted(lines) if x.split()[0] in by_speaker(own))
            )
    (out / "lexicon.dic").write_text(format_lexicon(_ocean_lexicon(source)))
    (out / "prompts.arpa").write_text(_bigram(u.text for u in corpus))


def digits(source: Path, out: Path) -> None:
    """Takes 0 to 9 are the test. The pronunciations are `ocean`'s, or without that `en-us`'s."""
    words, corpus = DIGITS.split(), []
    for path in source.rglob("[0-9]_*_*.wav"):
        digit, speaker, take = path.stem.split("_")
        corpus.append(
            ja.Utterance(f"{speaker}-{int(take):02}-{digit}", speaker, path, words[int(digit)])
        )
    if not corpus:
        raise ja.InputError(f"{source}: has no recordings such as 0_george_0.wav")
    cut = [u for own in by_speaker(corpus).values() for u in _joined(own, out)]
    for name in "adapt", "test":
        _write_kaldi(
            (u for u in cut if (int(u.id.split("-")[1]) < 10) == (name == "test")), out / name
        )
    known = out.parents[1] / "ocean/lexicon.dic"  # `out` lies in a folder for unfinished work
    lexicon = read_lexicon(known) if known.exists() else ja.load_model("en-us").lexicon
    (out / "lexicon.dic").write_text(
        format_lexicon(Lexicon({w: lexicon.entries[lexicon.find(w)] for w in sorted(words)}))
    )
    unigrams = dict.fromkeys(words, (1 / 11, 0.0)) | {"<s>": (0.0, 0.0), "</s>": (1 / 11, 1.0)}
    (out / "digits.arpa").write_text(
        _arpa(unigrams, {("<s>", w): 0.1 for w in words} | {(w, "</s>"): 1.0 for w in words})
    )


def libri(source: Path, out: Path) -> None:
    """The first ten utterances of eight chapters, and the next ten."""
    chapters: dict[str, list[ja.Utterance]] = {}
    for u in ja.read_corpus(source):
        chapters.setdefault(u.id.rpartition("-")[0], []).append(u)
    cut = [_joined(own[:20], out) for own in _chosen(chapters, CHAPTERS, source).values()]
    _write_kaldi((u for own in cut for u in own[:10]), out / "adapt")
    _write_kaldi((u for own in cut for u in own[10:]), out / "test")


def timit(source: Path, out: Path) -> None:
    folders = {
        path.parent.name.lower()[-5:]: path.parent for path in source.rglob("*.[Ww][Rr][Dd]")
    }
    lines: dict[str, list[str]] = {"words": [], "phones": []}
    for speaker, folder in _chosen(folders, TIMIT_SPEAKERS, source).items():
        files = {path.name.lower(): path for path in sorted(folder.iterdir())}
        (home := out / "speech" / speaker).mkdir(parents=True)
        for stem in (name.removesuffix(".wrd") for name in files if name.endswith(".wrd")):
            name = f"{speaker}_{stem}"
            soundfile.write(home / f"{name}.flac", ja.read_audio(files[f"{stem}.wav"]), 16000)
            for tier, ending in ("phones", "phn"), ("words", "wrd"):
                rows = re.findall(r"(\d+) (\d+) (\S+)", files[f"{stem}.{ending}"].read_text())
                lines[tier] += [
                    f"{name} 1 {int(a) / 16000:.4f} {(int(b) - int(a)) / 16000:.4f} {x}\n"
                    for a, b, x in rows
                ]
            (home / f"{name}.txt").write_text(" ".join(word for *_, word in rows) + "\n")
    for tier, own in lines.items():
        (out / f"{tier}.ctm").write_text("".join(own))


def an4(source: Path, out: Path) -> None:
    for name in "etc", "wav":
        shutil.copytree(source / name, out / name, copy_function=shutil.copyfile)
    if not (out / "etc/an4.lm").exists():
        shutil.copyfile(source / "etc/an4.ug.lm", out / "etc/an4.lm")
    if find("bw") and any(out.glob("wav/*/*/*")):
        train_an4(out, work := out / "work")()
        (work / "model_parameters/an4.cd_cont_200").rename(out / "sphinxtrain_model")
        shutil.rmtree(work)


def noise(source: Path, out: Path) -> None:
    """From Speech Commands; and the babble, if a file of that name has been put beside those."""
    out.mkdir()
    for name, stem in {
        "room": "exercise_bike",
        "kitchen": "doing_the_dishes",
        "babble": "babble",
    }.items():
        for path in sorted(source.rglob(f"{stem}.*"))[:1]:
            soundfile.write(out / f"{name}.flac", ja.read_audio(path), 16000)


def main(arguments: Sequence[str] | None = None) -> None:
    parser, parts = (
        argparse.ArgumentParser(description=__doc__),
        (ocean, digits, libri, timit, an4, noise),
    )
    parser.add_argument("out", type=Path)
    for part in parts:
        parser.add_argument(f"--{part.__name__}", type=Path, metavar="FOLDER")
    given = parser.parse_args(arguments)
    for part in parts:
        if source := getattr(given, part.__name__):
            with staged(given.out / part.__name__) as folder:
                part(source, folder)


if __name__ == "__main__":
    main()
