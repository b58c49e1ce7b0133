"""Long recordings cannot be cut without a model, so a small one is trained first."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

from ..corpus.cutting import cut, usable_pieces
from ..errors import Skipped
from ..io.audio import duration
from ..io.corpus import Utterance
from ..language.lexicon import Lexicon
from ..language.tokens import Tokenized, read_text
from ..model import Model

_WHOLE, _END = 60.0, 20.0  # seconds: that a flat start can take; and taken from a recording's end
_ENOUGH = 300.0  # of short utterances, for the small model
_TRIES = 2  # of cutting and training anew, if there is less than that


def _length(utterance: Utterance) -> float:
    return (utterance.end or duration(utterance.path)) - utterance.start


def _ends(u: Utterance, lexicon: Lexicon) -> Iterator[Utterance]:
    """The first and last seconds, with as many words as an even pace would put there."""
    tokens = read_text(u.text or "", lexicon)
    length = _length(u)
    count = max(round(len(tokens) * _END / length), 1)
    for offset, part in (0, tokens[:count]), (length - _END, tokens[-count:]):
        start = u.start + offset
        yield dataclasses.replace(
            u, id=f"{u.id}@{start:.2f}", text=Tokenized(part), start=start, end=start + _END
        )


def short_utterances(
    utterances: Sequence[Utterance],
    lexicon: Lexicon,
    train: Callable[[list[Utterance]], Model],
    skipped: Skipped,
) -> list[Utterance]:
    """The corpus with its long and roughly timed utterances cut. `train` makes the small model."""
    told = [u for u in utterances if u.text and not u.problem]
    long = {u: None for u in told if _length(u) > _WHOLE}
    if not (uncut := {*long, *(u for u in utterances if u.slack or u.turns)}):
        return list(utterances)
    short = [dataclasses.replace(u, slack=0.0) for u in told if u not in long]
    if sum(map(_length, short)) >= _ENOUGH or not long:
        model = train(short)
    else:
        model = train([*short, *(end for u in long for end in _ends(u, lexicon))])
        for _ in range(_TRIES):
            pieces = (piece for result in cut(model, long, {}).values() for piece in result.pieces)
            model = train([*short, *(u for u in pieces if _length(u) <= _WHOLE)])
    return [u for u in utterances if u not in uncut] + usable_pieces(model, uncut, skipped)
