"""Beside the Montreal Forced Aligner itself, which must be on the PATH with Kaldi's programs.

python -m benchmarks.mfa [pitch] [pitch_model] [speed] [zips]
"""

import functools
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soundfile
from praatio import textgrid

import jaxadapt as ja
from jaxadapt.features.frontend import MFA_FEATURES
from jaxadapt.io.bundle import read_bundle, write_zip
from jaxadapt.io.lexicon import format_lexicon
from jaxadapt.language.lexicon import Lexicon

from .aligner import timit_errors
from .common import data_folder, machine, process, scratch, seconds

_TRAINING = [
    {"monophone": {"num_iterations": 12, "max_gaussians": 500}},
    {"triphone": {"num_iterations": 6, "num_leaves": 300, "max_gaussians": 1200}},
    {"lda": {"num_iterations": 7, "num_leaves": 400, "max_gaussians": 1600}},
    {"pronunciation_probabilities": {"subset": 0}},
    {"sat": {"num_iterations": 7, "num_leaves": 400, "max_gaussians": 2400}},
]


def mfa(*arguments: object) -> None:
    command = ["mfa", *map(str, arguments), "-j", str(os.cpu_count()), "--clean"]
    settings = os.environ | {"MFA_ROOT_DIR": str(scratch())}
    if (run := subprocess.run(command, env=settings, capture_output=True, text=True)).returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{run.stderr[-3000:]}")


def _folders(corpus: Iterable[ja.Utterance]) -> Path:
    """WAV files and transcripts, which both programs read."""
    root = scratch()
    for u in corpus:
        (folder := root / u.speaker).mkdir(exist_ok=True)
        audio = ja.read_audio(u.path, start=u.start, end=u.end)
        soundfile.write(folder / f"{u.id}.wav", audio, 16000)
        (folder / f"{u.id}.lab").write_text(u.text or "")
    return root


@functools.cache
def _timit() -> Path:
    return _folders(ja.read_corpus(data_folder() / "timit/speech"))


@functools.cache
def _libri() -> Path:
    return _folders(
        u for x in ("adapt", "test") for u in ja.read_corpus(data_folder() / "libri" / x)
    )


def _dictionary(*corpora: Path) -> Path:
    """The words of some corpora; or with none, all of PocketSphinx's."""
    lexicon, path = ja.load_model("en-us").lexicon, scratch() / "words.dict"
    said = {w for x in corpora for u in ja.read_corpus(x) for w in lexicon.tokenize(u.text or "")}
    words = (w for w in lexicon.entries if w[0] not in "<[" and (w in said or not corpora))
    path.write_text(format_lexicon(Lexicon({w: lexicon.entries[w] for w in words}), False))
    return path


def _errors(out: Path) -> str:
    """Of MFA's TextGrids."""
    grids = {x.stem: textgrid.openTextgrid(str(x), False) for x in sorted(out.rglob("*.TextGrid"))}
    for tier in "words", "phones":
        rows = ((name, x) for name, grid in grids.items() for x in grid.getTier(tier).entries)
        lines = (f"{name} 1 {x.start} {x.end - x.start} {x.label}\n" for name, x in rows)
        (out / f"{tier}.ctm").write_text("".join(lines))
    return f"{timit_errors(out)}, in {len(grids)} files"


def _side_by_side(label: str, model: Path, words: Path) -> None:
    mfa("align", _timit(), words, model, theirs := scratch() / "out")
    ja.align_corpus(model, _timit(), ours := scratch() / "out", lexicon=words)
    print(f"{label}: MFA {_errors(theirs)}; ours {timit_errors(ours)}", flush=True)


@functools.cache
def _english() -> Path:
    root, path = data_folder() / "kaldi", scratch() / "english.zip"
    files = dict(read_bundle(root / "english").files)
    files |= {"lda.mat": files.pop("final.mat")}
    files["meta.json"] = (root / "mfa/english-meta.json").read_bytes()
    write_zip({name: x for name, x in files.items() if "/" not in name}, path, "english")
    return path


