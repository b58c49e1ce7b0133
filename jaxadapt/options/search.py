"""How to recognise."""

import dataclasses
from pathlib import Path

from .checks import check


@dataclasses.dataclass(kw_only=True)
class SearchOptions:
    """How to recognise.

    Args:
        lm: An ARPA language model. Without one, all words are equally likely.
        phones: Recognise phones, not words. An lm is then a model of phones.
        language_weight: What the language model's log probabilities are multiplied by. By default
            18, or 6 for phones.
        insertion_penalty: What each word costs besides, in natural log units. By default it brings
            the average cost of a word to 80, or of a phone to 20, whatever the language model.
            For a model of stored features, both defaults follow the scale of its scores.
    """

    lm: Path | None = None
    phones: bool = False
    language_weight: float | None = None
    insertion_penalty: float | None = None

    def __post_init__(self) -> None:
        check(self, language_weight=0, insertion_penalty=-1e6)
