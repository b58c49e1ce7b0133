"""Making a bank, or adding speakers to one."""

import collections
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from ..._arrays import round_up
from ...adapt.bank import smoothed_estimate
from ...adapt.grow import train_gmm
from ...corpus.cutting import speakers_of, usable_pieces
from ...corpus.extraction import (
    Features,
    Recording,
    corpus_features,
    read_utterances,
    with_features,
)
from ...corpus.inputs import (
    CorpusLike,
    LexiconLike,
    ModelLike,
    as_corpus,
    as_model,
    check_cache,
    describe,
    input_paths,
)
from ...corpus.noise import NoiseLike, as_noise, noise_fingerprint, with_noise
from ...corpus.packing import batches
from ...corpus.stream import screened
from ...corpus.transcripts import Transcribed, merge_skipped, nothing_usable, with_networks
from ...corpus.unknown import report_unknown
from ...errors import InputError, Skipped
from ...features.dynamics import feature_dim
from ...features.noise import Subtraction
from ...hmm.mixtures import Mixtures
from ...io.bank import (
    Index,
    locked,
    remove_strays,
    renumber_speaker,
    write_index,
    write_speaker,
    write_start,
)
from ...io.cache import spill
from ...io.corpus import Utterance
from ...io.text import guarding_input
from ...methods.bank import normalized_statistics, voice_frontend
from ...methods.speaker import Speaker
from ...model import Model
from ...options.bank import BankOptions
from ...options.checks import build
from ...runtime.cluster import Cluster
from ...runtime.progress import Progress, silent, tracked
from ..accumulate import Accumulated, baum_welch, shared_pass
from ..recognize.recognizer import features_of
from .selection import Bank
from .voices import FEWEST_SPEAKERS, store_voices

_GMM_SIZE = 64
_GMM_FRAMES = 16384
_MATCHING_PASSES = 3
_MATCHING_PRIOR = 5.0  # frames; what the corpus never says keeps its old parameters

Corrupt = Callable[[Iterable[Recording]], Iterable[Recording]]


@dataclasses.dataclass(frozen=True)
class Banked:
    """What `build_bank` stored.

    Attributes:
        seconds: The speech of each speaker who was added.
        skipped: Why each unused utterance was not used.
    """

    seconds: dict[str, float]
    skipped: Skipped


@dataclasses.dataclass(frozen=True)
class _Source:
    """The speakers' utterances, and how they become features."""

    speakers: Mapping[str, list[Utterance]]
    corrupt: Corrupt | None
    cache: str | Path | None
    skipped: Skipped

    def speech(self, model: Model, name: str) -> list[Transcribed]:
        """As the model will receive it."""
        frontend = model.frontend
        pieces = usable_pieces(model, self.speakers[name], self.skipped)
        if self.corrupt:
            clean = read_utterances(pieces, frontend, self.skipped)
            heard = with_features(frontend, self.corrupt(clean))
        else:
            heard = corpus_features(frontend, pieces, self.skipped, self.cache)
        return list(with_networks(model, heard, self.skipped))

    def voice(self, model: Model, speaker: Speaker) -> Features:
        """The clean frames of the utterances that were kept, for a GMM."""
        plain = voice_frontend(model.frontend)
        frames = features_of(speaker.parts)
        if self.corrupt or not eqx.tree_equal(plain, model.frontend):
            listed = (u for part in speaker.parts for u in part.utterances)
            utterances = itertools.compress(listed, map(len, frames))
            frames = [x for _, x in corpus_features(plain, utterances, self.skipped, self.cache)]
        every = np.concatenate(frames)
        return every[np.linspace(0, len(every) - 1, min(len(every), _GMM_FRAMES)).astype(int)]


def _matched(
    cluster: Cluster, model: Model, speech: Sequence[Transcribed], progress: Progress
) -> Model:
    """The model re-estimated on the speech as the new speakers' will sound."""
    start = mixtures = model.mixtures

    def one_pass(speech: Sequence[Transcribed]) -> Accumulated:
        return baum_welch(mixtures, batches(speech, model.topology), {})

    for _ in tracked(range(_MATCHING_PASSES), progress, "Matching", _MATCHING_PASSES):
        found = shared_pass(cluster, one_pass, speech)
        mixtures = smoothed_estimate(start, found.statistics, _MATCHING_PRIOR)
    return model.with_mixtures(mixtures)


def _gmm(frames: Features) -> Mixtures:
    padded = np.pad(frames, [(0, round_up(len(frames), 4096) - len(frames)), (0, 0)])
    return jax.device_get(train_gmm(padded, _GMM_SIZE, len(frames), iterations=3))


def _store_speakers(
    cluster: Cluster,
    start: Model,
    source: _Source,
    heard: Callable[[str], Sequence[Transcribed]],
    numbers: Iterable[tuple[int, str]],
    root: Path,
) -> tuple[dict[str, float], Mixtures]:
    """Write statistics under `numbers`. Returns every process's seconds and GMMs, by name."""

    def store(pair: tuple[int, str]) -> tuple[str, float, Mixtures] | None:
        number, name = pair
        speaker = screened(start, heard(name), source.skipped)
        if not speaker.frames:
            return None
        write_speaker(speaker.statistics(), normalized_statistics(start, speaker), root, number)
        seconds = round(int(speaker.frames) * start.frontend.period, 6)
        return name, seconds, _gmm(source.voice(start, speaker))

    stored = list(filter(None, cluster.map(store, numbers, 1)))
    seconds = {name: x for name, x, _ in stored}
    order = np.argsort(list(itertools.chain(*cluster.gather(list(seconds)))))
    # A process with no speakers still has to send rows of the right shape.
    silence = np.zeros((0, feature_dim(voice_frontend(start.frontend))), np.float32)
    own = [gmm for *_, gmm in stored] or [_gmm(silence)]
    gmms = jax.tree.map(lambda *x: cluster.concatenate(np.stack(x)[: len(stored)])[order], *own)
    return cluster.merge(seconds), gmms


