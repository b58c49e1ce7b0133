"""The jobs by which an accelerator is judged. Each takes all of a corpus's speakers in one call."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import jaxadapt as ja


class Job(NamedTuple):
    """`function` is mapped over the speakers in `speech`, and returns floats to compare."""

    function: Callable[[Any], Any]
    speech: Any


@dataclasses.dataclass
class Jobs:
    STAGED = ("e_step", "mllr+map", "auto", "auto-mllr", "fmllr", "3-D search")

    model: ja.Model
    corpus: Sequence[ja.Utterance]

    @functools.cached_property
    def _speech(self) -> ja.Speech:
        return ja.batch_speakers(self.model, self.corpus)

    @functools.cached_property
    def _audio(self) -> ja.Speech:
        return ja.batch_speakers(self.model, self.corpus, keep_audio=True)

    def _e_step(self) -> Job:
        return Job(lambda x: ja.e_step(self.model.mixtures, x).statistics, self._speech)

    def _method(self, name: str) -> Job:
        adapt = ja.adapter(self.model, name)

        def change(speech: ja.Speech) -> jax.Array:
            result = adapt(speech)
            if transform := result.feature_transform:
                return transform.matrix - jnp.eye(len(transform.matrix))
            return result.mixtures.means - self.model.mixtures.means

        return Job(change, self._speech)

    def _warp_search(self) -> Job:
        grid = ja.warp_grid(self.model.frontend)

        def search(speech: ja.Speech) -> tuple[jax.Array, jax.Array]:
            warped = speech.warped(grid)
            found = ja.align_speech(self.model.mixtures, warped, best=True, rule=ja.WarpRule())
            return found.log_likelihoods, found.occupancy.sum((0, 1, 2))

        return Job(search, self._audio)

    def _kalman_scan(self) -> Job:
        """Each utterance is a chunk."""
        mixtures = self.model.mixtures
        chunks = ja.batch_speakers(self.model, self.corpus, chunk=1)

        def step(state: ja.KalmanState, chunk: ja.Speech) -> tuple[ja.KalmanState, None]:
            current = ja.kalman_mixtures(mixtures, state)
            statistics = ja.e_step(current, chunk).statistics
            dynamics = ja.mllr(current, statistics, prior=100.0)
            return ja.kalman_step(mixtures, state, statistics, dynamics), None

        def follow(chunks: ja.Speech) -> jax.Array:
            return jax.lax.scan(step, ja.kalman_init(mixtures), chunks)[0].means - mixtures.means

        return Job(follow, chunks)

    def _alpha_gradient(self) -> Job:
        def score(alpha: jax.Array, speech: ja.Speech) -> jax.Array:
            return ja.e_step(self.model.mixtures, speech, alpha=alpha).log_likelihood

        return Job(functools.partial(jax.grad(score), 0.02), self._audio)

    def _forced_alignment(self) -> Job:
        """The passes of `align`, but for its adaptation, which is `auto-mllr`."""
        mixtures = self.model.mixtures

        def align(speech: ja.Speech) -> tuple[jax.Array, ...]:
            best = ja.align_speech(mixtures, speech, best=True)
            fit = ja.misfit(mixtures, speech, best, self.model.free_loop)
            return (
                best.log_likelihoods,
                fit.gaps,
                ja.align_speech(mixtures, speech, scale=0.3).loops.sum(),
            )

        return Job(align, self._speech)

    def _features(self, frontend: ja.Frontend) -> Job:
        def extract(speech: ja.Speech) -> jax.Array:
            audio = dataclasses.replace(speech.audio, frontend=frontend)
            return dataclasses.replace(speech, audio=audio).warped(frontend.alpha).features

        return Job(extract, self._audio)

    def makers(self) -> dict[str, Callable[[], Job]]:
        """By name. A job reads its speech when it is made."""
        methods = ("mllr+map", "auto", "auto-mllr", "fmllr")
        return {
            "e_step": self._e_step,
            **{name: functools.partial(self._method, name) for name in methods},
            "3-D search": self._warp_search,
            "Kalman scan": self._kalman_scan,
            "gradient in alpha": self._alpha_gradient,
            "forced alignment": self._forced_alignment,
            "MFCCs": lambda: self._features(self.model.frontend),
            "mel-cepstra": lambda: self._features(ja.Frontend.mel_cepstral()),
        }
