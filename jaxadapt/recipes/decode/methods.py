"""The ways of `decode --adapt`. Each recognises one speaker's speech, with no transcript.

A step takes and returns the speech and the mixtures, so steps follow one another.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...adapt.mllr import mllr
from ...adapt.transform import apply_transform
from ...adapt.tree import ClassTree
from ...corpus.extraction import Features, Recording, with_features
from ...corpus.transcripts import Transcribed
from ...errors import notify
from ...hmm.mixtures import Mixtures
from ...language.grammar import phone_loop
from ...language.network import Network
from ...model import Model
from .. import passes
from ..adapt.regressor import auto_tree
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
_TRUST = 0.5  # what a frame counts for, in sizing transforms on guessed words


class _Fit(NamedTuple):
    """A speaker's features, and the mixtures that suit them."""

    features: Sequence[Features]
    mixtures: Mixtures


def _mllr(recognizer: Recognizer, fit: _Fit) -> _Fit:
    heard, mixtures = recognizer.weighed(*fit).batches, fit.mixtures
    for _ in range(_STEPS):
        transform = mllr(
            fit.mixtures, passes.statistics(mixtures, heard), prior=passes.PRIOR_FRAMES
        )
        mixtures = apply_transform(fit.mixtures, transform)
    return _Fit(fit.features, mixtures)


def _sized_mllr(tree: ClassTree, recognizer: Recognizer, fit: _Fit) -> _Fit:
    """The classes and structures that the speech gives evidence for, which may be none."""
    statistics = passes.statistics(fit.mixtures, recognizer.weighed(*fit).batches)
    return _Fit(fit.features, passes.sized_mllr(fit.mixtures, statistics, tree, _TRUST))


def _fmllr(recognizer: Recognizer, fit: _Fit) -> _Fit:
    features, mixtures = fit.features, recognizer.model.normalized or fit.mixtures
    transform = None
    for _ in range(_PASSES):
        heard = recognizer.weighed(*fit).batches
        transform, moved = passes.fit_transform(mixtures, heard, features, _STEPS, transform)
        fit = _Fit(moved, mixtures)
    return fit


def _warped(
    recognizer: Recognizer, recordings: Sequence[Recording], options: DecodeOptions
) -> list[Features]:
    """The features of the warp that best suits what was recognised with none."""
    model = recognizer.model
    candidates, loop = Candidates(model.frontend, options), phone_loop(model.topology)

    def network(words: list[str]) -> Network:
        return loop if options.phones else model.network(" ".join(words), allow_unknown=True)

    items = list(candidates.features(model.frontend, recordings))
    features = {utterance: x[:, len(candidates.alphas) // 2] for utterance, x in items}
    networks = map(network, recognizer.search(list(features.values())).words)
    speech = [Transcribed(u, x, own) for (u, x), own in zip(items, networks, strict=True)]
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
    state, found = stream.batch_start(features) if options.batch_start else stream.init(), []
    for start in range(0, len(features), options.chunk):
        heard, state = stream.advance(state, features[start : start + options.chunk])
        found += heard.words
    return found


def _from_bank(bank: Bank, recordings: Sequence[Recording]) -> Model:
    first = next((audio for _, audio in recordings if bank.hears(audio)), None)
    if first is None:
        notify(f"{recordings[0][0].speaker}: has no speech to choose from the bank by")
    return bank.start if first is None else bank([first]).model


def make_pass(recognizer: Recognizer, options: DecodeOptions) -> Pass:
    model, method = recognizer.model, options.adapt
    bank = Bank(model, options.bank, **pick(options, SelectionOptions)) if options.bank else None
    steps: Sequence[Callable[[Recognizer, _Fit], _Fit]] = {"mllr": [_mllr], "fmllr": [_fmllr]}.get(
        method, []
    )
    if method == "auto":
        tree = auto_tree(model)
        steps = [_fmllr, functools.partial(_sized_mllr, tree)]

    def recognize(recordings: Sequence[Recording]) -> Words:
        own = recognizer.with_model(_from_bank(bank, recordings)) if bank else recognizer
        if method == "warp3d":
            return _variable_warp(own, recordings, options)
        if method in ("warp", "auto"):
            features = _warped(own, recordings, options)
        else:
            features = [x for _, x in with_features(own.model.frontend, recordings)]
        if method == "incremental":
            return _incremental(Stream(own, **pick(options, StreamOptions)), features, options)
        fit = _Fit(features, own.model.mixtures)
        for step in steps:
            fit = step(own, fit)
        return own.search(*fit).words

    return recognize
