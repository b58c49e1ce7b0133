"""Shifts learned from a few of TIMIT's sentences, scored on speakers whom they did not come from.

python -m benchmarks.corrections [DRAWS]
"""

import itertools
import sys
import warnings

import numpy as np

import jaxadapt as ja

from .aligner import as_dictionary, gaps, read_spans
from .common import data_folder, machine

CHOSEN_ON = "falk0", "ftlg0", "madc0", "mbgt0"  # the speakers on whom the settings were chosen
SIZES = 1, 2, 5, 10, 20


def main(draws: int = 20) -> None:
    timit = data_folder() / "timit"
    corpus = ja.read_corpus(timit / "speech")
    found = ja.align_corpus("en-us", corpus).details
    labels = {tier: read_spans(timit / f"{tier}.ctm") for tier in ("phones", "words")}
    corrected = {
        name: [ja.Interval(start, end, label.upper()) for label, start, end in spans]
        for name, spans in labels["phones"].items()
    }
    speakers = sorted({u.speaker for u in corpus})
    blind = np.isin(speakers, CHOSEN_ON, invert=True)

    def errors(speaker: str, shifts: ja.Shifts) -> list[tuple[float, int]]:
        """The total and the number of the errors: of phones, of words, and of unshared phones."""
        phones, words, unshared = [], [], []
        for name in (u.id for u in corpus if u.speaker == speaker):
            (timed,) = shifts.apply([found[name]])
            own = gaps(labels["phones"][name], as_dictionary(timed.phones), slice(1, 2))
            phones += own
            unshared += own * ("_sa" not in name)  # every speaker reads the two `sa` sentences
            words += gaps(labels["words"][name], as_dictionary(timed.words), slice(1, 3))
        return [(1000 * np.abs(x).sum(), np.size(x)) for x in (phones, words, unshared)]

    def mean(table: np.ndarray) -> np.ndarray:
        """Over speakers, of a table by draw, speaker, and kind of error."""
        totals = table.sum(1)
        return totals[..., 0] / totals[..., 1]

    plain = np.array([[errors(speaker, ja.learn_shifts([])) for speaker in speakers]])
    print(
        "As aligned: phones {:.2f} ms, words {:.2f}, phones without sa {:.2f};".format(
            *mean(plain)[0]
        ),
        end=" ",
    )
    print(f"phones of the blind speakers {mean(plain[:, blind])[0, 0]:.2f}")
    for size in SIZES:
        rng = np.random.default_rng(size)
        rows, applied = [], []
        for _, speaker in itertools.product(range(draws), speakers):
            names = rng.choice([u.id for u in corpus if u.speaker != speaker], size, replace=False)
            shifts = ja.learn_shifts((found[name].phones, corrected[name]) for name in names)
            rows.append(errors(speaker, shifts))
            applied.append(bool(shifts.weights))
        table = np.reshape(rows, (draws, *plain.shape[1:]))
        phones, words, unshared = mean(table).T
        changes = (table - plain)[..., 0, 0] / plain[..., 0, 1]  # by draw and speaker
        resampled = rng.choice(changes.mean(0), (2000, len(speakers))).mean(1)
        print(
            f"{size} sentences: phones {phones.mean():.2f} ms, worst draw {phones.max():.2f};",
            f"blind speakers {mean(table[:, blind])[:, 0].mean():.2f};",
            f"without sa {unshared.mean():.2f}; words {words.mean():.2f};",
            "a speaker's change {:+.2f} ({:+.2f} to {:+.2f}),".format(
                changes.mean(), *np.percentile(resampled, [2.5, 97.5])
            ),
            f"at worst {changes.max():+.2f}; shifted in {np.mean(applied):.0%}",
            flush=True,
        )


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", ja.Notice)
    main(*map(int, sys.argv[1:]))
