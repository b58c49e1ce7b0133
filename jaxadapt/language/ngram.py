"""Back-off bigram language models."""

import dataclasses
import math
from collections.abc import Iterable, Mapping

START = "<s>"
END = "</s>"


@dataclasses.dataclass(frozen=True, eq=False)
class Bigram:
    """A bigram, in natural log probabilities. `-inf` means never.

    Attributes:
        unigrams: The log probability of each word with no history.
        backoffs: What a word adds to the unigrams of followers that it does not list.
        followers: For each word, the log probabilities of the words that are listed after it.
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
            unlisted = rest * (alone - backoff) if backoff > -math.inf else 0
            return surprise(listed.values()) + unlisted

        shares = {word: math.exp(p) for word, p in self.unigrams.items() if word != END}
        total = sum(shares.values()) or 1
        return sum(share * after(word) for word, share in shares.items()) / total


def word_loop(words: Iterable[str]) -> Bigram:
    """Return the bigram in which all words are equally likely after any other."""
    vocabulary = [*words, END]
    return Bigram(dict.fromkeys(vocabulary, -math.log(len(vocabulary))), {}, {})
