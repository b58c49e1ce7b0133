"""Back-off bigram language models."""

import dataclasses
import math
from collections.abc import Iterable, Mapping

START = "<s>"
END = "</s>"


@dataclasses.dataclass(frozen=True, eq=False)
class Bigram:
    """Natural log probabilities. `-inf` means never.

    Attributes:
        unigrams: Of each word with no history.
        backoffs: What a word adds to the unigrams of followers that it does not list.
        followers: For a word, those that are listed after it.
    """

    unigrams: Mapping[str, float]
    backoffs: Mapping[str, float]
    followers: Mapping[str, Mapping[str, float]]

    def backed_off(self, history: str, word: str) -> float:
        return self.backoffs.get(history, 0.0) + self.unigrams.get(word, -math.inf)

    def log_probability(self, history: str, word: str) -> float:
        return self.followers.get(history, {}).get(word, self.backed_off(history, word))

    def entropy(self) -> float:
        """The average surprise of a word, with histories as frequent as the unigrams say."""

        def surprise(values: Iterable[float]) -> float:
            return -sum(math.exp(p) * p for p in values if p > -math.inf)

        alone = surprise(self.unigrams.values())

        def after(history: str) -> float:
            listed = self.followers.get(history, {})
            backoff = self.backoffs.get(history, 0.0)
            rest = max(0.0, 1 - sum(map(math.exp, listed.values())))
            return surprise(listed.values()) + (
                rest * (alone - backoff) if backoff > -math.inf else 0
            )

        shares = {word: math.exp(p) for word, p in self.unigrams.items() if word != END}
        return sum(share * after(word) for word, share in shares.items()) / (
            sum(shares.values()) or 1
        )


def word_loop(words: Iterable[str]) -> Bigram:
    """Any word after any other, all equally likely."""
    vocabulary = [*words, END]
    return Bigram(dict.fromkeys(vocabulary, -math.log(len(vocabulary))), {}, {})
