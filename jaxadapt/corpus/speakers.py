"""A corpus as one pytree, with an axis of speakers."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..errors import Skipped, notify_skipped
from ..features.dynamics import feature_dim
from ..hmm.speech import TILE, Speech
from ..io.cache import page_out, spill
from ..io.corpus import Utterance, by_speaker
from ..language.transcript import transcript_network
from ..model import Model
from ..runtime.threads import parallel_map
from .extraction import Audio, Recording, read_utterances, with_features
from .inputs import CorpusLike, LexiconLike, ModelLike, as_corpus, as_model, describe
from .packing import pack
from .passes import kept
from .stream import transcribed
from .transcripts import Transcribed, nothing_usable
from .unknown import report_unknown

_LEAST = 16 * TILE  # frames


def _in_place(
    model: Model,
    utterances: Iterable[Utterance],
    audio: Mapping[Utterance, Audio],
    speech: Iterable[Transcribed],
) -> list[tuple[Transcribed, bool]]:
    """An item for every utterance, and whether it can be used. With no `audio`, none is kept."""
    frontend = model.frontend
    known = {item.utterance: item for item in speech}
    # What cannot be aligned still counts toward the speaker's mean, as in the commands.
    with_samples = audio if frontend.normalize_mean == "speaker" else known.keys() & audio.keys()
    pause = transcript_network([], model.lexicon, model.topology)

    def item(utterance: Utterance) -> Transcribed:
        samples = audio[utterance] if utterance in with_samples else np.zeros(0, np.float32)
        blank = np.zeros((int(frontend.frames(len(samples))), feature_dim(frontend)))
        return known.get(utterance, Transcribed(utterance, blank, pause))._replace(audio=samples)

    return [(item(utterance), utterance in known) for utterance in utterances]


def with_audio(
    model: Model, recordings: Sequence[Recording], speech: Sequence[Transcribed]
) -> Speech:
    """Some of one speaker's `recordings`, ready for `Speech.warped`. The features are left out."""
    audio = dict(recordings)
    frontend = model.frontend
    blank = [
        x._replace(features=np.zeros((len(x.features), feature_dim(frontend)))) for x in speech
    ]
    wanted = audio if frontend.normalize_mean == "speaker" else [x.utterance for x in speech]
    items, usable = zip(*_in_place(model, wanted, audio, blank), strict=True)
    return next(pack([items], model.topology, _LEAST, frontend=frontend)).only(usable).speech


def _speakers(
    model: Model, corpus: CorpusLike, keep_audio: bool, unsupervised: bool, chunk: int | None
) -> Iterator[Speech]:
    """Each speaker's speech, with an axis of chunks if `chunk` is given. All have one shape."""
    groups = by_speaker(as_corpus(corpus)).values()
    frontend = model.frontend
    if keep_audio:
        frontend.require_audio("keep_audio")
    skipped = Skipped()

    def read(group: list[Utterance]) -> list[tuple[Transcribed, bool]]:
        audio = dict(read_utterances(group, frontend, skipped))
        speech = transcribed(model, with_features(frontend, audio.items()), skipped, unsupervised)
        return _in_place(model, group, audio if keep_audio else {}, speech)

    speakers = kept(parallel_map(read, groups))
    if not any(usable for speaker in speakers for _, usable in speaker):
        raise nothing_usable(describe(corpus), skipped)
    notify_skipped(skipped)
    report_unknown(model, () if unsupervised else itertools.chain(*groups))
    most = max(map(len, groups))
    slots = chunk or most
    rows = [
        speaker[first : first + slots] or [(speaker[0][0], False)]
        for speaker in speakers
        for first in range(0, most, slots)
    ]
    items = [[item for item, _ in row] for row in rows]
    packed = pack(
        items, model.topology, _LEAST, slots=slots, frontend=frontend if keep_audio else None
    )
    each = (
        x.only([usable for _, usable in row]).speech for x, row in zip(packed, rows, strict=True)
    )
    for _ in speakers:
        yield _stacked(itertools.islice(each, len(rows) // len(speakers))) if chunk else next(each)


def _stacked(rows: Iterable[Speech]) -> Speech:
    return jax.tree.map(lambda *x: np.stack(x), *rows)


def batch_speakers(
    model: ModelLike,
    corpus: CorpusLike,
    *,
    lexicon: LexiconLike = None,
    add_words: LexiconLike = None,
    keep_audio: bool = False,
    unsupervised: bool = False,
    chunk: int | None = None,
) -> Speech:
    """Read a corpus into one pytree whose first axis is the speakers, sorted by name.

    Each speaker's utterances are sorted by id. One that cannot be used keeps its place,
    with a length of 0, and a `Notice` says why. Every speaker is padded to the most talkative.
    For a corpus that is too large for that, use `batch_corpus`.

    Args:
        model: `en-us`, a model's folder or zip, or a loaded model.
        corpus: A corpus in any layout, or utterances from `read_corpus` or `cut_recordings`.
        lexicon: Takes the place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        keep_audio: Keep the samples as well, which `alpha` needs.
        unsupervised: Need no transcripts, and give each utterance a loop of phones.
            `Speech.with_graph` puts a `Grammar`'s graph in its place.
        chunk: Cut each speaker's speech into chunks of so many utterances, along a second axis,
            for a scan such as Kalman's. A speaker who has fewer ends with chunks of padding.

    Example:
        ```python
        speakers = batch_speakers(model, "recordings")
        first_speakers_chunks = batch_speakers(model, "recordings", chunk=1)[0]
        ```
    """
    if chunk is not None and chunk < 1:
        raise ValueError(f"chunk must be 1 or more, not {chunk}")
    loaded = as_model(model, lexicon, add_words)
    return jax.device_put(_stacked(_speakers(loaded, corpus, keep_audio, unsupervised, chunk)))


def minibatches(
    model: ModelLike,
    corpus: CorpusLike,
    *,
    speakers: int,
    key: PRNGKeyArray,
    epochs: int = 1,
    keep_audio: bool = False,
    unsupervised: bool = False,
) -> Iterator[Speech]:
    """Whole speakers in a new random order for each epoch, a few at a time.

    Every minibatch has one shape, so a training step compiles once. The corpus is read once, and
    then lies on disk. The last minibatch of an epoch is filled with speakers who have no frames.

    Args:
        model: `en-us`, a model's folder or zip, or a loaded model.
        corpus: A corpus in any layout, or utterances from `read_corpus`.
        speakers: How many a minibatch has.
        key: From `jax.random.key`.
        epochs: How many times every speaker comes.
        keep_audio: Keep the samples as well.
        unsupervised: Need no transcripts.

    Example:
        ```python
        for batch in minibatches(model, corpus, speakers=2, key=jax.random.key(0)):
            print(batch.lengths.sum(1))
        ```
    """
    if speakers < 1:
        raise ValueError(f"speakers must be 1 or more, not {speakers}")
    rows = spill(_speakers(as_model(model, None, None), corpus, keep_audio, unsupervised, None))
    nobody = dataclasses.replace(rows[0], lengths=0 * rows[0].lengths)
    for epoch in jax.random.split(key, epochs):
        order = jax.random.permutation(epoch, len(rows)).tolist()
        for first in range(0, len(rows), speakers):
            chosen = [rows[i] for i in order[first : first + speakers]]
            yield jax.device_put(_stacked(chosen + [nobody] * (speakers - len(chosen))))
            page_out()