def pitch() -> None:
    paths, root = {x.stem: x for x in sorted(_timit().rglob("*.wav"))}, scratch()
    (root / "wav.scp").write_text("".join(f"{name} {path}\n" for name, path in paths.items()))
    kinds = "voicing", "normalized", "delta", "log"
    for centred in False, True:
        flags = "--max-f0=800", "--add-raw-log-pitch=true", "--delta-pitch-noise-stddev=0"
        flags += (f"--snip-edges={'false' if centred else 'true'}",)
        command = "compute-and-process-kaldi-pitch-feats", *flags, f"scp:{root}/wav.scp"
        subprocess.run([*command, f"ark:{root}/pitch.ark"], check=True, capture_output=True)
        frontend = ja.Frontend(**MFA_FEATURES, layout="1s_c", pitch=kinds, centred=centred)
        pairs = []
        for name, theirs in ja.read_features(root / "pitch.ark"):
            audio = ja.read_audio(paths[name])
            padded = np.pad(audio, (0, -len(audio) % 2**17))
            ours = ja.extract_features(frontend, padded, length=len(audio))[:, -len(kinds) :]
            frames = min(len(theirs), frontend.frames(len(audio)))
            pairs.append(np.stack([theirs[:frames], np.asarray(ours)[:frames]]))
        for column, kind in enumerate(kinds):
            each = [np.corrcoef(x[..., column])[0, 1] for x in [np.hstack(pairs), *pairs]]
            print(
                f"{kind}, centred {centred}: correlation {each[0]:.5f}; worst file {min(each):.5f}"
            )


def pitch_model() -> None:
    """MFA trains on `libri`, and estimates the probabilities of pronunciations and pauses too."""
    words, root = _dictionary(_libri(), _timit()), scratch()
    settings = {"features": {"use_pitch": True, "use_voicing": True}, "training": _TRAINING}
    (config := root / "training.yaml").write_text(json.dumps(settings))
    mfa("train", _libri(), words, model := root / "pitch.zip", "--config_path", config)
    _side_by_side("a model with pitch", model, words)
    _side_by_side("and its dictionary's probabilities", model, root / words.name)


def _speed(label: str, words: Path) -> None:
    def ours(cache: Path) -> float:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache)
        return process("align", _english(), _timit(), out, "--lexicon", words, "--force")[0]

    def theirs() -> None:
        mfa("align", _timit(), words, _english(), peer, "--overwrite")

    out, peer, caches = scratch() / "out", scratch() / "out", [scratch() for _ in range(3)]
    cold, warm, slow = np.median([(ours(x), ours(x), seconds(theirs)) for x in caches], 0)
    print(f"{label}: MFA {slow:.1f} s, {_errors(peer)}")
    print(
        f"  ours {warm:.1f} s warm ({slow / warm:.2f} times), {cold:.1f} cold; {timit_errors(out)}"
    )


def speed() -> None:
    os.environ.pop("JAXADAPT_TRACES", None)
    _speed("a small dictionary", _dictionary(_timit()))
    _speed("a full dictionary", _dictionary())


def zips() -> None:
    """Whether MFA runs what we write. Both models have heard the speech that they align."""
    words, root = _dictionary(_libri(), _timit()), scratch()
    everyone = [ja.Utterance(u.id, "all", u.path, u.text) for u in ja.read_corpus(_timit())]
    ja.adapt_model(_english(), everyone, root / "adapted", lexicon=words, method="mllr")
    _side_by_side("adapted", root / "adapted/all.zip", root / "adapted/all/lexicon.dict")
    trained = ja.train_model(_timit(), lexicon=_dictionary(_timit()), features="mfa").model
    ja.export_mfa(trained, root / "trained.zip")
    _side_by_side("trained", root / "trained.zip", root / "trained.dict")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ja.Notice)
    print(machine())
    parts = {part.__name__: part for part in (pitch, pitch_model, speed, zips)}
    for name in sys.argv[1:] or parts:
        parts[name]()
