"""A corpus as one pytree, with an axis of speakers."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np

from ..errors import Skipped, notify_skipped
from ..features.dynamics import feature_dim
from ..hmm.speech import TILE, Speech
from ..io.corpus import Utterance, by_speaker
from ..language.transcript import transcript_network
from ..model import Model
from ..runtime.threads import parallel_map
from .extraction import Audio, Recording, read_utterances, with_features
from .inputs import CorpusLike, LexiconLike, ModelLike, as_corpus, as_model, describe
from .packing import pack
from .stream import transcribed
from .transcripts import Transcribed, nothing_usable
from .unknown import report_unknown

_LEAST = 16 * TILE  # frames


def _in_place(
    model: Model,
    utterances: Iterable[Utterance],
    audio: Mapping[Utterance, Audio],
    speech: Iterable[Transcribed],
) -> tuple[list[Transcribed], list[bool]]:
    """An item for every utterance, and which can be used. With no `audio`, none is kept."""
    frontend = model.frontend
    known = {item.utterance: item for item in speech}
    # What cannot be aligned still counts toward the speaker's mean, as in the commands.
    kept = audio if frontend.normalize_mean == "speaker" else known.keys() & audio.keys()
    pause = transcript_network([], model.lexicon, model.topology)

    def item(utterance: Utterance) -> Transcribed:
        samples = audio[utterance] if utterance in kept else np.zeros(0, np.float32)
        blank = np.zeros((int(frontend.frames(len(samples))), feature_dim(frontend)))
        return known.get(utterance, Transcribed(utterance, blank, pause))._replace(audio=samples)

    items = list(map(item, utterances))
    return items, [item.utterance in known for item in items]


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
    items, usable = _in_place(model, wanted, audio, blank)
    return pack([items], model.topology, _LEAST, frontend=frontend)[0].only(usable).speech


def batch_speakers(
    model: ModelLike,
    corpus: CorpusLike,
    *,
    lexicon: LexiconLike = None,
    add_words: LexiconLike = None,
    keep_audio: bool = False,
    unsupervised: bool = False,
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
    """
    loaded = as_model(model, lexicon, add_words)
    groups = by_speaker(as_corpus(corpus)).values()
    frontend = loaded.frontend
    skipped = Skipped()

    def read(group: list[Utterance]) -> tuple[list[Transcribed], list[bool]]:
        audio = dict(read_utterances(group, frontend.sample_rate, skipped))
        speech = transcribed(loaded, with_features(frontend, audio.items()), skipped, unsupervised)
        return _in_place(loaded, group, audio if keep_audio else {}, speech)

    speakers = list(parallel_map(read, groups))
    if not any(any(usable) for _, usable in speakers):
        raise nothing_usable(describe(corpus), skipped)
    notify_skipped(skipped)
    report_unknown(loaded, () if unsupervised else itertools.chain(*groups))
    items, usable = zip(*speakers, strict=True)
    slots = max(map(len, groups))
    packed = pack(
        items, loaded.topology, _LEAST, slots=slots, frontend=frontend if keep_audio else None
    )
    each = (batch.only(chosen).speech for batch, chosen in zip(packed, usable, strict=True))
    return jax.device_put(jax.tree.map(lambda *x: np.stack(x), *each))
