"""Long recordings cannot be cut without a model, so a small one is trained first."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

from ..corpus.cutting import cut, pieces_of, usable_pieces
from ..corpus.extraction import recording_seconds
from ..errors import Skipped
from ..io.corpus import Utterance
from ..language.lexicon import Lexicon
from ..language.tokens import Tokenized, read_text
from ..model import Model

_LONGEST = 60.0  # seconds of one utterance that a flat start can take
_END = 20.0  # seconds that are taken from each end of a long recording
_ENOUGH = 300.0  # seconds of short utterances that suffice for the small model
_RECUTS = 2  # how often to cut the recordings and train anew, if there is less than that


def _ends(utterance: Utterance, lexicon: Lexicon, seconds: float) -> Iterator[Utterance]:
    """A recording's first and last seconds, with as many words as an even pace would put there."""
    tokens = read_text(utterance.text or "", lexicon)
    count = max(round(len(tokens) * _END / seconds), 1)
    for offset, part in (0, tokens[:count]), (seconds - _END, tokens[-count:]):
        start = utterance.start + offset
        name = f"{utterance.id}@{start:.2f}"
        yield dataclasses.replace(
            utterance, id=name, text=Tokenized(part), start=start, end=start + _END
        )


def short_utterances(
    utterances: Sequence[Utterance],
    blank: Model,
    train: Callable[[list[Utterance]], Model],
    skipped: Skipped,
) -> list[Utterance]:
    """The corpus with its long and roughly timed utterances cut. `train` makes the small model."""

    def seconds(u: Utterance) -> float:
        return (u.end or recording_seconds(u, blank.frontend)) - u.start

    transcribed = [u for u in utterances if u.text and not u.problem]
    long = {u: None for u in transcribed if seconds(u) > _LONGEST}  # an ordered set
    uncut = {*long, *(u for u in utterances if u.slack or u.turns)}
    if not uncut:
        return list(utterances)
    short = [dataclasses.replace(u, slack=0.0) for u in transcribed if u not in long]
    if sum(map(seconds, short)) >= _ENOUGH or not long:
        model = train(short)
    else:
        model = train([*short, *(end for u in long for end in _ends(u, blank.lexicon, seconds(u)))])
        for _ in range(_RECUTS):
            pieces = pieces_of(cut(model, long, {}).values())
            model = train([*short, *(u for u in pieces if seconds(u) <= _LONGEST)])
    return [u for u in utterances if u not in uncut] + usable_pieces(model, uncut, skipped)
