"""Long or roughly timed recordings, cut into short utterances whose speech and text agree."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..errors import InputError, Reason, Skip, Skipped, notify, notify_skipped
from ..io.audio import duration
from ..io.corpus import Utterance
from ..language.segments import Interval
from ..language.tokens import Token, Tokenized, read_text
from ..language.transcript import likeliest_phones
from ..model import Model
from ..runtime.threads import parallel_map
from ..segment.matching import STEP, Fits, Matches, match_words, phone_fits
from .extraction import Recording, read_utterances, with_features
from .inputs import CorpusLike, LexiconLike, ModelLike, as_corpus, as_model
from .packing import batches
from .screening import found_by_chance
from .transcripts import with_networks

Reader = Callable[[Iterable[Utterance], int, Skipped], Iterator[Recording]]

LONG = 15.0  # seconds; shorter utterances are taken as they are
_WHOLE = 60.0  # up to this, one of which nothing is found is left whole, for the usual test
_MISSED = 0.05  # with this share of the text not found, the rest may have been found by chance
_BLOCK = 1333  # steps that are read at once
_PIECE, _EDGE, _NOTICED = 600, 10, 8  # steps: in a piece; of pause around it; of speech in a gap


class Cut(NamedTuple):
    """What became of an utterance.

    Attributes:
        pieces: Its parts that were both said and written.
        untranscribed: Speech that its text lacks.
        unspoken: Text that was not found, at about the time where it belongs.
    """

    pieces: list[Utterance]
    untranscribed: Sequence[Interval] = ()
    unspoken: Sequence[Interval] = ()


class _Word(NamedTuple):
    """A token that has phones, with the marks that follow it."""

    owner: Utterance
    tokens: list[Token]
    phones: tuple[int, ...]


def _words(model: Model, utterances: Iterable[Utterance]) -> list[_Word]:
    words: list[_Word] = []
    for utterance in utterances:
        before: list[Token] = []
        for token in read_text(utterance.text or "", model.lexicon):
            if phones := likeliest_phones(token, model.lexicon, model.topology):
                words.append(_Word(utterance, [*before, token], phones))
                before = []
            else:
                (words[-1].tokens if words and words[-1].owner is utterance else before).append(
                    token
                )
    return words


def _groups(utterances: Iterable[Utterance]) -> Iterator[list[Utterance]]:
    """Roughly timed utterances of a speaker go together if their times could overlap."""
    group: list[Utterance] = []
    reached = 0.0
    for u in sorted(utterances, key=lambda u: (u.speaker, u.path, u.start, u.id)):
        last = group[-1] if group else u
        near = u.slack and last.slack and u.start - reached < u.slack + last.slack
        if group and not (near and (u.speaker, u.path) == (last.speaker, last.path)):
            yield group
            group, reached = [], 0.0
        group.append(u)
        reached = max(reached, u.end or 0)
    yield from [group] if group else []


def _fits(model: Model, whole: Utterance, end: float, read: Reader, skipped: Skipped) -> Fits:
    frontend = (
        dataclasses.replace(model.frontend, normalize_mean="utterance")
        if model.frontend.normalize_mean == "speaker"
        else model.frontend
    )
    seconds = _BLOCK * STEP * frontend.hop / frontend.sample_rate
    # A short last block would have a poor mean, so it joins the one before.
    starts = np.arange(whole.start, max(end - seconds / 8, whole.start + 1e-3), seconds).tolist()

    def one(span: tuple[float, float]) -> Fits:
        block = dataclasses.replace(whole, start=span[0], end=span[1])
        found = [
            phone_fits(model, x)
            for _, x in with_features(frontend, read([block], frontend.sample_rate, skipped))
        ]
        if not found:
            raise InputError(skipped[whole.id])
        if span[1] == end:
            return found[0]
        # Front ends differ in how many frames they give, and the steps must keep time.
        return np.pad(found[0], [(0, max(_BLOCK - len(found[0]), 0)), (0, 0)], "edge")[:_BLOCK]

    return np.concatenate(list(parallel_map(one, itertools.pairwise([*starts, end]))))


def _split(rows: Int[np.ndarray, "words 3"]) -> Iterator[Int[np.ndarray, "fewer 3"]]:
    """At the longest pause of each stretch, so that no cut falls within a sound."""
    while rows[-1, 2] - rows[0, 1] > _PIECE and len(rows) > 1:
        pauses, at = rows[1:, 1] - rows[:-1, 2], rows[1:, 1] - rows[0, 1]
        central = (at > _PIECE / 4) & (at < rows[-1, 2] - rows[0, 1] - _PIECE / 6)
        within = at <= max(_PIECE, at[0])
        best = 1 + int(np.where(within, pauses + _PIECE * central, -1).argmax())
        yield rows[:best]
        rows = rows[best:]
    yield rows


def _pieces(words: Sequence[_Word], found: Matches) -> Iterator[tuple[range, float, float]]:
    """The words of each piece, and its first and last step."""
    rows, untold = found.words, np.flatnonzero(found.untold)
    owners = np.array([id(words[i].owner) for i in rows[:, 0]])
    broken = np.searchsorted(untold, rows[1:, 1]) - np.searchsorted(untold, rows[:-1, 2]) > 0
    broken |= (np.diff(rows[:, 0]) > 1) | (np.diff(owners) != 0)
    parts = [
        x for run in np.split(rows, 1 + np.flatnonzero(broken)) if len(run) for x in _split(run)
    ]
    middles = [(a[-1, 2] + b[0, 1]) / 2 for a, b in itertools.pairwise(parts)]
    others = np.r_[-1, untold, len(found.untold) + _EDGE]
    for part, low, high in zip(parts, [0, *middles], [*middles, np.inf], strict=False):
        start, stop = part[0, 1], part[-1, 2]
        before, after = others[np.searchsorted(others, [start, stop]) - [1, 0]]
        yield (
            range(part[0, 0], part[-1, 0] + 1),
            max(start - _EDGE, low, min(before + 3, start - 1)),
            min(stop + _EDGE, high, max(after - 2, stop + 1)),
        )


def _text(words: Iterable[_Word]) -> Tokenized:
    return Tokenized([token for word in words for token in word.tokens])


def _cuts(
    group: Sequence[Utterance],
    words: Sequence[_Word],
    found: Matches,
    seconds: Callable[[float], float],
) -> dict[str, Cut]:
    pieces: dict[str, list[Utterance]] = {u.id: [] for u in group}
    for indices, first, last in _pieces(words, found):
        owner, start = words[indices[0]].owner, seconds(first)
        name, text = f"{owner.id}@{start:08.2f}", _text(words[i] for i in indices)
        source = owner.recording or owner.id
        pieces[owner.id].append(
            Utterance(
                name,
                owner.speaker,
                owner.path,
                text,
                start,
                seconds(last),
                source,
                channel=owner.channel,
            )
        )
    gaps: dict[str, tuple[list[Interval], list[Interval]]] = {u.id: ([], []) for u in group}
    bounds = [(-1, 0, 0), *found.words.tolist(), (len(words), len(found.untold), 0)]
    for (before, _, stop), (after, start, _) in itertools.pairwise(bounds):
        untold = stop + np.flatnonzero(found.untold[stop:start])
        owner, later = (words[np.clip(i, 0, len(words) - 1)].owner for i in (before, after))
        # Around roughly timed speech, other speech is to be expected.
        inside = owner is later and before >= 0 and after < len(words)
        if len(untold) >= _NOTICED and (inside or not owner.slack):
            gaps[owner.id][0].append(Interval(seconds(untold[0]), seconds(untold[-1] + 1), ""))
        for owner, run in itertools.groupby(words[before + 1 : after], lambda word: word.owner):
            gaps[owner.id][1].append(Interval(seconds(stop), seconds(start), str(_text(run))))
    return {u.id: Cut(pieces[u.id], *gaps[u.id]) for u in group}


def _confirmed(
    model: Model,
    found: Matches,
    cuts: Iterable[Cut],
    seconds: Callable[[float], float],
    read: Reader,
) -> Matches:
    """Without the pieces that a full alignment does not bear out."""
    pieces = read((x for result in cuts for x in result.pieces), model.frontend.sample_rate, {})
    speech = with_networks(model, with_features(model.frontend, pieces), {})
    starts = np.array([seconds(step) for step in found.words[:, 1]])
    kept, untold = np.ones(len(starts), bool), found.untold.copy()
    for piece in found_by_chance(model, batches(speech, model.topology)):
        kept &= (starts < piece.start) | (starts >= piece.end)
    for _, first, stop in found.words[~kept]:
        untold[first:stop] = True
    return Matches(found.words[kept], untold)


def _cut_group(
    model: Model, group: list[Utterance], read: Reader, skipped: Skipped
) -> dict[str, Cut]:
    first, slack, frontend = group[0], group[0].slack, model.frontend
    unchanged = {u.id: Cut([u]) for u in group}
    if first.problem or not (first.text and (slack or (first.end or np.inf) - first.start > LONG)):
        return unchanged
    try:
        limit = duration(first.path) if first.path.name else first.end or 0.0
        start = max(first.start - slack, 0)
        end = min(max(u.end or limit for u in group) + slack, limit)
        if end - start <= LONG * (not slack) or not (words := _words(model, group)):
            return unchanged
        fits = _fits(model, dataclasses.replace(first, start=start), end, read, {})
    except InputError as error:
        skipped.update({u.id: Skip(Reason.AUDIO, str(error)) for u in group})
        return {}

    def seconds(step: float) -> float:
        return min(round(start + int(step * STEP) * frontend.hop / frontend.sample_rate, 6), end)

    found = match_words(fits, [w.phones for w in words], bool(slack))
    if len(found.words) < (1 - _MISSED) * len(words):
        found = _confirmed(
            model, found, _cuts(group, words, found, seconds).values(), seconds, read
        )
    cuts = _cuts(group, words, found, seconds)
    for u in group:
        pieces, *gaps = cuts[u.id]
        length = (u.end or end) - u.start
        intact = not (slack or any(gaps)) and length <= 2 * LONG
        if intact or (not pieces and length <= _WHOLE):
            cuts[u.id] = unchanged[u.id]
        elif not pieces:
            del cuts[u.id]
            skipped[u.id] = Skip(Reason.OTHER_WORDS, "none of the text was found in the audio")
    return cuts


def cut(
    model: Model, utterances: Iterable[Utterance], skipped: Skipped, read: Reader = read_utterances
) -> dict[str, Cut]:
    """By each utterance's id. Those of which nothing is left go into `skipped`."""
    found = parallel_map(lambda group: _cut_group(model, group, read, skipped), _groups(utterances))
    return dict(sorted(item for cuts in found for item in cuts.items()))


def usable_pieces(
    model: Model, utterances: Iterable[Utterance], skipped: Skipped
) -> list[Utterance]:
    """`cut`'s pieces, with a notice of what it left out."""
    cuts = cut(model, utterances, skipped)
    for name, (_, speech, text) in cuts.items():
        if speech or text:
            seconds = sum(b - a for a, b, _ in speech)
            words = sum(len(x.label.split()) for x in text)
            notify(
                f"{name}: left out {seconds:.0f} s of speech that the text lacks, and {words} "
                "words that were not found; 'jaxadapt align' shows where"
            )
    return [piece for result in cuts.values() for piece in result.pieces]


def cut_recordings(
    model: ModelLike,
    data: CorpusLike,
    *,
    lexicon: LexiconLike = None,
    add_words: LexiconLike = None,
) -> list[Utterance]:
    """A corpus as the commands use it: with long or roughly timed utterances cut into short ones.

    Speech that a transcript lacks and text that was never said are left out, with a `Notice`. The
    arguments are those of `batch_speakers`, which can take the result.
    """
    skipped: Skipped = {}
    pieces = usable_pieces(as_model(model, lexicon, add_words), as_corpus(data), skipped)
    notify_skipped(skipped)
    return pieces
