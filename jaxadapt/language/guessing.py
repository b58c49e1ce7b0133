"""Grapheme-to-phoneme (G2P) prediction by analogy with a lexicon, in any alphabetic language.

Each letter is pronounced as it is in the words that share the most letters around it.
"""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

Phones = tuple[str, ...]

_SAMPLE = 1500  # words from which the letters' usual phones are learned
_VOTERS = 12  # words that are consulted about one letter
_AROUND = 4  # letters of context on each side
_LONGEST = 30  # letters in a word
_SILENT = -1.5  # the log probability that a letter has no phone
_DOUBLE = -4.0  # and that it has two


class Guesser:
    """Predicts pronunciations from `entries`, which has one for each word, in lower case."""

    def __init__(self, entries: Mapping[str, Phones]) -> None:
        self.entries = entries
        self.text = "\n".join(["", *entries, ""])
        counts: dict[str, Counter[str]] = defaultdict(Counter)
        # Where there are as many phones as letters, they mostly pair off in order.
        even = [(word, phones) for word, phones in entries.items() if len(word) == len(phones)]
        for word, phones in even[:: 1 + len(even) // _SAMPLE]:
            for letter, phone in zip(word, phones, strict=True):
                counts[letter][phone] += 1
        self.log_probabilities = {
            (letter, phone): math.log(n / tally.total())
            for letter, tally in counts.items()
            for phone, n in tally.items()
        }

    def _aligned(self, word: str) -> Sequence[Phones] | None:
        """Align a listed word's letters with its phones, and return the phones of each letter."""
        phones = self.entries[word]
        best: dict[int, tuple[float, tuple[Phones, ...]]] = {0: (0.0, ())}
        for letter in word:
            earlier = best
            best = {}
            for start, (score, path) in earlier.items():
                for stop in range(start, min(start + 2, len(phones)) + 1):
                    run = phones[start:stop]
                    fit = max(
                        (self.log_probabilities.get((letter, x), -8.0) for x in run),
                        default=_SILENT,
                    )
                    offer = score + fit + _DOUBLE * (len(run) == 2), (*path, run)
                    best[stop] = max(offer, best.get(stop, offer))
        return best[len(phones)][1] if len(phones) in best else None

    def _letter(self, word: str, index: int, before: Phones | None) -> Phones | None:
        """Predict the phones of one letter, given those of the letter `before` it.

        `word` has a line break at each end.
        """
        left = index
        right = index + 1
        # Grow the context to each side in turn, for as long as some word has it.
        for side in [1, -1] * _AROUND:
            wider = max(left - (side < 0), 0), min(right + (side > 0), len(word))
            if word[slice(*wider)] in self.text:
                left, right = wider
        votes: Counter[Phones] = Counter()
        found = re.finditer(re.escape(word[left:right]), self.text)
        places = [match.start() + index - left for match in itertools.islice(found, 50 * _VOTERS)]
        for place in places[:: 1 + len(places) // _VOTERS]:
            start = self.text.rfind("\n", 0, place) + 1
            stop = self.text.find("\n", place)
            if paired := self._aligned(self.text[start:stop]):
                agrees = place > start and paired[place - start - 1] == before
                votes[paired[place - start]] += 3 if agrees else 1
        return votes.most_common(1)[0][0] if votes else None

    def __call__(self, word: str) -> Phones:
        """Return the word's phones, or none if the lexicon tells nothing of one of its letters."""
        if len(word) > _LONGEST or not word.replace("'", "").isalpha():
            return ()
        said: list[Phones] = []
        for index in range(1, len(word) + 1):
            phones = self._letter(f"\n{word}\n", index, said[-1] if said else None)
            if phones is None:
                return ()
            said.append(phones)
        return tuple(phone for phone, _ in itertools.groupby(itertools.chain(*said)))
