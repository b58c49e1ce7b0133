"""A recording's own text, whole and in order, as timed cues for subtitles."""

import collections
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ...io.corpus import Utterance
from ...io.subtitles import Cue, Shown, plain_text
from ...language.labels import TITLE
from ...language.segments import TimedText
from ...language.spelling import Find
from ...language.written import PINNED, WrittenToken, written_tokens

_WIDTH = 42  # characters in a line
_PAUSE = 0.6  # seconds, after which plain text starts a new cue
_SENTENCE = re.compile(rf"(?!\W*(?:{TITLE})$|\d\d?\.$).*[.?!\u3002\uff01\uff1f]\W*")
_FOUND = 0.001  # the least score of a token that was found


def _tokens(u: Utterance, said: Mapping[WrittenToken, list], find: Find) -> Iterator[Shown]:
    """An utterance's tokens. Those that were not `said` have NaN for their times."""
    text = u.text or ""
    # A cue keeps its lines, and plain text only its paragraphs.
    line_break = r"\s*\n\s*" if u.is_cue else r"^\s*\n\s*\n\s*"
    reached = 0
    for token in written_tokens(text, find, u.id):
        spaced = text[reached : token.stop] if reached else f"\n{token.text}"
        lines = re.split(line_break, PINNED.sub(r"\g<word>", spaced))
        shown = "\n".join(re.sub(r"\s+", " ", x) for x in lines)
        word = shown.lstrip()
        starts, ends, scores = zip(*said[token] or [(np.nan, np.nan, 0.0)], strict=True)
        yield Shown(shown.removesuffix(word), word, starts[0], ends[-1], min(scores), u.speaker)
        reached = token.stop


def _spans(parts: Mapping[Utterance, Cue], end: float) -> Iterator[list[float]]:
    """Every token's times. One that was not found goes between its neighbours, as it was given."""
    given = (np.linspace(u.start, u.end or end, 2 * len(own)) for u, own in parts.items())
    clock = np.diff(np.hstack([0, *given, end]), prepend=0).clip(1e-6).cumsum()
    times = np.hstack([0, *([x.start, x.end] for own in parts.values() for x in own), end])
    known = ~np.isnan(times)
    filled = np.interp(clock, clock[known], times[known]).round(3)
    return iter(filled[1:-1].reshape(-1, 2).tolist())


def _sentences(tokens: Cue) -> Iterator[Cue]:
    first = 0
    for stop, (last, this) in enumerate(itertools.pairwise(tokens), 1):
        paused = last.score and this.start - last.end > _PAUSE
        if paused or this.space == "\n" or _SENTENCE.fullmatch(last.word):
            yield tokens[first:stop]
            first = stop
    yield tokens[first:]


def _in_lines(tokens: Cue) -> Iterator[Cue]:
    """Halve a sentence, at a pause or a comma if one is near, until each part fits two lines."""
    if len(tokens) == 1 or len(plain_text(tokens)) <= _WIDTH:
        yield tokens
        return
    ends = np.cumsum([len(x.space + x.word) for x in tokens]) - len(tokens[0].space)
    below = ends[-1] - ends[:-1] - [len(x.space) for x in tokens[1:]]
    longer = np.maximum(ends[:-1], below)
    if longer.min() <= _WIDTH:
        cut = 1 + int(longer.argmin())
        yield [*tokens[:cut], tokens[cut]._replace(space="\n"), *tokens[cut + 1 :]]
        return
    pauses = [b.start - a.end + (a.word[-1] in ",;:") / 4 for a, b in itertools.pairwise(tokens)]
    cut = 1 + int(np.argmax(pauses - longer / ends[-1]))
    yield from _in_lines(tokens[:cut])
    yield from _in_lines(tokens[cut:])


def _tight(cue: Cue) -> Cue:
    """A cue lasts as long as the words that were found in it, if there are any."""
    found = [x for x in cue if x.score] or cue
    limits = min(x.start for x in found), max(x.end for x in found)
    spans = np.clip([(x.start, x.end) for x in cue], *limits).tolist()
    return [x._replace(start=a, end=b) for x, (a, b) in zip(cue, spans, strict=True)]


def cues_of(utterances: Iterable[Utterance], timed: TimedText, find: Find, end: float) -> list[Cue]:
    """From a recording's utterances in order. Given cues stay whole; plain text is broken up."""
    said = collections.defaultdict(list)
    for token, word, sure in zip(timed.written, timed.words, timed.word_confidence, strict=True):
        said[token].append((word.start, word.end, max(sure, _FOUND)))
    parts = {u: list(_tokens(u, said, find)) for u in utterances}
    spans = _spans(parts, end)
    cues = list[Cue]()
    # The speakers of one given cue are utterances with the same times.
    for key, run in itertools.groupby(parts, lambda u: (u.start, u.end) if u.is_cue else u.speaker):
        tokens = (token for u in run for token in parts[u])
        own = [x._replace(start=a, end=b) for x, (a, b) in zip(tokens, spans, strict=False)]
        if isinstance(key, str):
            cues += (cue for sentence in _sentences(own) for cue in _in_lines(sentence))
        else:
            cues.append(own)
    return sorted(map(_tight, filter(None, cues)), key=lambda cue: cue[0].start)
