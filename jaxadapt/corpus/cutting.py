"""Long or roughly timed recordings, cut into short utterances whose speech and text agree."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ..errors import InputError, Reason, Skip, Skipped, counted, notify, notify_skipped
from ..io.audio import duration
from ..io.corpus import Utterance, by_speaker
from ..language.tokens import Tokenized
from ..model import Model
from ..runtime.threads import parallel_map
from .channels import own_channels
from .extraction import read_utterances
from .inputs import CorpusLike, LexiconLike, ModelLike, as_corpus, as_model
from .stretch import Cut, Reader, Stretch, words_of
from .transcripts import LONG, is_mostly_text

_WHOLE = 60.0  # up to this, one of which nothing is found is left whole, for the usual test
_NOT_FOUND = Skip(Reason.OTHER_WORDS, "none of the text was found in the audio")


def turns_of(u: Utterance) -> list[Utterance]:
    """Split an utterance into its speakers' turns, if it has any. Each has the whole's times."""
    whole = dataclasses.replace(u, recording=u.recording or u.id, turns=())
    turns = [
        dataclasses.replace(whole, id=f"{u.id}-{number:04}", speaker=speaker, text=text)
        for number, (speaker, text) in enumerate(u.turns, 1)
    ]
    return turns or [u]


def _groups(utterances: Iterable[Utterance]) -> Iterator[list[Utterance]]:
    """Roughly timed utterances of a speaker go together if their times could overlap."""
    group: list[Utterance] = []
    reached = 0.0
    for u in sorted(utterances, key=lambda u: (u.speaker, u.path, u.start, u.id)):
        last = group[-1] if group else u
        near = u.slack and last.slack and u.start - reached < u.slack + last.slack
        if group and not (near and (u.speaker, u.path) == (last.speaker, last.path)):
            yield group
            group = []
            reached = 0.0
        group.append(u)
        reached = max(reached, u.end or 0)
    if group:
        yield group


def _cut_group(
    model: Model, group: list[Utterance], read: Reader, skipped: Skipped
) -> dict[Utterance, Cut]:
    first = group[0]
    unchanged = {u: Cut([u]) for u in group}
    shortest = 0 if first.slack or first.turns else LONG
    is_short = (first.end or np.inf) - first.start <= shortest
    is_piece = isinstance(first.text, Tokenized)
    if first.problem or not first.text or is_short or is_piece or is_mostly_text(first):
        return unchanged
    parts = [turn for u in group for turn in turns_of(u)]
    try:
        limit = duration(first.path) if first.path.name else first.end or 0.0
        start = max(first.start - first.slack, 0)
        end = min(max(u.end or limit for u in group) + first.slack, limit)
        words = words_of(model, parts) if end - start > shortest else []
        if not words:
            return unchanged
        stretch = Stretch(model, parts, words, start, end, read)
        cuts = dict(zip(parts, stretch.cuts(stretch.match()), strict=True))
    except InputError as error:
        skipped.update({u.id: Skip(Reason.AUDIO, str(error)) for u in group})
        return {}
    if first.turns and any(x.pieces for x in cuts.values()):
        return cuts
    kept = {}
    for u in group:
        pieces, *gaps = cuts.get(u, Cut([]))
        length = (u.end or end) - u.start
        intact = not (u.slack or any(gaps)) and length <= 2 * LONG
        if (pieces and intact) or (not pieces and length <= _WHOLE):
            kept[u] = unchanged[u]
        elif pieces:
            kept[u] = cuts[u]
        else:
            skipped[u.id] = _NOT_FOUND
    return kept


def cut(
    model: Model, utterances: Iterable[Utterance], skipped: Skipped, read: Reader = read_utterances
) -> dict[Utterance, Cut]:
    """Cut each utterance or turn, in order of id. Those with nothing left go into `skipped`."""
    groups = _groups(own_channels(model, utterances))
    found = parallel_map(lambda group: _cut_group(model, group, read, skipped), groups)
    return dict(sorted((item for cuts in found for item in cuts.items()), key=lambda x: x[0].id))


def notify_losses(cuts: Mapping[Utterance, Cut], where: str, least: float) -> None:
    """Give a notice for each recording whose speech or text lost more than the share `least`."""
    sums: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros((2, 2)))
    for u, (pieces, speech, text) in cuts.items():
        lost = sum(b - a for a, b, _ in speech), sum(len(x.label.split()) for x in text)
        kept = [((x.end or x.start) - x.start, len((x.text or "").split())) for x in pieces]
        sums[u.recording or u.id] += lost, np.sum([lost, *kept], 0)
    for name, (lost, whole) in sums.items():
        shares = lost / np.maximum(whole, 1e-9)
        if max(shares) > least:
            sound = f"{lost[0]:.0f} s of speech or other sound ({shares[0]:.0%})"
            words = (
                f"{lost[1]:.0f} of the text's {counted(int(whole[1]), 'word')} ({shares[1]:.0%})"
            )
            notify(
                f"{name}: left out {' and '.join(itertools.compress([sound, words], lost))}. "
                f"Either the audio and the text differ there, or we failed to match them; {where}"
            )


def usable_pieces(
    model: Model, utterances: Iterable[Utterance], skipped: Skipped
) -> list[Utterance]:
    """Return the pieces that `cut` makes, with a notice of what it left out."""
    cuts = cut(model, utterances, skipped)
    notify_losses(cuts, "'jaxadapt align' shows where", 0)
    return [piece for result in cuts.values() for piece in result.pieces]


def speakers_of(model: Model, utterances: Iterable[Utterance]) -> dict[str, list[Utterance]]:
    """Group utterances by speaker, for a job that goes on to cut each speaker's on their own.

    What needs all of a recording's speakers is done first: their channels, and their turns.
    """
    every = own_channels(model, utterances)
    skipped = Skipped()
    pieces = usable_pieces(model, (u for u in every if u.turns), skipped)
    notify_skipped(skipped)
    whole = (dataclasses.replace(u, turns=()) if u.turns else u for u in pieces)
    return by_speaker([*(u for u in every if not u.turns), *whole])


def cut_recordings(
    model: ModelLike,
    data: CorpusLike,
    *,
    lexicon: LexiconLike = None,
    add_words: LexiconLike = None,
) -> list[Utterance]:
    """A corpus as the commands use it: with long or roughly timed utterances cut into short ones.

    Each piece has its own speaker, if the transcript names them. Speech that a transcript lacks and
    text that was not found are left out, with a `Notice`. The arguments are those of
    `batch_speakers`, which can take the result.
    """
    skipped: Skipped = {}
    pieces = usable_pieces(as_model(model, lexicon, add_words), as_corpus(data), skipped)
    notify_skipped(skipped)
    return pieces
