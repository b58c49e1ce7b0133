"""One stretch of a recording with its text: finding the words, and cutting it into pieces."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, Skipped
from ..features.frontend import Frontend
from ..hmm.mixtures import Mixtures
from ..io.corpus import Utterance
from ..language.segments import Interval
from ..language.tokens import Reading, Token, Tokenized, is_optional, read_text
from ..language.transcript import likeliest_phones, transcript_network
from ..methods import chain, named
from ..methods.noise import noise_step
from ..model import Model
from ..runtime.threads import parallel_map
from ..segment.fits import SIDE, STEP, Fits, phone_fits
from ..segment.matching import Matches, match_words, with_optional
from ..segment.pieces import pieces
from .extraction import UNNAMED, Features, Recording, with_features
from .packing import Batch, batches
from .passes import as_speaker
from .screening import found_by_chance
from .transcripts import Transcribed, with_networks

Reader = Callable[[Iterable[Utterance], Frontend, Skipped], Iterator[Recording]]

_MISSED = 0.05  # with this share of the text not found, the rest may have been found by chance
_SCRAP = 8  # words; fewer than this, of a longer text, are taken for chance
_BLOCK = 2160  # steps that are read at once
_NOTICED = 8  # steps of speech in a gap, from which it is reported
_POOR = 0.19  # a shortfall from which adapting finds more; read speech has 0.12, and accented 0.24
_FEWEST = 30.0  # seconds that are adapted on
_MOST = 1200.0


class Cut(NamedTuple):
    """What became of an utterance.

    Attributes:
        pieces: Its parts that were both said and written. One may run on into other cues.
        untranscribed: Speech that its text lacks.
        unspoken: Text that was not found, at about the time where it belongs.
    """

    pieces: list[Utterance]
    untranscribed: Sequence[Interval] = ()
    unspoken: Sequence[Interval] = ()

    def without(self, lost: Sequence[Utterance]) -> "Cut":
        """Drop the `lost` pieces, and count their text as not found."""
        missed = (Interval(u.start, u.end or u.start, u.text or "") for u in lost)
        kept = [piece for piece in self.pieces if piece not in lost]
        return Cut(kept, self.untranscribed, sorted([*self.unspoken, *missed]))


class TextWord(NamedTuple):
    """A token that has phones, with the optional tokens and marks that come before it."""

    owner: int  # the number of its utterance
    tokens: list[Token]
    phones: tuple[int, ...]
    optional: tuple[int, ...]  # the phones of those before it, if they are said


def words_of(model: Model, utterances: Iterable[Utterance]) -> list[TextWord]:
    def phones_of(readings: Iterable[Reading]) -> tuple[int, ...]:
        said = (word for reading in readings for word in reading.words)
        return likeliest_phones(said, model.lexicon, model.topology)

    words: list[TextWord] = []
    for owner, utterance in enumerate(utterances):
        waiting: list[Token] = []
        for token in read_text(utterance.text or "", model.lexicon, utterance.id):
            if phones := phones_of(token[:1]):
                optional = phones_of(x for other in waiting for x in other[:2])
                words.append(TextWord(owner, [*waiting, token], phones, optional))
                waiting = []
            else:
                waiting.append(token)
        if words and words[-1].owner == owner:
            words[-1].tokens.extend(waiting)
    return words


def _text(words: Iterable[TextWord]) -> Tokenized:
    return Tokenized([token for word in words for token in word.tokens])


def _candidates(model: Model, features: Features) -> list[Mixtures]:
    """The model's mixtures, and those fitted to any noise, which may fill only part of a block."""
    pause = transcript_network([], model.lexicon, model.topology)
    packed = batches([Transcribed(UNNAMED, features, pause)], model.topology)
    fitted = noise_step(model)(model, as_speaker(model.mixtures, packed))
    return [model.mixtures, fitted.mixtures] if fitted.compensated else [model.mixtures]


