"""Error rates of Sphinx models under stock PocketSphinx, with fixed settings for each corpus."""

import functools
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pocketsphinx

import jaxadapt as ja
from jaxadapt.io.audio import convert, read_recording, to_pcm
from jaxadapt.io.corpus import Utterance, by_speaker
from jaxadapt.recipes.recognize.word_errors import WordErrors

Settings = dict[str, Any]
_WIDE = dict.fromkeys(["beam", "pbeam"], 1e-80) | dict.fromkeys(
    ["wbeam", "lpbeam", "lponlybeam"], 1e-60
)
_ONE_PASS = _WIDE | {"fwdflat": False, "bestpath": False}


def an4(data: Path) -> Settings:
    """The settings of SphinxTrain's own decoding stage."""
    files = {"dict": str(data / "an4/etc/an4.dic"), "lm": str(data / "an4/etc/an4.lm")}
    return files | {"lw": 10, "beam": 1e-80, "wbeam": 1e-40, "wip": 0.2}


def ocean(data: Path) -> Settings:
    files = {"dict": str(data / "ocean/lexicon.dic"), "lm": str(data / "ocean/prompts.arpa")}
    return files | _ONE_PASS | {"lw": 18, "wip": 1e-6}


def digits(data: Path) -> Settings:
    names = " | ".join(
        ["ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE"]
    )
    grammar = f"#JSGF V1.0; grammar digits; public <digit> = {names};"
    return _ONE_PASS | {"dict": str(data / "digits/lexicon.dic"), "lm": None, "grammar": grammar}


def samples(utterances: Sequence[Utterance]) -> list[bytes]:
    return [to_pcm(convert(*read_recording(u.path, u.start, u.end), 16000)) for u in utterances]


def decoder(model: Path, settings: Settings) -> pocketsphinx.Decoder:
    options = {name: value for name, value in settings.items() if name != "grammar"}
    result = pocketsphinx.Decoder(hmm=str(model), loglevel="FATAL", **options)
    if "grammar" in settings:
        result.add_jsgf_string("grammar", settings["grammar"])
        result.activate_search("grammar")
    return result


def hear(decoder: pocketsphinx.Decoder, audio: bytes) -> list[str]:
    decoder.start_utt()
    decoder.process_raw(audio, full_utt=True)
    decoder.end_utt()
    return decoder.hyp().hypstr.split() if decoder.hyp() else []


def recognise(model: Path, utterances: Sequence[Utterance], settings: Settings) -> list[list[str]]:
    return list(map(functools.partial(hear, decoder(model, settings)), samples(utterances)))


def references(utterances: Sequence[Utterance]) -> list[list[str]]:
    return [[w for w in (u.text or "").split() if w not in ("<s>", "</s>")] for u in utterances]


def errors(model: Path, utterances: Sequence[Utterance], settings: Settings) -> WordErrors:
    return ja.word_errors(references(utterances), recognise(model, utterances, settings))


@functools.cache
def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))


def speaker_errors(
    models: Path, utterances: Sequence[Utterance], settings: Settings
) -> dict[str, WordErrors]:
    """By speaker and for `all`. `models` is one model, or a folder with one for each speaker."""
    speakers, shared = by_speaker(utterances), (models / "means").exists()
    jobs = {
        name: _pool().submit(recognise, models if shared else models / name, own, settings)
        for name, own in speakers.items()
    }
    pairs = {name: (references(speakers[name]), job.result()) for name, job in jobs.items()}
    said, heard = ([x for part in side for x in part] for side in zip(*pairs.values(), strict=True))
    return {name: ja.word_errors(*pair) for name, pair in (pairs | {"all": (said, heard)}).items()}
