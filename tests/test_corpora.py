"""The benchmarks' folders, built from small stand-ins for the downloads."""

import math

import numpy as np
import pytest
import soundfile

import jaxadapt as ja
from benchmarks import corpora
from jaxadapt.io.arpa import read_arpa

from .io.test_corpus import write


def sound(path, samples=800):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.full(samples, 0.25), 16000, format="FLAC")


def test_every_corpus_gets_our_splits(tmp_path):
    for part, speakers in ("train", corpora.OCEAN_BANK), ("test", corpora.OCEAN_SPEAKERS):
        names = [f"{s}{i}" for s in speakers.split() for i in range(3)]
        rows = {"wav.scp": "WAVE/{}.WAV", "text": "ONE TWO", "utt2spk": "{:.4}"}
        tables = {k: "".join(f"{n}\t{row.format(n)}\n" for n in names) for k, row in rows.items()}
        tables |= dict.fromkeys(
            ["spk2age", "spk2gender"], "".join(f"{s} 9\n" for s in speakers.split())
        )
        write(tmp_path / "ocean" / part, tables)
        for name in names:
            sound(tmp_path / f"ocean/WAVE/{name}.WAV")
    write(
        tmp_path,
        {
            "ocean/resource/lexicon.txt": "".join(
                f"{w}\tN AH{i}\n" for w in corpora.DIGITS.split() for i in (0, 1)
            )
        },
    )
    for take in 9, 10:
        sound(tmp_path / f"digits/recordings/7_theo_{take}.wav", 100 * take)
    for chapter in corpora.CHAPTERS.split():
        folder = tmp_path / "libri" / chapter.replace("-", "/")
        write(folder, {f"{chapter}.trans.txt": "".join(f"{chapter}-{i:04} A\n" for i in range(21))})
        for i in range(21):
            sound(folder / f"{chapter}-{i:04}.flac")
    for speaker in corpora.TIMIT_SPEAKERS.split():
        write(tmp_path / f"timit/dr1-{speaker}", {"sa1.wrd": "160 800 she", "sa1.phn": "0 160 h#"})
        sound(tmp_path / f"timit/dr1-{speaker}/sa1.wav")
    write(tmp_path / "an4", {"etc/an4.ug.lm": "lm", "wav/README": ""})
    sound(tmp_path / "noise/_background_noise_/exercise_bike.wav")
    names, out = ["ocean", "digits", "libri", "timit", "an4", "noise"], tmp_path / "out"
    corpora.main([str(out), *(f"--{name}={tmp_path / name}" for name in names)])

    sizes = {
        "ocean/adapt": 48,
        "ocean/test": 24,
        "ocean/bank": 189,
        "libri/test": 80,
        "timit/speech": 8,
    }
    for name, size in sizes.items():
        corpus = ja.read_corpus(out / name)
        assert (
            len(corpus) == size
            and len(ja.read_audio(corpus[-1].path, start=corpus[-1].start, end=corpus[-1].end))
            == 800
        )
    (u,) = ja.read_corpus(out / "digits/adapt")
    assert (u.id, u.text, u.start, u.end) == ("theo-10-7", "SEVEN", 900 / 16000, 1900 / 16000)
    assert (out / "digits/lexicon.dic").read_text().startswith("EIGHT N AH\nFIVE")
    for path in "ocean/prompts.arpa", "digits/digits.arpa":
        bigram = read_arpa(out / path)
        assert sum(
            math.exp(bigram.log_probability("ONE", w)) for w in bigram.unigrams
        ) == pytest.approx(1, 1e-3)
    assert (out / "timit/words.ctm").read_text().startswith("falk0_sa1 1 0.0100 0.0400 she\n")
    assert (out / "an4/etc/an4.lm").exists() and (out / "noise/room.flac").exists()
    with pytest.raises(ja.InputError, match="lacks falk0"):
        corpora.main([str(tmp_path / "other"), f"--timit={tmp_path / 'libri'}"])
