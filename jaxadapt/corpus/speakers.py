"""A corpus as one pytree, with an axis of speakers."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np

from ..errors import Skipped, notify_skipped
from ..features.dynamics import feature_dim
from ..hmm.graph import Graph
from ..hmm.speech import TILE, Audio, Speech
from ..io.corpus import Utterance, by_speaker
from ..language.arcs import common_shape, graph_shape, pad_graph
from ..language.grammar import phone_loop
from ..language.network import Network
from ..language.transcript import transcript_network
from ..model import Model
from ..runtime.threads import parallel_map, round_up
from .extraction import Recording, read_utterances, with_features
from .inputs import CorpusLike, LexiconLike, ModelLike, as_corpus, as_model, describe
from .packing import end_to_end, joined_graph, limits, pack, room_for, standard_shape, states_needed
from .transcripts import Transcribed, nothing_usable, with_networks
from .unknown import report_unknown

_STEP = 16 * TILE  # frames; sizes are this times a power of two, so that few shapes compile


@dataclasses.dataclass(frozen=True)
class _Speaker:
    """A place for each utterance. One that cannot be used has an empty transcript."""

    audio: list[np.ndarray]
    features: list[np.ndarray]
    networks: list[Network]
    usable: list[bool]


def _speaker(
    model: Model,
    own: Sequence[Utterance],
    audio: Mapping[Utterance, np.ndarray],
    speech: Iterable[Transcribed],
) -> _Speaker:
    """With no `audio`, none is kept."""
    frontend, known = model.frontend, {item.utterance: item for item in speech}
    # What cannot be aligned still counts toward the speaker's mean, as in the commands.
    heard = audio if frontend.normalize_mean == "speaker" else known.keys() & audio.keys()
    samples = [audio[u] if u in heard else np.zeros(0, np.float32) for u in own]
    shapes = [(int(frontend.frames(len(x))), feature_dim(frontend)) for x in samples]
    pause = transcript_network([], model.lexicon, model.topology)
    return _Speaker(
        samples,
        [
            known[u].features if u in known else np.zeros(s)
            for u, s in zip(own, shapes, strict=True)
        ],
        [known[u].network if u in known else pause for u in own],
        [u in known for u in own],
    )


def _packed(model: Model, speakers: Sequence[_Speaker], few_shapes: bool = False) -> list[Speech]:
    """All of one shape. With `few_shapes`, the number of utterances is rounded up too."""
    frontend, topology = model.frontend, model.topology
    keep_audio = any(len(x) for speaker in speakers for x in speaker.audio)
    slots = max(len(speaker.usable) for speaker in speakers)
    # An utterance's last samples lie beyond the hop of its last frame.
    spare = -(-frontend.window // frontend.hop) if keep_audio else 0
    frames = max(sum(room_for(x, spare) for x in speaker.features) for speaker in speakers)
    frames = round_up(frames, _STEP)
    slots = round_up(slots, frames // TILE) if few_shapes else slots
    graphs = [joined_graph(speaker.networks, topology, slots) for speaker in speakers]
    shape = common_shape([graph_shape(graph) for graph, _ in graphs])
    shape = standard_shape(shape, round_up(shape.states, frames), topology)
    most = limits(
        max(len(x) for speaker in speakers for x in speaker.features),
        max(states_needed(x, topology) for speaker in speakers for x in speaker.networks),
        topology,
        _STEP,
    )

    def packed(speaker: _Speaker, graph: Graph, spans: np.ndarray) -> Speech:
        speech = pack(speaker.features, frames, pad_graph(graph, shape), spans, *most, spare=spare)
        usable, lengths = np.zeros((2, slots), np.int32)
        usable[: len(speaker.usable)] = speaker.usable
        lengths[: len(speaker.audio)] = list(map(len, speaker.audio))
        audio = None
        if keep_audio:
            starts = frontend.hop * np.asarray(speech.starts, np.int64)
            samples = end_to_end(speaker.audio, starts, frontend.hop * frames)
            audio = Audio(frontend, samples, lengths)  # type: ignore[arg-type]
        return dataclasses.replace(speech, lengths=speech.lengths * usable, audio=audio)

    return [packed(speaker, *graph) for speaker, graph in zip(speakers, graphs, strict=True)]


def with_audio(
    model: Model, recordings: Sequence[Recording], speech: Sequence[Transcribed]
) -> Speech:
    """Some of one speaker's `recordings`, ready for `Speech.warped`. The features are left out."""
    audio, dim = dict(recordings), feature_dim(model.frontend)
    blank = [item._replace(features=np.zeros((len(item.features), dim))) for item in speech]
    own = (
        list(audio) if model.frontend.normalize_mean == "speaker" else [x.utterance for x in speech]
    )
    return _packed(model, [_speaker(model, own, audio, blank)], few_shapes=True)[0]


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

    Args:
        model: `en-us`, a model's folder or zip, or a loaded model.
        corpus: A corpus in any layout, or utterances from `read_corpus`.
        lexicon: Takes the place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        keep_audio: Keep the samples as well, which `alpha` needs.
        unsupervised: Need no transcripts, and give each utterance a loop of phones.
            `Speech.with_graph` puts a `Grammar`'s graph in its place.
    """
    loaded, groups = as_model(model, lexicon, add_words), by_speaker(as_corpus(corpus))
    loop = phone_loop(loaded.topology) if unsupervised else None
    if not loop:
        loaded.require_lexicon()
    skipped: Skipped = {}

    def read(own: list[Utterance]) -> _Speaker:
        audio = dict(read_utterances(own, loaded.frontend.sample_rate, skipped))
        items = with_features(loaded.frontend, audio.items())
        speech = (
            (Transcribed(*x, loop) for x in items)
            if loop
            else with_networks(loaded, items, skipped)
        )
        return _speaker(loaded, own, audio if keep_audio else {}, speech)

    speakers = list(parallel_map(read, groups.values()))
    if not any(any(speaker.usable) for speaker in speakers):
        raise nothing_usable(describe(corpus), skipped)
    notify_skipped(skipped)
    if not unsupervised:
        report_unknown(loaded, itertools.chain(*groups.values()))
    return jax.device_put(jax.tree.map(lambda *x: np.stack(x), *_packed(loaded, speakers)))
