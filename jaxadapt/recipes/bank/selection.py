"""An open bank: from a new speaker's audio to their model."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ... import _staged
from ..._arrays import round_up
from ...adapt.bank import bank_estimate, smoothed_estimate, speaker_scores, speaker_weights
from ...adapt.mllr import mllr
from ...adapt.transform import apply_transform
from ...corpus.extraction import Audio, Features, audio_features, read_utterances, with_features
from ...corpus.inputs import CorpusLike, as_corpus, describe
from ...corpus.noise import NoiseLike, as_noise, with_noise
from ...corpus.packing import batches, shared_batches
from ...corpus.passes import on_all_cores
from ...corpus.transcripts import is_constant, nothing_usable, with_networks
from ...errors import InputError, Skipped
from ...features.frontend import Frontend
from ...hmm.mixtures import Mixtures
from ...hmm.speech import Speech, real_frames
from ...io.bank import read_index, read_start, read_voices, sum_speakers
from ...methods.voices import place_speaker
from ...model import Model
from ...options.bank import SelectionOptions
from ...options.checks import build
from ...options.keywords import SelectionKeywords
from ..accumulate import baum_welch

_SELECTION_FRAMES = 8192  # more would hardly change the choice
_FEWEST_FRAMES = 13
NO_SPEECH = "the audio is too short or too constant to choose speakers by"


def _is_speech(features: Features) -> bool:
    return len(features) >= _FEWEST_FRAMES and not is_constant(features)


def voice_frontend(frontend: Frontend) -> Frontend:
    """The features of the speakers' GMMs: plain ones, with c0 first."""
    plain = {"projection": None, "columns": None, "layout": "1s_c_d_dd"}
    return dataclasses.replace(frontend, normalize_mean="utterance", **plain)  # type: ignore[arg-type]


def thinned(frames: Float[np.ndarray, "frames dim"], most: int) -> Float[np.ndarray, "fewer dim"]:
    return frames[np.linspace(0, len(frames) - 1, min(len(frames), most)).astype(int)]


class Selected(NamedTuple):
    """A new speaker's model, and the weight of each bank speaker in it, the nearest first.

    With eigenvoices, all have weight 1.
    """

    model: Model
    chosen: dict[str, float]


