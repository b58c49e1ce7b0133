"""What a command says when it has finished. It is laid out for 80 columns."""

import re
import shlex
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import ADVICE, Reason, Skipped, counted
from . import terminal

if TYPE_CHECKING:
    from ..recipes.adapt.report import SpeakerReport
    from ..recipes.align.job import Aligned

_SHOWN = 30  # utterances for each reason, if all of them are listed elsewhere
_HEADINGS = {
    Reason.AUDIO: "the audio or its transcript cannot be read",
    Reason.NO_TEXT: "the transcript is missing, empty or not plain text",
    Reason.NO_WORDS: "no word is in the lexicon",
    Reason.TOO_SHORT: "the text is too long for the audio",
    Reason.NO_SPEECH: "no speech was found",
    Reason.OTHER_WORDS: "the words do not match the speech",
    Reason.NOISE: "noise hides whether the words are right",
}


def skips(skipped: Skipped, verb: str = "skipped", rest: Path | None = None) -> None:
    """By reason. Only the first are named, if the file `rest` has them all."""
    for reason, why in _HEADINGS.items():
        if not (errs := {name: x for name, x in skipped.items() if x.reason is reason}):
            continue
        terminal.say(f"\n{len(errs)} {verb}: {why}", terminal.err)
        shown = list(errs)[: _SHOWN if rest else None]
        if reason in (Reason.AUDIO, Reason.NO_WORDS, Reason.TOO_SHORT, Reason.NOISE):
            for name in shown:
                terminal.say(f"  {name}: {errs[name]}", terminal.err)
        else:
            terminal.prose(" ".join(shown), terminal.err, "  ")
        more = f"All of them are listed in {rest}. " * (len(shown) < len(errs))
        terminal.prose(more + ADVICE.get(reason, ""), terminal.err, "  ")


def adapted(reports: Mapping[str, "SpeakerReport"], out: Path) -> None:
    def row(name: str, r: "SpeakerReport") -> list[object]:
        steps = r.applied if r.applied.startswith("no") else re.sub(r" \(.*?\)", "", r.applied)
        used = f"{r.used}/{r.used + len(r.skipped)}"
        return [name, used, r.seconds, r.snr, r.before, r.after, steps]

    columns = ["speaker", "used", "seconds", "SNR", "before", "after", "changed by"]
    terminal.table(columns, (row(*item) for item in reports.items()))
    skipped = {name: why for report in reports.values() for name, why in report.skipped.items()}
    used, seconds = (
        sum(getattr(r, field) for r in reports.values()) for field in ("used", "seconds")
    )
    terminal.prose(
        f"\nUsed {used} of {counted(used + len(skipped), 'utterance')}, {seconds / 60:.1f} "
        "minutes. SNR is the signal-to-noise ratio in decibels. Before and after are "
        "log-likelihoods per frame, and higher is better. "
        f"The details are in {out / 'report.json'}."
    )
    folder = out / next(report.folder for report in reports.values() if report.used)
    if (folder / "mdef").exists():
        terminal.prose("\nNext, give PocketSphinx a speaker's folder as its model:")
        words = f", dict={str(folder / 'lexicon.dic')!r}" * (folder / "lexicon.dic").exists()
        terminal.say(f"  Decoder(hmm={str(folder)!r}{words})")
    elif (archive := folder.with_name(f"{folder.name}.zip")).exists():
        terminal.prose("\nNext, give MFA a speaker's zip as its acoustic model:")
        terminal.say(f"  mfa align DATA DICTIONARY {shlex.quote(str(archive))} OUT")
    else:
        terminal.prose("\nNext, recognise with a speaker's model:")
        terminal.say(f"  jaxadapt decode {shlex.quote(str(folder))} DATA words.txt --lm FILE")
    skips(skipped, rest=out / "report.json")


def aligned(result: "Aligned", out: Path) -> None:
    terminal.say(f"The timings of {counted(len(result.utterances), 'utterance')} are in {out}.")
    if shifts := result.shifts:
        verdict = "are shifted" if shifts.weights else "stay as they were, for want of a clear gain"
        terminal.prose(
            f"\nYour corrections are kept in {counted(len(result.corrected), 'recording')}. By "
            f"cross-validation on {shifts.boundaries} corrected boundaries, the mean error is "
            f"{1000 * shifts.before:.1f} ms before shifts and {1000 * shifts.after:.1f} ms after. "
            f"The other recordings {verdict}."
        )
    if result.checks:
        terminal.prose(
            f"\n{out / 'check.csv'} has {counted(len(result.checks), 'place')} to check. The worst:"
        )
        terminal.table(
            ["recording", "seconds", "confidence", "problem", "text"],
            (
                (
                    x.recording,
                    x.start,
                    f"{x.confidence:.2f}",
                    x.problem,
                    textwrap.shorten(x.label, 30),
                )
                for x in result.checks[:5]
            ),
        )
    skips(result.skipped)
    skips(result.doubted, "timed, but in doubt")
