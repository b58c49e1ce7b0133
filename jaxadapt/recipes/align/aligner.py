"""A model that is loaded once, and times any number of recordings."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal

from jaxtyping import ArrayLike, Float

from ...corpus.cutting import LONG, cut, notify_losses, pieces_of
from ...corpus.extraction import (
    Recording,
    checked_samples,
    read_utterances,
    recording_seconds,
    with_features,
)
from ...corpus.groups import Adapt, for_groups, grouped, turns
from ...corpus.inputs import LexiconLike, ModelLike, as_model
from ...corpus.passes import as_speaker
from ...corpus.stretch import Cut, Reader
from ...corpus.timing import time_group
from ...corpus.transcripts import Transcribed, nothing_usable, with_networks
from ...corpus.unknown import report_unknown
from ...errors import InputError, Reason, Skip, Skipped, notify
from ...features.frontend import Frontend
from ...hmm.mixtures import Mixtures
from ...io.audio import convert
from ...io.corpus import Utterance, by_speaker
from ...language.segments import TimedText, joined, only
from ...methods import FMLLR, AutoMLLR, Method, Screen, chain
from ...methods.base import Adapted
from ...methods.batch import Batch
from ...runtime.budget import small_batches
from ...runtime.progress import Progress, silent
from ...runtime.threads import parallel_map

_MUCH = 0.05  # of a text or of the speech, to have left out
_LOUDEST = 4.0  # more is a wrong scale, which clipping would make a square wave of


def _is_timed(doubt: Skip | None) -> bool:
    return doubt is None or doubt.reason in (Reason.OTHER_WORDS, Reason.NOISE)


def _joined(u: Utterance, result: Cut, found: Mapping[Utterance, TimedText]) -> TimedText:
    """Join an utterance's pieces, without the words of the other cues that share them."""
    if u in found:
        return found[u]
    parts = (found[piece] for piece in result.pieces)
    own = (only(part, [x.utterance == u.id for x in part.written]) for part in parts)
    gaps = TimedText(untranscribed=[*result.untranscribed], unspoken=[*result.unspoken])
    return joined([*own, gaps])


class Aligner:
    """`jaxadapt align` for one recording at a time. Only its first calls compile.

    Args:
        model: `en-us`, a model's folder or zip, or a loaded model.
        lexicon: Takes the place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        adapt: With `auto`, 15 seconds or more of speech that fits the model poorly are adapted on
            and aligned again. A method takes the place of the transforms that `auto` estimates.

    Example:
        ```python
        timed = Aligner(model)(corpus[0].path, text)
        ```
    """

    def __init__(
        self,
        model: ModelLike = "en-us",
        *,
        lexicon: LexiconLike = None,
        add_words: LexiconLike = None,
        adapt: Literal["none", "auto"] | Method = "auto",
    ) -> None:
        if isinstance(adapt, str) and adapt not in ("none", "auto"):
            raise InputError(f"--adapt must be one of none, auto, not {adapt}")
        self.model = as_model(model, lexicon, add_words)
        self.model.require_lexicon()
        loaded = self.model

        @functools.cache
        def adapt_group(noisy: bool) -> Adapt:
            # Transforms alone, which cannot learn a wrong word as MAP would. fMLLR would go back
            # to a model that knows nothing of the noise.
            usual = FMLLR() if loaded.normalized and not noisy else AutoMLLR(passes=2)
            method = chain(Screen(), usual if isinstance(adapt, str) else adapt)

            def adapt_one(batches: Sequence[Batch], mixtures: Mixtures) -> Adapted:
                speaker = as_speaker(mixtures, batches)
                # In noise, the first alignment had a garbage model, which these mixtures lack.
                return method(loaded, speaker.aligned(mixtures) if noisy else speaker)

            return for_groups(adapt_one)

        self._adapt = None if adapt == "none" else adapt_group

    def timings(
        self, utterances: Sequence[Utterance], read: Reader, progress: Progress = silent
    ) -> tuple[dict[str, TimedText], Skipped, Skipped]:
        """By the id of an utterance or turn; what was not timed; and what was, but is in doubt."""
        model = self.model
        cuts = cut(model, utterances, skipped := Skipped(), read)
        speakers = [pieces_of(cuts[u] for u in own) for own in by_speaker(cuts).values()]
        found = dict[Utterance, TimedText]()
        reasons = Skipped()  # why a piece has no timings, or is in doubt

        def speech(pieces: Sequence[Utterance]) -> Iterator[Transcribed]:
            recordings = read(pieces, model.frontend, reasons)
            return with_networks(model, with_features(model.frontend, recordings), reasons)

        def align(some: Sequence[Sequence[Utterance]]) -> None:
            for group in grouped(dict(enumerate(map(speech, some))), model.topology):
                texts, doubts = time_group(model, group, self._adapt)
                found.update((u, x) for u, x in texts.items() if _is_timed(doubts.get(u.id)))
                reasons.update(doubts)
                for _ in group.keys:
                    progress("Aligning", len(speakers))

        list(parallel_map(align, turns(speakers)))
        timed = dict[Utterance, Cut]()
        for u, result in cuts.items():
            lost = [x for x in result.pieces if x not in found]
            if lost and lost == result.pieces:
                skipped[u.id] = reasons[lost[0].id]
            else:
                skipped |= {x.id: reasons[x.id] for x in lost}
                timed[u] = result.without(lost)
        notify_losses(timed, "the places to check say where", _MUCH)
        doubted = dict(sorted((u.id, reasons[u.id]) for u in found if u.id in reasons))
        return {u.id: _joined(u, x, found) for u, x in timed.items()}, skipped, doubted

    def __call__(
        self,
        audio: str | Path | Float[ArrayLike, " samples"],
        text: str,
        sample_rate: int | None = None,
    ) -> TimedText:
        """Time `text` in a file, or in samples between -1 and 1, by default at the model's rate.

        A model of stored features takes a file or an array of those.
        """
        read = read_utterances
        frontend = self.model.frontend
        rate = frontend.sample_rate
        if isinstance(audio, str | Path):
            if sample_rate:
                raise InputError(f"{audio}: sample_rate is for arrays; a file has its own")
            utterance = Utterance(str(audio), "", Path(audio), text)
        elif not frontend.takes_audio:
            if sample_rate:
                frontend.require_audio("sample_rate")
            utterance = Utterance("the utterance", "", text=text, features=audio)
        else:
            if (peak := abs(samples := checked_samples(frontend, audio)).max(initial=0)) > _LOUDEST:
                raise InputError(f"the samples reach {peak:g}; scale them to lie between -1 and 1")
            samples = convert(samples, sample_rate or rate, rate)
            utterance = Utterance("the audio", "", text=text, end=len(samples) / rate)

            def read(
                utterances: Iterable[Utterance], frontend: Frontend, skipped: Skipped
            ) -> Iterator[Recording]:
                for u in utterances:
                    yield u, samples[round(u.start * rate) : round((u.end or 0) * rate)]

        with small_batches(recording_seconds(utterance, frontend) <= LONG):
            timed, skipped, doubted = self.timings([utterance], read)
        if not timed:
            raise nothing_usable(utterance.id, skipped)
        for name, why in doubted.items():
            notify(f"{name}: {why}")
        report_unknown(self.model, [utterance])
        return joined(timed.values())
