"""Guessing a pronunciation by analogy with the lexicon's own words, in any alphabetic language.

Each letter says what it says in the words that share the most letters around it.
"""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

Phones = tuple[str, ...]

_SAMPLE, _VOTERS = 1500, 12  # words: to learn what letters say from, and to ask about one letter
_AROUND, _LONGEST = 4, 30  # letters: on each side of one, and in a word
_SILENT, _DOUBLE = -1.5, -2.0  # the log probabilities of a letter's saying no phone, or two


class Guesser:
    """`entries` has each word, in lower case, with one pronunciation."""

    def __init__(self, entries: Mapping[str, Phones]) -> None:
        self.entries = entries
        self.text = "\n".join(["", *entries, ""])
        counts: dict[str, Counter[str]] = defaultdict(Counter)
        # Where there are as many phones as letters, they mostly pair off in order.
        even = [(word, phones) for word, phones in entries.items() if len(word) == len(phones)]
        for word, phones in even[:: 1 + len(even) // _SAMPLE]:
            for letter, phone in zip(word, phones, strict=True):
                counts[letter][phone] += 1
        self.says = {
            (letter, phone): math.log(n / tally.total())
            for letter, tally in counts.items()
            for phone, n in tally.items()
        }

    def _paired(self, word: str) -> Sequence[Phones] | None:
        """The phones of each letter of a word in the lexicon."""
        phones = self.entries[word]
        best: dict[int, tuple[float, tuple[Phones, ...]]] = {0: (0.0, ())}
        for letter in word:
            earlier = best
            best = {}
            for (used, (score, way)), count in itertools.product(earlier.items(), range(3)):
                if len(run := phones[used : used + count]) == count:
                    fit = max((self.says.get((letter, x), -8.0) for x in run), default=_SILENT)
                    offer = score + fit + 2 * _DOUBLE * (count == 2), (*way, run)
                    best[used + count] = max(offer, best.get(used + count, offer))
        return best[len(phones)][1] if len(phones) in best else None

    def _letter(self, word: str, index: int, before: Phones | None) -> Phones | None:
        """`word` has a line break at each end. The letter on the left was taken to say `before`."""
        left = index
        right = index + 1
        # Grow the context to each side in turn, for as long as some word has it.
        for side in [1, -1] * _AROUND:
            wider = max(left - (side < 0), 0), min(right + (side > 0), len(word))
            left, right = wider if word[slice(*wider)] in self.text else (left, right)
        votes: Counter[Phones] = Counter()
        found = re.finditer(re.escape(word[left:right]), self.text)
        places = [match.start() + index - left for match in itertools.islice(found, 50 * _VOTERS)]
        for place in places[:: 1 + len(places) // _VOTERS]:
            start = self.text.rfind("\n", 0, place) + 1
            stop = self.text.find("\n", place)
            if paired := self._paired(self.text[start:stop]):
                agrees = place > start and paired[place - start - 1] == before
                votes[paired[place - start]] += 1 + 2 * agrees
        return votes.most_common(1)[0][0] if votes else None

    def __call__(self, word: str) -> Phones:
        """Empty if the lexicon tells nothing of some letter."""
        if len(word) > _LONGEST or not word.replace("'", "").isalpha():
            return ()
        said: list[Phones] = []
        for index in range(1, len(word) + 1):
            if (phones := self._letter(f"\n{word}\n", index, said[-1] if said else None)) is None:
                return ()
            said.append(phones)
        return tuple(phone for phone, _ in itertools.groupby(itertools.chain(*said)))
