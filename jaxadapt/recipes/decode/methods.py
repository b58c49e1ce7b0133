"""The ways of `decode --adapt`. Each recognises one speaker's speech, with no transcript."""

import dataclasses
from collections.abc import Callable, Sequence

from ...corpus.extraction import Features, Recording, transformed, with_features
from ...corpus.transcripts import Transcribed
from ...corpus.warps import Candidates, constant_warps
from ...errors import notify
from ...language.grammar import phone_loop
from ...language.network import Network
from ...methods import FMLLR, MLLR, AutoMLLR, Method, chain
from ...methods.linear import PRIOR_FRAMES
from ...model import Model
from ...options.bank import SelectionOptions
from ...options.checks import pick
from ...options.decode import DecodeOptions, StreamOptions
from ..bank.selection import Bank
from ..recognize.recognizer import Recognizer
from .stream import Stream

Words = list[list[str]]  # of each utterance
Pass = Callable[[Sequence[Recording]], Words]


def _method(name: str, worth: float) -> Method | None:
    """Hypotheses need stronger priors than transcripts do, and one of their frames counts half."""
    fmllr = FMLLR(prior=PRIOR_FRAMES / worth, passes=3, steps=4)
    methods = {
        "mllr": MLLR(prior=PRIOR_FRAMES / worth, steps=4),
        "fmllr": fmllr,
        "auto": chain(fmllr, AutoMLLR(trust=worth / 2)),
    }
    return methods.get(name)


def _warped(
    recognizer: Recognizer, recordings: Sequence[Recording], options: DecodeOptions
) -> list[Features]:
    """The features of the warp that best suits what was recognised with none."""
    model = recognizer.model
    candidates = Candidates(model.frontend, options)
    loop = phone_loop(model.topology)

    def network(words: list[str]) -> Network:
        return loop if options.phones else model.network(" ".join(words), allow_unknown=True)

    items = list(candidates.features(model.frontend, recordings))
    features = {utterance: x[:, len(candidates.alphas) // 2] for utterance, x in items}
    networks = map(network, recognizer.search(list(features.values())).words)
    speech = [Transcribed(u, x, net) for (u, x), net in zip(items, networks, strict=True)]
    for group, _ in constant_warps(model, candidates, recordings, speech, options):
        features |= {item.utterance: item.features for item in group}
    return [features[utterance] for utterance, _ in items]


def _variable_warp(
    recognizer: Recognizer, recordings: Sequence[Recording], options: DecodeOptions
) -> Words:
    candidates = Candidates(recognizer.model.frontend, options)
    features = [x for _, x in candidates.features(recognizer.model.frontend, recordings)]
    return recognizer.search(features, **candidates.paths(options)).words


def _incremental(stream: Stream, features: Sequence[Features], options: DecodeOptions) -> Words:
    state = stream.batch_start(features) if options.batch_start else stream.init()
    found = []
    for start in range(0, len(features), options.chunk):
        heard, state = stream.advance(state, features[start : start + options.chunk])
        found += heard.words
    return found


def _from_bank(bank: Bank, recordings: Sequence[Recording]) -> Model:
    first = next((audio for _, audio in recordings if bank.hears(audio)), None)
    if first is None:
        notify(f"{recordings[0][0].speaker}: has no speech to choose from the bank by")
    return bank.start if first is None else bank([first]).model


def make_pass(recognizer: Recognizer, options: DecodeOptions, own: Method | None) -> Pass:
    """The way that `options.adapt` names; or else the caller's `own` method."""
    model = recognizer.model
    way = None if own else options.adapt
    method = own or _method(options.adapt, model.frame_worth)
    bank = Bank(model, options.bank, **pick(options, SelectionOptions)) if options.bank else None
    shared = dataclasses.replace(model, normalized=None) if bank else model

    def recognize(recordings: Sequence[Recording]) -> Words:
        rec = recognizer.with_model(_from_bank(bank, recordings)) if bank else recognizer
        if way == "warp3d":
            return _variable_warp(rec, recordings, options)
        if way == "warp" or (way == "auto" and model.frontend.takes_audio):
            features = _warped(rec, recordings, options)
        else:
            features = [x for _, x in with_features(rec.model.frontend, recordings)]
        if way == "incremental":
            return _incremental(Stream(rec, **pick(options, StreamOptions)), features, options)
        mixtures = rec.model.mixtures
        found = rec.search(features, mixtures, weigh=bool(method))
        if not method:
            return found.words
        result = chain(method)(shared, rec.speaker(found, mixtures))
        if result.feature_transform:
            features = list(transformed(result.feature_transform, features))
        return rec.search(features, result.mixtures).words

    return recognize
