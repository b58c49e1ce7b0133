"""Speakers in groups, each of which goes through a pass in one call.

On a CPU every speaker is alone. An accelerator needs many at once to be kept busy.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax

from .._device import budget_gigabytes, is_wide
from ..features.frontend import Frontend
from ..hmm.alignment import Alignment, align_speech
from ..hmm.mixtures import Mixtures
from ..hmm.speech import Speech
from ..hmm.wide import wide_gigabytes
from ..language.topology import Topology
from ..methods.base import Adapted
from ..runtime.budget import sizes
from ..runtime.threads import bundles
from ..runtime.together import together
from .packing import SMALL, Batch, batches, pack
from .transcripts import Transcribed

K = TypeVar("K")
T = TypeVar("T")
Row = list[Batch]  # one for each speaker of a group, all of one shape
Adapt = Callable[..., list[Adapted]]  # from each speaker's batches, and further arguments

_SPEAKERS = 32  # that are read before any is worked on
_BRIEF = 16384  # frames; a speaker who has more fills an accelerator alone


class Group(NamedTuple):
    """One speaker with any number of batches, or several with one each."""

    keys: list
    rows: Iterator[Row]


def turns(speakers: Sequence[T], devices: int = 1) -> Iterator[list[T]]:
    """As many at a time as `grouped` should be given, but so that every device has some."""
    most = min(_SPEAKERS, -(-len(speakers) // devices)) if is_wide() else 1
    return bundles(speakers, lambda _: 1, most)


def grouped(
    speakers: Mapping[K, Iterable[Transcribed]],
    topology: Topology,
    frontend: Frontend | None = None,
) -> Iterator[Group]:
    """The speech of a speaker who is alone is still streamed. A `frontend` keeps the audio."""
    brief: dict[K, list[Transcribed]] = {}
    for key, speech in speakers.items():
        if len(speakers) > 1:
            runs = bundles(speech, lambda item: len(item.features), min(_BRIEF, sizes().frames))
            if len(first := list(itertools.islice(runs, 2))) == 1:
                brief[key] = first[0]
                continue
            speech = itertools.chain.from_iterable(itertools.chain(first, runs))
        yield Group([key], ([batch] for batch in batches(speech, topology, frontend)))
    if brief:
        row = list(pack(list(brief.values()), topology, SMALL, frontend=frontend))
        most = budget_gigabytes() / (2 * wide_gigabytes(row[0].speech))
        size = 1 << max(int(most).bit_length() - 1, 0)
        for first_index in range(0, len(row), size):
            chosen = slice(first_index, first_index + size)
            yield Group(list(brief)[chosen], iter([row[chosen]]))


@together
def _best_paths(mixtures: Mixtures, speech: Speech) -> Alignment:
    return align_speech(mixtures, speech, best=True)


def with_best_paths(mixtures: Sequence[Mixtures], row: Row) -> Row:
    """Each speaker's batch, with its best paths under that speaker's mixtures."""
    # The features are copied to the device once, for all the passes that follow.
    row = [batch.changed(features=jax.device_put(batch.speech.features)) for batch in row]
    found = _best_paths(mixtures, [batch.speech for batch in row])
    return [batch._replace(alignment=x) for batch, x in zip(row, found, strict=True)]


def for_groups(adapt: Callable[..., Adapted]) -> Adapt:
    """`map` for a function of one speaker's batches, over a group. It holds its compilations."""
    mapped = together(lambda speech, alignment, *rest: adapt([Batch(speech, alignment)], *rest))

    def run(speakers: Sequence[Sequence[Batch]], *rest: Sequence) -> list[Adapted]:
        if len(speakers) < 2:
            return list(map(adapt, speakers, *rest))
        return mapped([x.speech for (x,) in speakers], [x.alignment for (x,) in speakers], *rest)

    return run
