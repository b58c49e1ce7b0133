"""A model that is loaded once, and times any number of recordings."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Literal

from jaxtyping import ArrayLike, Float

from ...corpus.cutting import LONG, Reader, cut
from ...corpus.extraction import Recording, checked_samples, read_utterances, with_features
from ...corpus.inputs import LexiconLike, ModelLike, as_model
from ...corpus.transcripts import nothing_usable, with_networks
from ...corpus.unknown import report_unknown
from ...errors import InputError, Reason, Skipped, notify
from ...io.audio import convert, duration
from ...io.corpus import Utterance
from ...language.segments import Interval, TimedText, joined
from ...methods import make_method
from ...runtime.budget import small_batches
from .timing import time_speaker

_LOUDEST = 4.0  # more is a wrong scale, which clipping would make a square wave of


class Aligner:
    """`jaxadapt align` for one recording at a time. Only its first calls compile.

    Args:
        model: `en-us`, a model's folder or zip, or a loaded model.
        lexicon: Takes the place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        adapt: With `auto`, 15 seconds of speech or more are adapted on and aligned again.

    Example:
        ```python
        timed = Aligner("en-us")("hello.wav", "Hello, world!")
        ```
    """

    def __init__(
        self,
        model: ModelLike = "en-us",
        *,
        lexicon: LexiconLike = None,
        add_words: LexiconLike = None,
        adapt: Literal["none", "auto"] = "auto",
    ) -> None:
        if adapt not in ("none", "auto"):
            raise InputError(f"--adapt must be one of none, auto, not {adapt}")
        self.model = as_model(model, lexicon, add_words)
        self.model.require_lexicon()
        # Transforms alone, which cannot learn a wrong word as MAP would.
        name, passes = ("fmllr", 1) if self.model.normalized else ("auto-mllr", 2)
        self.method = make_method(self.model, name, passes=passes) if adapt == "auto" else None

    def speaker(
        self, utterances: Sequence[Utterance], read: Reader = read_utterances
    ) -> tuple[dict[str, TimedText], Skipped, Skipped]:
        """One speaker's timings by id; what was not timed; and what was, but is in doubt."""
        model, skipped, doubted = self.model, Skipped(), Skipped()
        cuts = cut(model, utterances, skipped, read)
        pieces = (piece for result in cuts.values() for piece in result.pieces)
        items = with_features(model.frontend, read(pieces, model.frontend.sample_rate, skipped))
        found, doubts = time_speaker(model, with_networks(model, items, skipped), self.method)
        for name, why in doubts.items():
            (doubted if why.reason is Reason.OTHER_WORDS else skipped)[name] = why
        timed = {}
        for name, (parts, untranscribed, unspoken) in cuts.items():
            lost = [
                Interval(u.start, u.end or u.start, u.text or "") for u in parts if u.id in skipped
            ]
            if len(lost) < len(parts):
                gaps = TimedText(
                    untranscribed=[*untranscribed], unspoken=sorted([*unspoken, *lost])
                )
                timed[name] = joined([*(found[u] for u in parts if u.id not in skipped), gaps])
            else:
                skipped[name], *_ = (skipped.pop(u.id) for u in parts)
        return timed, skipped, doubted

    def __call__(
        self,
        audio: str | Path | Float[ArrayLike, " samples"],
        text: str,
        sample_rate: int | None = None,
    ) -> TimedText:
        """Time `text` in a file, or in samples between -1 and 1, by default at the model's rate."""
        read, rate = read_utterances, self.model.frontend.sample_rate
        if isinstance(audio, str | Path):
            if sample_rate:
                raise InputError(f"{audio}: sample_rate is for arrays; a file has its own")
            utterance, seconds = Utterance(str(audio), "", Path(audio), text), duration(Path(audio))
        else:
            if (peak := abs(samples := checked_samples(audio)).max(initial=0)) > _LOUDEST:
                raise InputError(f"the samples reach {peak:g}; scale them to lie between -1 and 1")
            samples = convert(samples, sample_rate or rate, rate)
            seconds = len(samples) / rate
            utterance = Utterance("the audio", "", Path(), text, end=seconds)

            def read(
                utterances: Iterable[Utterance], sample_rate: int, skipped: Skipped
            ) -> Iterator[Recording]:
                for u in utterances:
                    yield u, samples[round(u.start * rate) : round((u.end or 0) * rate)]

        with small_batches(seconds <= LONG):
            timed, skipped, doubted = self.speaker([utterance], read)
        if not timed:
            raise nothing_usable(utterance.id, skipped)
        for name, why in doubted.items():
            notify(f"{name}: {why}")
        report_unknown(self.model, [utterance])
        return timed[utterance.id]