def _to_add_to(
    model: Model, root: Path, speakers: Iterable[str], noise: str | None, options: BankOptions
) -> Bank:
    """Open a bank, and check that the speakers are new and that it was made in the same way."""
    with guarding_input():  # a guard of its own, since what is read here is to be replaced
        bank = Bank(model, root)
    index = bank.index
    if known := sorted(set(speakers) & set(index.speakers)):
        raise InputError(f"{root}: already has the speakers {' '.join(known)}")
    subtracts = bank.start.frontend.subtraction is not None
    if (noise, options.snr) != (index.noise, index.snr) or options.subtract > subtracts:
        ratios = " ".join(map(str, index.snr))
        flags = f"--noise (fingerprint {index.noise}) --snr {ratios}" if ratios else "no --noise"
        flags += " and --subtract" if subtracts else " and no --subtract"
        raise InputError(f"{root}: was made with {flags}; give the same to add to it")
    return bank


@guarding_input()
def build_bank(
    model: ModelLike,
    data: CorpusLike,
    out: str | Path,
    *,
    lexicon: LexiconLike = None,
    add_words: LexiconLike = None,
    noise: NoiseLike | None = None,
    cache: str | Path | None = None,
    mesh: Mesh | None = None,
    force: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Banked:
    """Store each speaker's statistics and GMM, and from ten speakers up their eigenvoices.

    Args:
        model: `en-us`, a model's folder or zip, or a loaded model.
        data: A corpus in any layout, or utterances from `read_corpus`.
        out: The bank's folder.
        lexicon: Takes the place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        noise: A recording of the noise, or its samples at the model's rate, to add to the speech.
        cache: A folder in which features are kept for later runs.
        mesh: The devices that share the speakers. By default all those of all processes.
        force: Write to `out` though it exists. Other files in it stay.
        progress: Called with a task's name and total after each of its steps.
        **options: The fields of `BankOptions`, such as `snr`.

    Example:
        ```python
        print(build_bank(model, corpus, "bank").seconds)
        ```
    """
    settings = build(BankOptions, options)
    utterances = as_corpus(data)
    start = as_model(model, lexicon, add_words)
    if (noise is None) != (not settings.snr) or (force and settings.add):
        raise InputError("--noise and --snr go together, and --add and --force do not")
    start.require_lexicon()
    if settings.subtract:
        start.frontend.require_audio("--subtract")
    check_cache(cache, out, force or settings.add)
    fingerprint = start.fingerprint
    sound = None
    cluster = Cluster(mesh)
    root = Path(out)
    corrupt: Corrupt | None = None
    if noise is not None:
        samples = as_noise(noise, start.frontend)
        corrupt = functools.partial(with_noise, noise=samples, snr=settings.snr)
        sound = noise_fingerprint(samples)
    with contextlib.ExitStack() as stack:
        if cluster.leads and (force or settings.add):
            stack.enter_context(locked(root))
        cluster.wait()
        if not settings.add:
            inputs = input_paths(model, utterances, data, lexicon, add_words, noise)
            root = stack.enter_context(cluster.staged(root, force, inputs))
        speakers = speakers_of(start, utterances)
        old = None
        matched = noise is not None or settings.subtract
        if settings.add:
            bank = _to_add_to(start, root, speakers, sound, settings)
            old = bank.index
            start = bank.start
            matched = old.matched
            if cluster.leads:
                remove_strays(root, len(old.speakers))
            cluster.wait()
        if settings.subtract and start.frontend.subtraction is None:
            frontend = dataclasses.replace(start.frontend, subtraction=Subtraction())
            start = dataclasses.replace(start, frontend=frontend)
        source = _Source(speakers, corrupt, cache, {})
        known = old.speakers if old else ()
        numbers = cluster.share(enumerate(speakers, len(known)))
        heard: Callable[[str], Sequence[Transcribed]] = functools.partial(source.speech, start)
        if matched and not old:
            read = cluster.map(heard, [name for _, name in numbers], 1)
            speech = spill(
                s for items in tracked(read, progress, "Reading", len(numbers)) for s in items
            )
            start = _matched(cluster, start, speech, progress)
            groups = itertools.groupby(speech, lambda item: item.utterance.speaker)
            heard = collections.defaultdict(list, {k: list(run) for k, run in groups}).__getitem__
            if cluster.leads:
                write_start(dataclasses.replace(start, normalized=None), root)
        banking = tracked(numbers, progress, "Banking", len(numbers))
        seconds, gmms = _store_speakers(cluster, start, source, heard, banking, root)
        result = Banked(seconds, merge_skipped(cluster, source.skipped))
        if not seconds:
            raise nothing_usable(describe(data), result.skipped)
        if cluster.leads:
            places = (i for i, name in enumerate(speakers, len(known)) if name in seconds)
            for number, place in enumerate(places, len(known)):
                renumber_speaker(root, place, number)
            gmms = jax.tree.map(lambda *x: np.concatenate(x), old.gmms, gmms) if old else gmms
            names = *known, *seconds
            if voices := len(names) >= FEWEST_SPEAKERS:
                store_voices(start, root, len(names))
            index = Index(fingerprint, names, gmms, settings.snr, sound, matched, voices)
            write_index(index, root)
            report_unknown(start, utterances, Path(out), root)
        cluster.wait()
    return result
