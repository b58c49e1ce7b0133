"""The ways of `decode --adapt`. Each recognises one speaker's speech, with no transcript."""

from collections.abc import Callable, Sequence

import numpy as np

from ...adapt.fmllr import FeatureTransform
from ...adapt.mllr import mllr
from ...adapt.transform import apply_transform
from ...corpus.extraction import Features, Recording, transformed, with_features
from ...corpus.transcripts import Transcribed
from ...errors import notify
from ...language.grammar import phone_loop
from ...language.network import Network
from .. import passes
from ..bank.options import SelectionOptions
from ..bank.selection import Bank
from ..checks import pick
from ..recognize.recognizer import Recognizer
from ..warp.candidates import Candidates, constant_warps
from .options import DecodeOptions, StreamOptions
from .stream import Stream

Words = list[list[str]]  # of each utterance
Pass = Callable[[Sequence[Recording]], Words]

_PASSES = 3  # of recognition, after the first
_STEPS = 4  # of EM for the transform, on each pass's best paths


def _mllr(recognizer: Recognizer, features: Sequence[Features]) -> Words:
    start = mixtures = recognizer.model.mixtures
    paths = recognizer.search(features).batches
    for _ in range(_STEPS):
        statistics = passes.statistics(mixtures, paths)
        transform = mllr(start, statistics, prior=passes.PRIOR_FRAMES)
        mixtures = apply_transform(start, transform)
    return recognizer.search(features, mixtures).words


def _fmllr(recognizer: Recognizer, features: Sequence[Features]) -> Words:
    mixtures = recognizer.model.normalized or recognizer.model.mixtures
    transform, found = (
        FeatureTransform.linear(np.eye(mixtures.dim, dtype=np.float32)),
        recognizer.search(features),
    )
    for _ in range(_PASSES):
        paths = found.batches
        for _ in range(_STEPS):
            transform = passes.improve_transform(transform, mixtures, paths)
            stream = iter(moved := list(transformed(transform, features)))
            paths = [batch.with_features(stream) for batch in paths]
        found = recognizer.search(moved, mixtures)
    return found.words


def _constant_warp(recognizer: Recognizer, options: DecodeOptions) -> Pass:
    """Pick the warp by what was recognised with none, and recognise again."""
    model = recognizer.model
    candidates, loop = Candidates(model.frontend, options), phone_loop(model.topology)

    def network(words: list[str]) -> Network:
        return loop if options.phones else model.network(" ".join(words), allow_unknown=True)

    def recognize(recordings: Sequence[Recording]) -> Words:
        items = list(candidates.features(model.frontend, recordings))
        features = {utterance: x[:, len(candidates.alphas) // 2] for utterance, x in items}
        networks = map(network, recognizer.search(list(features.values())).words)
        speech = [Transcribed(u, x, own) for (u, x), own in zip(items, networks, strict=True)]
        for group, _ in constant_warps(model, candidates, recordings, speech, options):
            features |= {item.utterance: item.features for item in group}
        return recognizer.search([features[utterance] for utterance, _ in items]).words

    return recognize


def _variable_warp(recognizer: Recognizer, options: DecodeOptions) -> Pass:
    candidates = Candidates(recognizer.model.frontend, options)

    def recognize(recordings: Sequence[Recording]) -> Words:
        features = [x for _, x in candidates.features(recognizer.model.frontend, recordings)]
        return recognizer.search(features, **candidates.paths(options)).words

    return recognize


def _incremental(recognizer: Recognizer, options: DecodeOptions) -> Pass:
    stream = Stream(recognizer, **pick(options, StreamOptions))

    def recognize(recordings: Sequence[Recording]) -> Words:
        features, found = [x for _, x in with_features(recognizer.model.frontend, recordings)], []
        state = stream.batch_start(features) if options.batch_start else stream.init()
        for start in range(0, len(features), options.chunk):
            heard, state = stream.advance(state, features[start : start + options.chunk])
            found += heard.words
        return found

    return recognize


def _from_bank(recognizer: Recognizer, options: DecodeOptions) -> Pass:
    assert options.bank is not None
    bank = Bank(recognizer.model, options.bank, **pick(options, SelectionOptions))

    def recognize(recordings: Sequence[Recording]) -> Words:
        first = next((audio for _, audio in recordings if bank.hears(audio)), None)
        if first is None:
            notify(f"{recordings[0][0].speaker}: has no speech to choose from the bank by")
        model = bank.start if first is None else bank([first]).model
        return recognizer.search(
            [x for _, x in with_features(model.frontend, recordings)], model.mixtures
        ).words

    return recognize


def make_pass(recognizer: Recognizer, options: DecodeOptions) -> Pass:
    makers = {
        "warp": _constant_warp,
        "warp3d": _variable_warp,
        "incremental": _incremental,
        "bank": _from_bank,
    }
    if options.adapt in makers:
        return makers[options.adapt](recognizer, options)
    methods: dict[str, Callable[[Recognizer, Sequence[Features]], Words]] = {
        "none": lambda recognizer, features: recognizer.search(features).words,
        "mllr": _mllr,
        "fmllr": _fmllr,
    }
    frontend, method = recognizer.model.frontend, methods[options.adapt]
    return lambda recordings: method(
        recognizer, [x for _, x in with_features(frontend, recordings)]
    )