@dataclasses.dataclass(frozen=True)
class Stretch:
    """Some `utterances` of one recording and channel, whose `words` lie from `start` to `end`."""

    model: Model
    utterances: Sequence[Utterance]
    words: Sequence[TextWord]
    start: float
    end: float
    read: Reader

    def _seconds(self, step: float) -> float:
        frontend = self.model.frontend
        frames = int(step * STEP) // frontend.repeats * frontend.repeats  # no stored frame is split
        return min(round(self.start + frames * frontend.period, 6), self.end)

    def _fits(self) -> Fits:
        frontend = self.model.frontend
        whole = self.utterances[0]
        if frontend.normalize_mean == "speaker":
            frontend = dataclasses.replace(frontend, normalize_mean="utterance")
        steps = int((self.end - self.start) / (STEP * frontend.period)) + 1

        def one(first: int) -> Fits:
            lead = min(first, SIDE)
            last = first + _BLOCK + SIDE >= steps
            start = self._seconds(first - lead)
            end = self._seconds(first + _BLOCK + SIDE)
            block = dataclasses.replace(whole, start=start, end=end)
            skipped = Skipped()
            audio = list(self.read([block], frontend, skipped))
            if not audio:
                raise InputError(skipped[whole.id])
            ((_, features),) = with_features(frontend, audio)
            fits = phone_fits(self.model, _candidates(self.model, features), features, audio[0][1])
            return fits[lead:][: None if last else _BLOCK]

        return np.concatenate(list(parallel_map(one, range(0, max(steps - SIDE, 1), _BLOCK))))

    def _pieces(self, found: Matches) -> Iterator[tuple[set[int], Utterance]]:
        speakers = np.array([self.utterances[word.owner].speaker for word in self.words])
        for indices, *steps in pieces(found, speakers):
            owners = {self.words[i].owner for i in indices}
            u = self.utterances[min(owners)]
            start, end = map(self._seconds, steps)
            text = _text(self.words[i] for i in indices)
            fields = u.speaker, u.path, text, start, end, u.recording or u.id
            name = f"{u.id}@{start:08.2f}"
            yield owners, Utterance(name, *fields, channel=u.channel, features=u.features)

    def _batches(self, found: Matches, every: int = 1) -> Iterator[Batch]:
        model = self.model
        chosen = [piece for _, piece in self._pieces(found)][::every]
        audio = self.read(sorted(chosen, key=lambda u: u.speaker), model.frontend, {})
        speech = with_networks(model, with_features(model.frontend, audio), {})
        return batches(speech, model.topology)

    def _is_whole(self, found: Matches) -> bool:
        return len(found.words) >= (1 - _MISSED) * len(self.words)

    def _confirmed(self) -> Matches:
        """If much is missing, only the pieces that a full alignment bears out are kept."""
        rough = bool(self.utterances[0].slack)
        fits = self._fits()
        found = match_words(fits, [word.phones for word in self.words], rough, parallel_map)
        found = with_optional(found, fits, [word.optional for word in self.words])
        if self._is_whole(found):
            return found
        starts = np.array([self._seconds(step) for step in found.words[:, 1]])
        kept = np.ones(len(starts), bool)
        untranscribed = found.untranscribed.copy()
        for piece in found_by_chance(self.model, self._batches(found)):
            kept[slice(*starts.searchsorted([piece.start, piece.end or 0]))] = False
        kept &= kept.sum() >= min(_SCRAP, len(self.words) / 2)
        for _, first, stop in found.words[~kept]:
            untranscribed[first:stop] = True
        return found._replace(words=found.words[kept], untranscribed=untranscribed)

    def match(self) -> Matches:
        """A model that fits poorly is adapted on what it has found, and then looks again."""
        found = self._confirmed()
        mixtures = self.model.mixtures
        seconds = self._seconds(np.sum(found.words[:, 2] - found.words[:, 1])) - self.start
        if self._is_whole(found) or found.shortfall < _POOR or seconds < _FEWEST:
            return found
        speaker = as_speaker(mixtures, self._batches(found, 1 + int(seconds / _MOST)))
        adapted = chain(noise_step(self.model), named("mllr+map"))(self.model, speaker).mixtures
        return dataclasses.replace(self, model=self.model.adapted(adapted))._confirmed()

    def cuts(self, found: Matches) -> list[Cut]:
        """Return what became of each utterance."""
        words = self.words
        seconds = self._seconds
        cuts: list = [Cut([], [], []) for _ in self.utterances]
        for owners, piece in self._pieces(found):
            for owner in owners:
                cuts[owner].pieces.append(piece)
        bounds = [(-1, 0, 0), *found.words.tolist(), (len(words), len(found.untranscribed), 0)]
        for (before, _, stop), (after, start, _) in itertools.pairwise(bounds):
            other = stop + np.flatnonzero(found.untranscribed[stop:start])
            owner, later = (words[np.clip(i, 0, len(words) - 1)].owner for i in (before, after))
            # Around roughly timed speech, other speech is to be expected.
            inside = owner == later and before >= 0 and after < len(words)
            if len(other) >= _NOTICED and (inside or not self.utterances[owner].slack):
                gap = Interval(seconds(other[0]), seconds(other[-1] + 1), "")
                cuts[owner].untranscribed.append(gap)
            needed = (x for x in words[before + 1 : after] if not all(map(is_optional, x.tokens)))
            for owner, run in itertools.groupby(needed, lambda x: x.owner):
                missed = Interval(seconds(stop), seconds(start), str(_text(run)))
                cuts[owner].unspoken.append(missed)
        return cuts
