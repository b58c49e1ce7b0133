"""Long or roughly timed recordings, cut into short utterances whose speech and text agree."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from ..errors import InputError, Reason, Skip, Skipped, counted, notify, notify_skipped
from ..io.corpus import Utterance, by_speaker
from ..language.tokens import Tokenized
from ..model import Model
from ..runtime.threads import parallel_map
from .channels import own_channels
from .extraction import read_utterances, recording_seconds
from .inputs import CorpusLike, LexiconLike, ModelLike, as_corpus, as_model
from .stretch import Cut, Reader, Stretch, words_of
from .transcripts import LONG, is_mostly_text

_WHOLE = 60.0  # up to this, one of which nothing is found is left whole, for the usual test
_ROUNDING = 1e-6  # seconds
_NOT_FOUND = Skip(Reason.OTHER_WORDS, "none of the text was found in the audio")

Cuts = dict[Utterance, Cut]


def turns_of(u: Utterance) -> list[Utterance]:
    """Split an utterance into its speakers' turns, if it has any. Each has the whole's times."""
    whole = dataclasses.replace(u, recording=u.recording or u.id, turns=())
    turns = [
        dataclasses.replace(whole, id=f"{u.id}-{number:04}", speaker=speaker, text=text)
        for number, (speaker, text) in enumerate(u.turns, 1)
    ]
    return turns or [u]


def _groups(utterances: Iterable[Utterance]) -> Iterable[list[Utterance]]:
    """The cues of a recording's channel go together, in order. Other utterances stay alone."""
    groups = collections.defaultdict(list)
    for u in sorted(utterances, key=lambda u: (u.start, u.id)):
        groups[(u.path, u.channel) if u.slack else u].append(u)
    return groups.values()


def _neighbours(cues: Iterable[Utterance]) -> Iterator[list[Utterance]]:
    """Cues go together if their times could overlap, and their words must come in order."""

    def voice(u: Utterance) -> tuple[int, str]:
        return u.tier, u.speaker if u.is_cue else ""  # between time stamps, speakers take turns

    for _, own in itertools.groupby(sorted(cues, key=voice), voice):
        run: list[Utterance] = []
        reached = 0.0
        for u in own:
            if run and u.start - u.slack > reached:
                yield run
                run = []
            run.append(u)
            reached = max(reached, (u.end or np.inf) + u.slack)
        yield run


def _search(model: Model, group: list[Utterance], slack: float, read: Reader) -> tuple[Cuts, int]:
    """Look for the words up to `slack` seconds outside their times. Count those that are lost."""
    first = group[0]
    limit = recording_seconds(first, model.frontend)
    start = max(min(first.start, limit) - slack, 0)
    end = min(max(u.end or limit for u in group) + slack, limit)
    parts = [turn for u in group for turn in turns_of(u)]
    shortest = 0 if slack or first.turns else LONG
    if end - start <= shortest or not (words := words_of(model, parts)):
        return {}, 0
    stretch = Stretch(model, parts, words, start, end, read)
    cuts = stretch.cuts(stretch.match())
    # A word at the edge of the search may be cut short.
    clipped = sum(0 < x.start <= start + _ROUNDING or x.end == end < limit for x in pieces_of(cuts))
    return dict(zip(parts, cuts, strict=True)), _missed(cuts) + clipped


def _missed(cuts: Iterable[Cut]) -> int:
    return sum(len(text.label.split()) for cut in cuts for text in cut.unspoken)


def _best_search(model: Model, group: list[Utterance], read: Reader) -> Cuts:
    """Search near the given times; and if cues lose words there, search the whole recording."""
    slack = group[0].slack
    searches = list(parallel_map(lambda run: _search(model, run, slack, read), _neighbours(group)))
    lost = sum(count for _, count in searches)
    if slack and lost:
        anywhere, still_lost = _search(model, group, np.inf, read)
        if still_lost < lost:
            return anywhere
    return {u: result for cuts, _ in searches for u, result in cuts.items()}


def _cut_group(model: Model, group: list[Utterance], read: Reader, skipped: Skipped) -> Cuts:
    first = group[0]
    is_short = not (first.slack or first.turns) and (first.end or np.inf) - first.start <= LONG
    is_piece = isinstance(first.text, Tokenized)
    unchanged = {u: Cut([u]) for u in group}
    if first.problem or not first.text or is_short or is_piece or is_mostly_text(model, group):
        return unchanged
    try:
        cuts = _best_search(model, group, read)
    except InputError as error:
        skipped.update({u.id: Skip(Reason.AUDIO, str(error)) for u in group})
        return {}
    if not cuts:
        return unchanged
    any_found = any(x.pieces for x in cuts.values())
    if first.turns and any_found:
        return cuts
    kept = Cuts()
    for u in group:
        found = cuts.get(u, Cut([]))
        end = recording_seconds(u, model.frontend) if u.end is None else u.end
        intact = not (u.slack or found.untranscribed or found.unspoken)
        # A cue that is not found keeps its times, unless its neighbours show that they are wrong.
        misplaced = any_found and any(a >= end or b <= u.start for a, b, _ in found.unspoken)
        if (found.pieces or misplaced) and not (intact and end - u.start <= 2 * LONG):
            kept[u] = found
        elif end - u.start <= _WHOLE:
            kept[u] = unchanged[u]
        else:
            skipped[u.id] = _NOT_FOUND
    return kept


def cut(
    model: Model, utterances: Iterable[Utterance], skipped: Skipped, read: Reader = read_utterances
) -> Cuts:
    """Cut each utterance or turn, in order of id. Those with nothing left go into `skipped`."""
    groups = _groups(own_channels(model, utterances))
    found = parallel_map(lambda group: _cut_group(model, group, read, skipped), groups)
    return dict(sorted((item for cuts in found for item in cuts.items()), key=lambda x: x[0].id))


def pieces_of(cuts: Iterable[Cut]) -> list[Utterance]:
    """Each piece once, though cues may share it."""
    return list(dict.fromkeys(piece for cut in cuts for piece in cut.pieces))


def notify_losses(cuts: Cuts, where: str, least: float) -> None:
    """Give a notice for each recording whose speech or text lost more than the share `least`."""
    recordings = collections.defaultdict(list)
    for u, result in cuts.items():
        recordings[u.recording or u.id].append(result)
    for name, own in recordings.items():
        lost = sum(b - a for x in own for a, b, _ in x.untranscribed), _missed(own)
        kept = [((x.end or x.start) - x.start, len((x.text or "").split())) for x in pieces_of(own)]
        whole = np.sum([lost, *kept], 0)
        shares = lost / np.maximum(whole, 1e-9)
        if max(shares) > least:
            sound = f"{lost[0]:.0f} s of speech or other sound ({shares[0]:.0%})"
            words = f"{lost[1]} of the text's {counted(int(whole[1]), 'word')} ({shares[1]:.0%})"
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
    return pieces_of(cuts.values())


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