class Bank:
    """A bank that `build_bank` wrote. Only the GMMs and eigenvoices are held in memory.

    Args:
        model: The model that the bank was made from.
        path: The bank's folder.
        **options: The fields of `SelectionOptions`, such as `select`.

    Attributes:
        start: The model that the statistics belong to: `model`, or the one matched to the noise.
    """

    def __init__(
        self, model: Model, path: str | Path, **options: Unpack[SelectionKeywords]
    ) -> None:
        self.path = Path(path)
        self.options = build(SelectionOptions, options)
        self.index = read_index(self.path)
        self.start = model
        if self.index.model != model.fingerprint:
            raise InputError(
                f"{path}: was made from the model with fingerprint {self.index.model}, "
                f"and this model's is {model.fingerprint}"
            )
        if self.index.matched:
            kept = read_start(self.path)
            # Sphinx cannot subtract, so such a model no longer goes back into its format.
            origin = None if kept.frontend.subtraction else model.origin
            self.start = Model(
                kept.frontend, kept.mixtures, model.topology, model.lexicon, origin=origin
            )
        placing = self.index.voices and self.options == SelectionOptions()
        self.voices = read_voices(self.path, self.start.mixtures) if placing else None

    def hears(self, audio: Audio) -> bool:
        """Whether an utterance is long and varied enough to choose speakers by."""
        return _is_speech(*audio_features(voice_frontend(self.start.frontend), [audio]))

    def scores(self, chunk: Sequence[Audio]) -> Float[np.ndarray, " speakers"]:
        """How well each of `index.speakers` explains the samples of one or more utterances."""
        found = audio_features(voice_frontend(self.start.frontend), chunk)
        if not (features := list(filter(_is_speech, found))):
            raise InputError(NO_SPEECH)
        frames = thinned(np.concatenate(features), _SELECTION_FRAMES)
        padded = np.pad(frames, [(0, round_up(len(frames), 512) - len(frames)), (0, 0)])
        return np.asarray(speaker_scores(self.index.gmms, padded, len(frames)))

    def __call__(self, chunk: Sequence[Audio]) -> Selected:
        """The model for whoever spoke `chunk`, a list of one or more utterances' samples."""
        options = self.options
        scores = self.scores(chunk)
        start = self.start.mixtures
        if self.voices:
            weights = np.ones(len(scores))
            loop = self.start.free_loop.graph
            features = filter(_is_speech, audio_features(self.start.frontend, chunk))
            speech = [batch.speech for batch in shared_batches(features, loop)]
            mixtures = place_speaker(*self.voices, self.start.frontend, loop, speech, on_all_cores)
        else:
            weights = np.asarray(speaker_weights(scores, options.select, options.temperature))
            total = sum_speakers(self.path, weights, start)
            mixtures = smoothed_estimate(start, total, options.smoothing)
        order = np.argsort(-scores, kind="stable")
        chosen = {self.index.speakers[i]: float(weights[i]) for i in order if weights[i]}
        return Selected(self.start.adapted(mixtures), chosen)

    def starter(self, frontend: Frontend) -> Callable[[Sequence[Speech]], tuple]:
        """`__call__` as a pure function of speech with the features of `frontend`.

        It also returns the speech with the features of `start`. To select speakers, it holds all
        their statistics in memory.
        """
        start = self.start
        count = len(self.index.speakers)
        options = vars(self.options).copy()
        if not self.voices:
            each = (sum_speakers(self.path, row, start.mixtures) for row in np.eye(count))
            stacked = jax.tree.map(lambda *x: np.stack(x), *each)
            del options["nearest"]

        def through(wanted: Frontend, speech: Speech) -> Speech:
            if eqx.tree_equal(wanted, frontend):
                return speech
            if speech.audio is None:
                raise ValueError(
                    f"{self.path} needs the samples, from batch_speakers with keep_audio"
                )
            audio = dataclasses.replace(speech.audio, frontend=wanted)
            return dataclasses.replace(speech, audio=audio).warped(wanted.alpha)

        def chosen(parts: Sequence[Speech], speech: Sequence[Speech]) -> Mixtures:
            if self.voices:
                return place_speaker(*self.voices, start.frontend, start.free_loop.graph, speech)
            plain = [through(voice_frontend(start.frontend), part).features for part in parts]
            real = jnp.concatenate([real_frames(part) for part in parts])
            given = jnp.concatenate(plain)[jnp.argsort(~real)], real.sum()
            return bank_estimate(start.mixtures, self.index.gmms, stacked, *given, **options)[0]

        def begin(parts: Sequence[Speech]) -> tuple[Mixtures, list[Speech]]:
            speech = [through(start.frontend, part) for part in parts]
            enough = sum(part.lengths.max() >= _FEWEST_FRAMES for part in parts) > 0
            return _staged.cond(
                enough, lambda: chosen(parts, speech), lambda: start.mixtures
            ), speech

        return begin


def mllr_on_noisy_speakers(
    selected: Selected, data: CorpusLike, noise: NoiseLike, snr: float
) -> Mixtures:
    """The older method: after a clean bank's choice, MLLR on the chosen speakers' speech in noise.

    `data` is the corpus that the bank was made from. Unlike a noisy bank, this needs its audio.
    """
    model, frontend = selected.model, selected.model.frontend
    skipped: Skipped = {}
    utterances = (u for u in as_corpus(data) if u.speaker in selected.chosen)
    recordings = read_utterances(
        sorted(utterances, key=lambda u: u.speaker), frontend.sample_rate, skipped
    )
    noisy = with_noise(recordings, as_noise(noise, frontend.sample_rate), [snr])
    speech = with_networks(model, with_features(frontend, noisy), skipped)
    found = baum_welch(model.mixtures, batches(speech, model.topology), skipped)
    if not found.frames:
        raise nothing_usable(describe(data), skipped)
    return apply_transform(model.mixtures, mllr(model.mixtures, found.statistics))
