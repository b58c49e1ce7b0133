"""A corpus as one pytree, with an axis of speakers."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from ..errors import notify
from ..features.dynamics import feature_dim
from ..hmm.graph import Graph
from ..hmm.speech import TILE, Audio, Speech
from ..io.corpus import Utterance, by_speaker
from ..language.arcs import common_shape, graph_shape, pad_graph
from ..language.network import Network
from ..language.transcript import transcript_network
from ..model import Model
from ..runtime.threads import parallel_map, round_up
from .extraction import Skipped, read_utterances, with_features
from .inputs import CorpusLike, LexiconLike, ModelLike, as_corpus, as_model, describe
from .packing import end_to_end, joined_graph, limits, pack, room_for, standard_shape, states_needed
from .transcripts import nothing_usable, require_lexicon, with_networks

_STEP = 16 * TILE  # frames; sizes are rounded up to this, so that like corpora share compilations


@dataclasses.dataclass(frozen=True)
class _Speaker:
    """A place for each utterance. One that cannot be used has an empty transcript."""

    audio: list[np.ndarray]
    features: list[np.ndarray]
    networks: list[Network]
    usable: list[bool]


def _read(model: Model, own: Sequence[Utterance], keep_audio: bool, skipped: Skipped) -> _Speaker:
    audio = dict(read_utterances(own, model.frontend.sample_rate, skipped))
    features = dict(with_features(model.frontend, audio.items()))
    networks = {x.utterance: x.network for x in with_networks(model, features.items(), skipped)}
    # What cannot be aligned still counts toward the speaker's mean, as in the commands.
    heard = features if keep_audio and model.frontend.normalize_mean == "speaker" else networks
    nothing, pause = np.zeros(0, np.float32), transcript_network([], model.lexicon, model.topology)
    return _Speaker(
        [audio[u] if keep_audio and u in heard else nothing for u in own],
        [
            features[u] if u in heard else nothing.reshape(0, feature_dim(model.frontend))
            for u in own
        ],
        [networks.get(u, pause) for u in own],
        [u in networks for u in own],
    )


def batch_speakers(
    model: ModelLike, corpus: CorpusLike, *, lexicon: LexiconLike = None, keep_audio: bool = False
) -> Speech:
    """Read a transcribed corpus into one pytree whose first axis is the speakers, sorted by name.

    Each speaker's utterances are sorted by id. One that cannot be used keeps its place,
    with a length of 0, and a `Notice` says why. Every speaker is padded to the most talkative.

    Args:
        model: `en-us`, a model folder, or a loaded model.
        corpus: A corpus in any layout, or utterances from `read_corpus`.
        lexicon: Takes the place of the model's own.
        keep_audio: Keep the samples as well, which `alpha` needs.
    """
    loaded, groups = as_model(model, lexicon), by_speaker(as_corpus(corpus))
    require_lexicon(loaded)
    skipped: Skipped = {}
    read = parallel_map(lambda name: _read(loaded, groups[name], keep_audio, skipped), groups)
    speakers, frontend, topology = list(read), loaded.frontend, loaded.topology
    if not any(any(speaker.usable) for speaker in speakers):
        raise nothing_usable(describe(corpus), skipped)
    for name, reason in sorted(skipped.items()):
        notify(f"skipped {name}: {reason}")

    slots = max(len(speaker.usable) for speaker in speakers)
    # An utterance's last samples lie beyond the hop of its last frame.
    spare = -(-frontend.window // frontend.hop) if keep_audio else 0
    frames = max(sum(room_for(x, spare) for x in speaker.features) for speaker in speakers)
    frames += -frames % _STEP
    graphs = [joined_graph(speaker.networks, topology, slots) for speaker in speakers]
    shape = common_shape([graph_shape(graph) for graph, _ in graphs])
    shape = standard_shape(shape, round_up(shape.states, _STEP), topology)
    most = limits(
        max(len(x) for speaker in speakers for x in speaker.features),
        max(states_needed(x, topology) for speaker in speakers for x in speaker.networks),
        topology,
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

    each = [packed(speaker, *graph) for speaker, graph in zip(speakers, graphs, strict=True)]
    return jax.device_put(jax.tree.map(lambda *x: np.stack(x), *each))
